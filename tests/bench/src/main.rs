//! `cargo xtask bench`: prints the figures, and fails if one misses its target.

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use readahead_bench::Figure;

#[derive(Parser)]
struct Options {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let figures = readahead_bench::measure()?;
    if options.json {
        println!(
            "{:#}",
            serde_json::json!({ "simulated": true, "figures": figures })
        );
    } else {
        print_table(&figures);
    }
    let missed = figures.iter().any(|figure| figure.met == Some(false));
    Ok(ExitCode::from(u8::from(missed)))
}

fn print_table(figures: &[Figure]) {
    let row = |label: &str, [none, create, bare, ours]: [String; 4], target: &str| {
        let line = format!("{label:<49}{none:>9}{create:>15}{bare:>12}{ours:>11}  {target}");
        println!("{}", line.trim_end());
    };
    let number = |value: f64| ((value * 100.0).round() / 100.0).to_string();
    println!("In the simulator: counts and simulated time, not a measure of speed on Windows.");
    println!("Costs are the driver's own, per 64-byte lower read.\n");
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
