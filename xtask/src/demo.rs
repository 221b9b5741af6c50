//! `cargo xtask demo`: the filter at work, in three short parts.

use std::fs::{self, File};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use no_wdk::run;

use crate::build;
use crate::workspace::target;

/// What the calls of a completion routine are for, by the start of their names.
const PURPOSES: [(&str, &str); 8] = [
    ("WdfIoQueueRetrieve", "find the client's waiting read"),
    ("WdfRequestRetrieve", "copy the data into it"),
    ("WdfRequestComplete", "hand it back"),
    (
        "WdfRequestReuse",
        "after WDF_REQUEST_REUSE_PARAMS_INIT; wipes the format and the routine",
    ),
    ("WdfIoTargetFormat", "so format again"),
    ("WdfRequestWdmGetIrp", "carry the client's file object"),
    (
        "WdfRequestSetCompletionRoutine",
        "and set the routine again",
    ),
    ("WdfRequestSend", "the same request is pending once more"),
];

pub fn demo() -> Result<()> {
    build::drivers()?;
    build::app()?;
    fs::create_dir_all(target("demo"))?;
    let picture = target("demo").join("stall.svg");

    println!("\nThe real readahead.sys, running in the simulator.");
    println!("\n1. A client stalls while its device goes on making data.\n");
    run(app()
        .args(["bench", "--only", "stall", "--timeline"])
        .arg(&picture))?;

    println!("\n2. One reuse cycle: the completion routine's calls, locks aside.\n");
    for call in one_cycle()? {
        let purpose = PURPOSES.iter().find(|(start, _)| call.starts_with(start));
        println!("   {call:<40}{}", purpose.map_or("", |(_, text)| text));
    }

    println!("\n3. The first part as a picture, with a lane for each request:\n");
    println!("   {}\n", picture.display());
    Ok(())
}

fn app() -> Command {
    let mut command = Command::new(target("dist").join("readaheadctl"));
    command.arg("--sim");
    command
}

/// Traces a short `pipe`, and returns the calls of its first completion routine up to the send.
fn one_cycle() -> Result<Vec<String>> {
    let input = target("demo").join("input.txt");
    fs::write(&input, "hello\n")?;
    // The latency has the client's read waiting by the time that the data comes.
    let arguments = ["pipe", "--trace", "--cpus", "1", "--device", "latency-ms=1"];
    let output = app().args(arguments).stdin(File::open(input)?).output()?;
    let trace = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "readaheadctl pipe failed:\n{trace}"
    );

    let (_, routine) =
        (trace.split_once("enters CompletionRoutine")).context("the trace has no completion")?;
    let (routine, _) =
        (routine.split_once("back from WdfRequestSend")).context("the routine sent nothing")?;
    let calls = routine
        .lines()
        .filter_map(|line| line.split_once(" calls ")?.1.split(',').next());
    Ok(calls
        .filter(|call| !call.starts_with("WdfSpinLock"))
        .map(String::from)
        .collect())
}
