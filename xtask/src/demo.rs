//! `cargo xtask demo`: a program on a COM port, with and without the filter.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Output};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::build;
use crate::workspace::target;

/// What the calls of a completion routine are for, by the start of their names.
const PURPOSES: [(&str, &str); 7] = [
    ("WdfIoQueueRetrieve", "find the client's waiting read"),
    ("WdfRequestWdmGetIrp", "find its buffer, and copy the data"),
    ("WdfRequestComplete", "hand it back"),
    (
        "WdfRequestReuse",
        "after WDF_REQUEST_REUSE_PARAMS_INIT; wipes the format and the routine",
    ),
    ("WdfIoTargetFormat", "so format again"),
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
    println!("\nThe real readahead.sys, in the simulator. All times are simulated.");
    let picture = target("demo").join("stall.svg");
    logger(&picture)?;
    throughput()?;

    println!("\n3. One reuse cycle: the completion routine's calls, locks aside.\n");
    for call in one_cycle()? {
        let purpose = PURPOSES.iter().find(|(start, _)| call.starts_with(start));
        println!("   {call:<40}{}", purpose.map_or("", |(_, text)| text));
    }

    println!("\n4. The logger's first stall as a picture, with a lane for each request:\n");
    println!("   {}\n", picture.display());
    Ok(())
}

fn logger(picture: &Path) -> Result<()> {
    let drawn = ["--timeline".as_ref(), picture.as_os_str()];
    let brief = bench("--only serial", &drawn)?;
    let long = bench("--only serial --stall-ms 5000", &[])?;
    let fixed = bench("--only serial --setup-comm 1m", &[])?;

    let baud = number(&brief, "/serial/baud")?;
    let (queue, buffer) = (
        number(&brief, "/serial/queue")?,
        number(&brief, "/buffer_size")?,
    );
    // A byte takes ten bits.
    let seconds_of = |bytes: f64| bytes * 10.0 / baud;
    println!(
        "\n1. A logger reads a COM port at {} Mbaud with no flow control, and stalls while it saves a\n   \
         file. Like PuTTY and programs on serialport-rs, node-serialport or Qt, it leaves the\n   \
         port's queue at {} bytes, which is {:.0} ms of data.\n",
        baud / 1e6,
        grouped(queue),
        seconds_of(queue) * 1e3,
    );
    row("Bytes lost", "no filter", "readahead");
    for (results, remark) in [
        (&brief, ""),
        (&long, ""),
        (&fixed, ", after SetupComm(1 MiB)"),
    ] {
        let stall = number(results, "/serial/stall_ms")? / 1e3;
        let lost = |key| number(results, &format!("/serial/bytes_lost/{key}")).map(grouped);
        let what = format!("in a stall of {stall} s{remark}");
        row(&what, &lost("without_pool")?, &lost("with_pool")?);
    }
    println!(
        "\n   Nothing is lost until the filter's buffer is full: BufferSize holds {:.1} s of this port.\n   \
         If you can change the program, and the port honours SetupComm, that call will do instead.",
        seconds_of(buffer),
    );
    Ok(())
}

fn throughput() -> Result<()> {
    let blocking = bench("--only throughput", &[])?;
    let overlapped = bench("--only throughput --overlapped 16", &[])?;
    println!(
        "\n2. A device that works on many reads at once takes {} ms over each.\n",
        number(&blocking, "/throughput/latency_ms")?
    );
    row("MB a second", "no pool", "readahead");
    for (results, what) in [
        (&blocking, "one blocking read at a time"),
        (&overlapped, "16 overlapped reads"),
    ] {
        let speed = |key| {
            let bytes = number(results, &format!("/throughput/bytes_per_second/{key}"));
            bytes.map(|bytes| format!("{:.1}", bytes / 1e6))
        };
        row(what, &speed("without_pool")?, &speed("with_pool")?);
    }
    println!(
        "\n   The pool keeps {} reads pending. A client that keeps more needs a larger PoolSize.",
        number(&blocking, "/pool_size")?
    );
    Ok(())
}

fn row(what: &str, without: &str, with: &str) {
    println!("   {what:<46}{without:>12}{with:>12}");
}

/// A whole number, with commas between its thousands.
fn grouped(number: f64) -> String {
    match number as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", grouped(number / 1000.0), large % 1000),
    }
}

fn number(results: &Value, path: &str) -> Result<f64> {
    let found = results.pointer(path).and_then(Value::as_f64);
    found.with_context(|| format!("readaheadctl bench gave no {path}"))
}

fn bench(options: &str, more: &[&OsStr]) -> Result<Value> {
    let output = succeed(
        app()
            .args(["bench", "--json"])
            .args(options.split(' '))
            .args(more),
    )?;
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn app() -> Command {
    let mut command = Command::new(target("dist").join("readaheadctl"));
    command.arg("--sim");
    command
}

fn succeed(app: &mut Command) -> Result<Output> {
    let output = app.output()?;
    ensure!(
        output.status.success(),
        "{app:?} failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(output)
}

/// Traces a short `pipe`, and returns the calls of its first completion routine up to the send.
fn one_cycle() -> Result<Vec<String>> {
    let input = target("demo").join("input.txt");
    fs::write(&input, "hello\n")?;
    // The latency has the client's read waiting by the time that the data comes.
    let arguments = ["pipe", "--trace", "--cpus", "1", "--device", "latency-ms=1"];
    let output = succeed(app().args(arguments).stdin(File::open(input)?))?;
    let trace = String::from_utf8_lossy(&output.stderr);

    let (_, routine) =
        (trace.split_once("enters CompletionRoutine")).context("the trace has no completion")?;
    let (routine, _) =
        (routine.split_once("back from WdfRequestSend")).context("the routine sent nothing")?;
    let calls = routine
        .lines()
        .filter_map(|line| line.split_once(" calls ")?.1.split(',').next());
    Ok(calls
        .filter(|call| !call.contains("SpinLock"))
        .map(String::from)
        .collect())
}
