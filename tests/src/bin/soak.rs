//! The program behind `cargo xtask soak`, which builds the drivers first.

use std::io::{Write, stdout};
use std::process::ExitCode;
use std::time::Instant;

use clap::{Parser, value_parser};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use readahead_tests::explore::{self, Failure, Plan, Totals};

/// Runs the filter through many schedules in the simulator, and stops at the first that fails.
#[derive(Parser)]
#[command(bin_name = "cargo xtask soak")]
struct Options {
    /// How many schedules to run
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=u64::MAX / 2))]
    count: u64,
    /// The seed of the first; the others count up from it
    #[arg(long, value_name = "SEED", default_value_t = 0, value_parser = value_parser!(u64).range(..=u64::MAX / 2))]
    first: u64,
    /// Run this seed alone, and print its scenario and every call
    #[arg(long, conflicts_with_all = ["count", "first"])]
    seed: Option<u64>,
}

fn replay(seed: u64) -> Result<Totals, Failure> {
    // A reader such as `head` may leave early, and the verdict still counts.
    let _ = writeln!(stdout(), "{:#?}", Plan::new(seed));
    explore::run(seed, |sim| {
        sim.observe(|event| _ = writeln!(stdout(), "{event}"))
    })
}

fn soak(first: u64, count: u64) -> Result<Totals, Failure> {
    let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len}, {eta} left");
    let bar = ProgressBar::new(count).with_style(style.expect("the template is valid"));
    let result = explore::run_all(first..first + count, || bar.inc(1));
    bar.finish_and_clear();
    result
}

fn main() -> ExitCode {
    let (options, start) = (Options::parse(), Instant::now());
    let result = match options.seed {
        Some(seed) => replay(seed),
        None => soak(options.first, options.count),
    };
    match result {
        Ok(totals) => {
            eprintln!(
                "Passed in the simulator in {:.1?}. Schedules: {}; scheduling points: {}; reuses: {}; bytes checked: {}.",
                start.elapsed(),
                HumanCount(totals.schedules),
                HumanCount(totals.steps),
                HumanCount(totals.reuses),
                HumanCount(totals.bytes),
            );
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
