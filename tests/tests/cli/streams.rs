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

/// With `2>&1 --trace`, standard error is blocked as well.
#[cfg(unix)]
#[test]
fn ctrl_c_ends_a_run_whose_output_is_blocked() {
    for is_traced in [false, true] {
        let scratch = Scratch::new();
        let (mut reader, writer) = std::io::pipe().unwrap();
        let mut command = scratch.pipe(if is_traced { "--trace" } else { "" }, &noise(4 << 20));
        match is_traced {
            true => command.stderr(writer.try_clone().unwrap()),
            false => command.stderr(Stdio::null()),
        };
        let mut child = command.stdout(writer).spawn().unwrap();
        drop(command);
        reader.read_exact(&mut [0]).unwrap();
        // The test holds whether or not the pipe has filled by then.
        std::thread::sleep(std::time::Duration::from_millis(500));
        let kill = format!("kill -INT {}", child.id());
        run(std::process::Command::new("sh").args(["-c", &kill])).text();
        assert_eq!(child.wait().unwrap().code(), Some(1));

        let report = scratch.report();
        assert!(report["error"].as_str().unwrap().contains("interrupted"));
        assert_clean(&report);
        let written = 1 + reader.read_to_end(&mut Vec::new()).unwrap() as u64;
        assert!(is_traced || count(&report, "bytes_out") == written);
    }
}

#[test]
fn a_closed_output_is_an_error_only_where_it_loses_data() {
    let scratch = Scratch::new();
    let closed = || std::io::pipe().unwrap().1;
    let ran = run(scratch.pipe("", &noise(1 << 20)).stdout(closed()));
    ran.assert_failed(1, &["cannot write to standard output"]);
    assert_clean(&scratch.report());

    for line in [
        "--sim status",
        "--sim status --watch",
        "--sim selftest",
        "verify --off --dry-run",
    ] {
        let ran = run(scratch.ctl(line).stdout(closed()));
        assert_eq!((ran.code, ran.stderr.as_str()), (Some(0), ""), "{line}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn under_any_memory_cap_a_run_works_or_names_the_cause() {
    let scratch = Scratch::new();
    std::fs::write(scratch.path("input"), noise(200_000)).unwrap();
    let mut outcomes = std::collections::BTreeSet::new();
    for mebibytes in (12..48).chain([64, 96, 1024]) {
        let script = format!(
            "ulimit -v {}; exec \"$0\" --sim pipe --set BufferSize=8M --report report.json < input",
            mebibytes << 10
        );
        let mut shell = std::process::Command::new("sh");
        shell
            .args(["-c", &script])
            .arg(readahead_tests::readaheadctl());
        let ran = run(shell.current_dir(scratch.path("")));
        if ran.code != Some(0) {
            ran.assert_failed(1, &["memory"]);
            assert!(
                !ran.stderr.contains("panicked") && !ran.stderr.contains("elevated"),
                "{}",
                ran.stderr
            );
        }
        assert_eq!(scratch.report()["error"].is_null(), ran.code == Some(0));
        outcomes.insert(ran.code);
    }
    assert_eq!(outcomes.len(), 2);
}

#[test]
fn an_unreadable_input_is_an_error() {
    let scratch = Scratch::new();
    let write_only = File::create(scratch.path("write-only")).unwrap();
    run(scratch.pipe("", &[]).stdin(write_only)).assert_failed(1, &["cannot read standard input"]);
    assert_clean(&scratch.report());
}
