//! Judges a client's two runs: the one without the filter, then the one with it.

use readahead_protocol::testdev::generated_byte;

use super::machine::Run;

/// What each client reads in its stall: 1,000 bytes, then 12,000 after each of two stalls.
const STALL_BYTES: usize = 25_000;

/// A row of the table.
pub struct Verdict {
    pub cells: [String; 2],
    /// Empty if all is well.
    pub problems: Vec<String>,
}

const SIDES: [&str; 2] = ["without the filter", "with the filter"];

/// Both runs must have passed the same `expected` checks.
pub fn checks(runs: &[Run; 2], expected: usize) -> Verdict {
    let mut problems = route_problems(runs);
    let texts = runs
        .each_ref()
        .map(|run| String::from_utf8_lossy(&run.output));
    let cells = [0, 1].map(|side| {
        let (passed, failed): (Vec<&str>, Vec<&str>) =
            texts[side].lines().partition(|line| line.ends_with("\tok"));
        let failures = failed.iter().map(|line| line.replacen('\t', ": ", 1));
        problems.extend(failures.map(|failure| format!("{}, {failure}", SIDES[side])));
        let ran = passed.len() + failed.len();
        if ran != expected {
            problems.push(format!(
                "{}, {ran} checks ran and not {expected}",
                SIDES[side]
            ));
        }
        format!("{} of {ran} pass", passed.len())
    });
    if texts[0] != texts[1] {
        problems.push("the results differ".to_owned());
    }
    Verdict { cells, problems }
}

/// The port's own count and the bytes that the client got must both show a loss without the filter,
/// and neither with it.
pub fn stall(runs: &[Run; 2]) -> Verdict {
    let mut problems = route_problems(runs);
    let cells = [0, 1].map(|side| {
        let (run, should_lose) = (&runs[side], side == 0);
        let (lost, gaps) = (count(run, "device.overrun_bytes"), gaps(&run.output));
        if run.output.len() != STALL_BYTES {
            problems.push(format!(
                "{}, it read {} bytes and not {STALL_BYTES}",
                SIDES[side],
                run.output.len()
            ));
        }
        if (lost != 0, gaps != 0) != (should_lose, should_lose) {
            problems.push(format!(
                "{}, the port dropped {lost} bytes and the client saw {gaps} gaps",
                SIDES[side]
            ));
        }
        format!("{lost} bytes lost")
    });
    Verdict { cells, problems }
}

fn count(run: &Run, name: &str) -> u64 {
    run.counts.get(name).copied().unwrap_or(0)
}

/// How often a byte is not the one that the far end sends after the one before.
fn gaps(bytes: &[u8]) -> usize {
    let follows = |pair: &&[u8]| pair[1] == generated_byte(u64::from(pair[0]) + 1);
    bytes.windows(2).filter(|pair| !follows(pair)).count()
}

/// A run counts only if its bytes went through the drivers that it was meant to have.
fn route_problems([bare, filtered]: &[Run; 2]) -> Vec<String> {
    let facts = [
        (
            count(bare, "device.bytes_read") == 0,
            "without the filter, nothing was read from the port",
        ),
        (
            bare.counts.contains_key("filter.bytes_read"),
            "the filter was there when it should not be",
        ),
        (
            count(filtered, "filter.bytes_read") == 0,
            "the filter read nothing ahead",
        ),
    ];
    (facts.into_iter().filter(|(is_so, _)| *is_so))
        .map(|(_, problem)| problem.to_owned())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(output: impl Into<Vec<u8>>, has_filter: bool, lost: u64) -> Run {
        let counts = [("device.bytes_read", 1), ("device.overrun_bytes", lost)];
        let counts = counts
            .into_iter()
            .chain(has_filter.then_some(("filter.bytes_read", 1)));
        Run {
            output: output.into(),
            counts: counts
                .map(|(name, value)| (name.to_owned(), value))
                .collect(),
        }
    }

    fn stream(skipped: u64) -> Vec<u8> {
        (7..1007)
            .chain(1007 + skipped..)
            .take(STALL_BYTES)
            .map(generated_byte)
            .collect()
    }

    #[test]
    fn checks_pass_only_if_all_ran_and_passed_on_both_sides() {
        let passes = |bare: &str, filtered: &str| {
            checks(&[run(bare, false, 0), run(filtered, true, 0)], 2)
                .problems
                .is_empty()
        };
        let (good, bad) = ("a\tok\nb\tok\n", "a\tok\nb\tgot 3\n");
        assert!(passes(good, good));
        for (bare, filtered) in [
            (good, bad),
            (bad, good),
            (bad, bad),
            ("", ""),
            (good, "a\tok\nc\tok\n"),
        ] {
            assert!(!passes(bare, filtered), "{bare:?} {filtered:?}");
        }
    }

    #[test]
    fn a_stall_must_lose_bytes_without_the_filter_and_only_then() {
        let passes = |bare, filtered| stall(&[bare, filtered]).problems.is_empty();
        let (lossy, whole) = (|| run(stream(9), false, 9), || run(stream(0), true, 0));
        assert!(passes(lossy(), whole()));
        assert!(!passes(run(stream(0), false, 0), whole()));
        assert!(!passes(lossy(), run(stream(9), true, 0)));
        assert!(!passes(lossy(), run(stream(0), true, 251)));
        assert!(!passes(lossy(), run([], true, 0)));
    }

    #[test]
    fn a_run_on_the_wrong_stack_does_not_count() {
        for (first, second) in [(false, false), (true, true)] {
            let runs = [run("a\tok", first, 0), run("a\tok", second, 0)];
            assert_eq!(checks(&runs, 1).problems.len(), 1);
        }
    }
}
