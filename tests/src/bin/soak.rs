//! The program behind `cargo xtask soak`, which builds the drivers first.

use std::io::{Write, stdout};
use std::process::ExitCode;
use std::time::Instant;

use clap::{Parser, ValueEnum, value_parser};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use kmdf_sim::Sim;
use readahead_tests::differential::{self, BOTH_SIDES, Program, Side};
use readahead_tests::explore::{self, Plan};

/// Runs the filter through many seeds in the simulator, and stops at the first that fails.
#[derive(Parser)]
#[command(bin_name = "cargo xtask soak")]
struct Options {
    /// Run one kind of seed, and not both
    #[arg(long, value_name = "KIND")]
    only: Option<Kind>,
    /// How many seeds of each kind to run [default: 200000 programs and 1000000 schedules]
    #[arg(long, value_parser = value_parser!(u64).range(1..=u64::MAX / 2))]
    count: Option<u64>,
    /// The seed of the first; the others count up from it
    #[arg(long, value_name = "SEED", default_value_t = 0, value_parser = value_parser!(u64).range(..=u64::MAX / 2))]
    first: u64,
    /// Run this seed alone, and print its scenario and every call. It is a schedule's, unless
    /// --only says otherwise
    #[arg(long, conflicts_with_all = ["count", "first"], value_parser = value_parser!(u64).range(..u64::MAX))]
    seed: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// Serial clients that must see the same with the filter as without it
    Programs,
    /// Clients, devices and PnP events that race each other
    Schedules,
}

/// What passed, or why a seed did not.
type Verdict = Result<String, String>;

/// A reader such as `head` may leave early, and the verdict still counts.
fn trace(sim: Sim) {
    sim.observe(|event| _ = writeln!(stdout(), "{event}"));
}

fn replay(kind: Kind, seed: u64) -> Verdict {
    match kind {
        Kind::Schedules => {
            _ = writeln!(stdout(), "{:#?}", Plan::new(seed));
            of_schedules(explore::run(seed, trace))
        }
        Kind::Programs => {
            let result = differential::run_all(seed..seed + 1, BOTH_SIDES, || {});
            let program = match &result {
                Ok(_) => &Program::new(seed),
                Err(failure) => &*failure.program,
            };
            _ = writeln!(stdout(), "{program}");
            let transcript = differential::play(program, Side::Filtered, trace);
            _ = writeln!(stdout(), "\n{transcript}");
            of_programs(result)
        }
    }
}

fn soak(kind: Kind, first: u64, count: Option<u64>) -> Verdict {
    let count = count.unwrap_or(match kind {
        Kind::Programs => 200_000,
        Kind::Schedules => 1_000_000,
    });
    let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len}, {eta} left");
    let bar = ProgressBar::new(count).with_style(style.expect("the template is valid"));
    let (seeds, passed) = (first..first + count, || bar.inc(1));
    let verdict = match kind {
        Kind::Programs => of_programs(differential::run_all(seeds, BOTH_SIDES, passed)),
        Kind::Schedules => of_schedules(explore::run_all(seeds, passed)),
    };
    bar.finish_and_clear();
    verdict
}

fn of_schedules(result: Result<explore::Totals, explore::Failure>) -> Verdict {
    let totals = result.map_err(|failure| failure.to_string())?;
    Ok(format!(
        "Schedules: {}; scheduling points: {}; reuses: {}; bytes checked: {}.",
        HumanCount(totals.schedules),
        HumanCount(totals.steps),
        HumanCount(totals.reuses),
        HumanCount(totals.bytes),
    ))
}

fn of_programs(result: Result<differential::Totals, differential::Failure>) -> Verdict {
    let totals = result.map_err(|failure| failure.to_string())?;
    Ok(format!(
        "Programs that agreed: {}; set aside for an overrun: {}; calls compared: {}; bytes read: {}.",
        HumanCount(totals.agreed),
        HumanCount(totals.overran),
        HumanCount(totals.coverage.calls),
        HumanCount(totals.coverage.bytes),
    ))
}

fn main() -> ExitCode {
    let options = Options::parse();
    let kinds = match (options.only, options.seed) {
        (Some(kind), _) => vec![kind],
        (None, Some(_)) => vec![Kind::Schedules],
        (None, None) => vec![Kind::Programs, Kind::Schedules],
    };
    for kind in kinds {
        let start = Instant::now();
        let verdict = match options.seed {
            Some(seed) => replay(kind, seed),
            None => soak(kind, options.first, options.count),
        };
        match verdict {
            Ok(totals) => {
                eprintln!(
                    "Passed in the simulator in {:.1?}. {totals}",
                    start.elapsed()
                );
            }
            Err(failure) => {
                eprintln!("{failure}");
                return ExitCode::FAILURE;
            }
        }
    }
    ExitCode::SUCCESS
}
