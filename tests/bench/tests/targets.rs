//! The figures are counts, so they can be held to their targets like any other result.

use readahead_bench::{Figure, Target};

/// These follow the compiler's choices, so here they get room for another version's.
/// `cargo xtask bench` holds them to the target itself.
const COMPILER_DEPENDENT: [&str; 3] = ["stack_bytes", "stack_bytes_io", "file_bytes"];

fn is_acceptable(figure: &Figure) -> bool {
    match figure.target {
        Some(Target::AtMost(limit)) if COMPILER_DEPENDENT.contains(&figure.key) => {
            figure.readahead <= limit * 1.1
        }
        _ => figure.met != Some(false),
    }
}

#[test]
fn the_filter_meets_its_targets_and_the_baselines_show_that_they_can_be_missed() {
    let figures = readahead_bench::measure().unwrap();
    let missed: Vec<_> = figures
        .iter()
        .filter(|figure| !is_acceptable(figure))
        .collect();
    assert!(missed.is_empty(), "{missed:#?}");

    let figure = |key| figures.iter().find(|figure| figure.key == key).unwrap();
    assert!(figure("allocations").create_per_io >= Some(4.0));
    assert!(figure("bytes_lost").no_filter >= Some(490_000.0));
    assert_eq!(figure("copies_waiting").readahead, 1.0);
    assert_eq!(figure("copies_late").readahead, 2.0);
    let instructions = figure("instructions_waiting");
    assert!((1.0..instructions.readahead).contains(&instructions.bare_reuse.unwrap()));

    // The conditions that the manual puts on its claims.
    let overlapped = figure("throughput_overlapped");
    let speed = |figure: &Figure| figure.readahead / overlapped.no_filter.unwrap();
    assert!((0.49..0.51).contains(&speed(overlapped)));
    assert!((0.99..1.01).contains(&speed(figure("throughput_overlapped_deep"))));
    assert!((400_000.0..450_000.0).contains(&figure("bytes_lost_long").readahead));
}

#[test]
fn the_filter_makes_exactly_the_expected_framework_calls() {
    for list in readahead_bench::count_calls().unwrap() {
        assert_eq!(list.counted, list.expected, "{}", list.label);
    }
}
