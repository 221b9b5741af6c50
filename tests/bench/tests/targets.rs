//! The figures are counts, so they can be held to their targets like any other result.

#[test]
fn the_filter_meets_its_targets_and_the_baselines_show_that_they_can_be_missed() {
    let figures = readahead_bench::measure().unwrap();
    let missed: Vec<_> = figures
        .iter()
        .filter(|figure| figure.met == Some(false))
        .collect();
    assert!(missed.is_empty(), "{missed:#?}");

    let figure = |key| figures.iter().find(|figure| figure.key == key).unwrap();
    assert!(figure("allocations").create_per_io >= 4.0);
    assert!(figure("bytes_lost").no_filter.unwrap() > 490_000.0);
    assert_eq!(figure("copies_waiting").readahead, 1.0);
    assert_eq!(figure("copies_late").readahead, 2.0);
    let instructions = figure("instructions_waiting");
    assert!(0.0 < instructions.bare_reuse && instructions.bare_reuse < instructions.readahead);
}
