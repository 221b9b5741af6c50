//! `cargo xtask bench`: prints the figures, and fails if one misses its target or the filter's
//! framework calls have changed.

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use readahead_bench::{CallList, Figure};

#[derive(Parser)]
struct Options {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let figures = readahead_bench::measure()?;
    let calls = readahead_bench::count_calls()?;
    if options.json {
        println!(
            "{:#}",
            serde_json::json!({ "simulated": true, "figures": figures, "calls": calls })
        );
    } else {
        print_table(&figures);
        calls.iter().for_each(print_calls);
    }
    let missed = figures.iter().any(|figure| figure.met == Some(false));
    let changed = !calls.iter().all(CallList::is_as_expected);
    Ok(ExitCode::from(u8::from(missed || changed)))
}

fn print_table(figures: &[Figure]) {
    let row = |label: &str, [none, create, bare, ours]: [String; 4], target: &str| {
        let line = format!("{label:<49}{none:>9}{create:>15}{bare:>12}{ours:>11}  {target}");
        println!("{}", line.trim_end());
    };
    let number = |value: f64| ((value * 100.0).round() / 100.0).to_string();
    println!("In the simulator: counts and simulated time, not a measure of speed on Windows.");
    println!("Costs are the driver's own, per 64-byte arrival.\n");
    row(
        "",
        ["no filter", "create-per-I/O", "bare reuse", "readahead"].map(String::from),
        "target",
    );
    for figure in figures {
        let values = [
            figure.no_filter,
            figure.create_per_io,
            figure.bare_reuse,
            Some(figure.readahead),
        ];
        let verdict = if figure.met == Some(false) {
            "MISSED"
        } else {
            "met"
        };
        let target = figure.target.map(|target| format!("{target}, {verdict}"));
        row(
            figure.label,
            values.map(|value| value.map_or("-".into(), number)),
            &target.unwrap_or_default(),
        );
    }
    println!(
        "\nOn Windows each send, reused or not, also calls IoSetCompletionRoutineEx, which allocates."
    );
}

fn print_calls(list: &CallList) {
    match list.per {
        1 => println!("\nFramework calls: {}", list.label),
        per => println!("\nFramework calls: {}, for {per} arrivals", list.label),
    }
    for (function, counted, expected) in list.rows() {
        match counted == expected {
            true => println!("{counted:>6} {function}"),
            false => println!("{counted:>6} {function}, CHANGED from {expected}"),
        }
    }
}
