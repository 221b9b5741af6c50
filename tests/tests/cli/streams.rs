//! `pipe` with standard streams that are slow, closed, unreadable or long.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Child, Stdio};

use crate::support::{Ran, Scratch, assert_clean, count, noise, run};

fn start(scratch: &Scratch) -> Child {
    let mut command = scratch.pipe("", &[]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command.stderr(Stdio::piped()).spawn().unwrap()
}

/// Writes `input`, and reads it back with standard input still open.
fn converse(child: &mut Child, input: &[u8]) {
    let (stdin, stdout) = (
        child.stdin.as_mut().unwrap(),
        child.stdout.as_mut().unwrap(),
    );
    let mut echo = vec![0; input.len()];
    std::thread::scope(|scope| {
        scope.spawn(|| stdin.write_all(input).unwrap());
        stdout.read_exact(&mut echo).unwrap();
    });
    assert!(echo == input);
}

fn end(child: Child) -> Ran {
    child.wait_with_output().unwrap().into()
}

#[test]
fn each_word_typed_comes_back_before_the_next() {
    let scratch = Scratch::new();
    let mut child = start(&scratch);
    for word in ["no", "line", "ends"] {
        converse(&mut child, word.as_bytes());
    }
    assert_eq!(end(child).text(), "");
    assert_eq!(count(&scratch.report(), "bytes_out"), 10);
}

#[cfg(target_os = "linux")]
#[test]
fn memory_does_not_grow_with_the_input() {
    let scratch = Scratch::new();
    let mut child = start(&scratch);
    let block = noise(4 << 20);
    let mut peak_kib_after = |blocks| -> u64 {
        (0..blocks).for_each(|_| converse(&mut child, &block));
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        line.unwrap().trim_end_matches("kB").trim().parse().unwrap()
    };
    let (early, late) = (peak_kib_after(2), peak_kib_after(12));
    assert!(late < early + 2048, "{early} KiB grew to {late} KiB");
    assert_eq!(end(child).text(), "");
}

#[cfg(unix)]
#[test]
fn ctrl_c_ends_the_run_cleanly() {
    let scratch = Scratch::new();
    let mut child = start(&scratch);
    converse(&mut child, b"under way");
    let kill = format!("kill -INT {}", child.id());
    run(std::process::Command::new("sh").args(["-c", &kill])).text();
    let _still_open = child.stdin.take();
    end(child).assert_failed(1, &["interrupted"]);
    assert_clean(&scratch.report());
}

#[test]
fn a_closed_output_is_an_error() {
    let scratch = Scratch::new();
    for mut command in [
        scratch.pipe("", &noise(1 << 20)),
        scratch.ctl("--sim status --watch"),
    ] {
        let (_, writer) = std::io::pipe().unwrap();
        run(command.stdout(writer)).assert_failed(1, &["cannot write to standard output"]);
    }
    assert_clean(&scratch.report());
}

#[test]
fn an_unreadable_input_is_an_error() {
    let scratch = Scratch::new();
    let write_only = File::create(scratch.path("write-only")).unwrap();
    run(scratch.pipe("", &[]).stdin(write_only)).assert_failed(1, &["cannot read standard input"]);
    assert_clean(&scratch.report());
}
