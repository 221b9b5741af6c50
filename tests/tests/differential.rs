//! Generated serial clients see the same with the filter as without it. See `docs/differential.md`.

use readahead_tests::differential::{Program, Side, Totals, play, run_all};
use readahead_tests::serial::codes::CONTROLS;

const SEEDS: u64 = 10_000;

fn run(sides: &[Side]) -> Totals {
    run_all(0..SEEDS, sides, || {}).unwrap_or_else(|failure| panic!("{failure}"))
}

#[test]
fn no_client_can_tell_that_the_filter_is_there() {
    let totals = run(&[Side::Filtered]);
    assert_eq!(totals.agreed + totals.overran, SEEDS);
    assert!(totals.overran < SEEDS / 50, "{} set aside", totals.overran);
}

/// If a tie decided an outcome, the port alone would not agree with itself.
#[test]
fn no_program_depends_on_the_schedule() {
    assert!(run(&[Side::BareRescheduled]).agreed > SEEDS * 9 / 10);
}

/// What the programs must reach, beyond each control code succeeding and being too short.
const OUTCOMES: &[(&str, &[&str])] = &[
    ("client", &["cancelled", "reopened", "slept"]),
    ("read", &["full", "short", "empty", "CANCELLED", "waited"]),
    ("read", &["timed out empty", "timed out with bytes"]),
    ("read", &[AS_ANOTHER_ENDED, WHILE_A_READ_WAITED]),
    ("write", &["SUCCESS", "CANCELLED"]),
    ("SET_TIMEOUTS", &["none", "at once", "first byte", "total"]),
    ("SET_TIMEOUTS", &["interval", "interval and total"]),
    (
        "SET_TIMEOUTS",
        &["what is there, or a total", "undocumented"],
    ),
    ("SET_TIMEOUTS", &["INVALID_PARAMETER", "CANCELLED"]),
    ("SET_TIMEOUTS", &[AS_ANOTHER_ENDED, WHILE_A_READ_WAITED]),
    ("GET_COMMSTATUS", &["bytes", "an error"]),
    ("GET_COMMSTATUS", &[AS_ANOTHER_ENDED, WHILE_A_READ_WAITED]),
    ("SET_WAIT_MASK", &["INVALID_PARAMETER", AS_ANOTHER_ENDED]),
    (
        "WAIT_ON_MASK",
        &["RXCHAR", "RXFLAG", "TXEMPTY", "CTS", "ERR"],
    ),
    ("WAIT_ON_MASK", &["no event", "waited", AS_ANOTHER_ENDED]),
    ("WAIT_ON_MASK", &["INVALID_PARAMETER", "CANCELLED"]),
    ("PURGE", &["RXABORT", "RXCLEAR", "INVALID_PARAMETER"]),
    ("PURGE", &[AS_ANOTHER_ENDED, WHILE_A_READ_WAITED]),
    ("SET_QUEUE_SIZE", &["waited", "CANCELLED"]),
];
const AS_ANOTHER_ENDED: &str = "began as another call ended";
const WHILE_A_READ_WAITED: &str = "began while a read waited";

#[test]
fn the_programs_reach_every_call_and_every_ending() {
    let coverage = run(&[]).coverage;
    let of_controls = CONTROLS.map(|it| (it.1, &["SUCCESS", "BUFFER_TOO_SMALL"][..]));
    for &(subject, outcomes) in OUTCOMES.iter().chain(&of_controls) {
        for outcome in outcomes {
            let count = coverage.count(subject, outcome);
            assert!(count >= 20, "{subject}, {outcome}: only {count} times");
        }
    }
}

/// The comparison can fail: it notices a port that is a little different, and a clock.
#[test]
fn a_different_port_or_clock_is_told_apart() {
    let changes: [fn(&mut Program); 3] = [
        |program| program.quirks.ignores_resize ^= true,
        |program| _ = program.line.remove(0),
        |program| program.conditions.tick += std::time::Duration::from_micros(1),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        let is_noticed = |seed| {
            let mut program = Program::new(seed);
            let before = play(&program, Side::Bare, |_| {});
            change(&mut program);
            let after = play(&program, Side::Bare, |_| {});
            before.difference(&after, Default::default()).is_some()
        };
        assert!((0..100).any(is_noticed), "change {index}");
    }
}
