use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use serde_json::Value;
use tempfile::TempDir;

/// `readaheadctl` with the words of `arguments`, and no input.
pub fn ctl(arguments: &str) -> Command {
    let mut command = Command::new(readahead_tests::readaheadctl());
    command.args(arguments.split_whitespace());
    command.stdin(Stdio::null());
    command
}

/// The same bytes for the same length, in no pattern that could hide a swap.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    TestRng::deterministic_rng(RngAlgorithm::XorShift).fill_bytes(&mut bytes);
    bytes
}

/// A run that has ended.
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

pub fn run(command: &mut Command) -> Ran {
    command.output().expect("readaheadctl starts").into()
}

impl Ran {
    /// What a run that succeeded printed.
    #[track_caller]
    pub fn text(&self) -> &str {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        str::from_utf8(&self.stdout).expect("the output is text")
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(self.text()).expect("the output is JSON")
    }

    #[track_caller]
    pub fn assert_failed(&self, code: i32, saying: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        for words in saying {
            assert!(
                self.stderr.contains(words),
                "no {words:?} in: {}",
                self.stderr
            );
        }
    }
}

/// A folder for one run's files.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::new().expect("a temporary folder"))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Like [`ctl`], run in this folder.
    pub fn ctl(&self, arguments: &str) -> Command {
        let mut command = ctl(arguments);
        command.current_dir(self.0.path());
        command
    }

    /// `--sim pipe`, with a report and with `input` in a file.
    pub fn pipe(&self, options: &str, input: &[u8]) -> Command {
        fs::write(self.path("input"), input).unwrap();
        let mut command = self.ctl(&format!("--sim pipe --report report.json {options}"));
        command.stdin(File::open(self.path("input")).unwrap());
        command
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn report(&self) -> Value {
        serde_json::from_str(&self.read("report.json")).expect("the report is JSON")
    }
}

pub fn pipe(options: &str, input: &[u8]) -> (Ran, Value) {
    let scratch = Scratch::new();
    (run(&mut scratch.pipe(options, input)), scratch.report())
}

#[track_caller]
pub fn count(object: &Value, key: &str) -> u64 {
    (object[key].as_u64()).unwrap_or_else(|| panic!("no count {key} in {object}"))
}

/// Checks what the simulator saw of the filter.
#[track_caller]
pub fn assert_clean(report: &Value) {
    assert_eq!(report["violations"], serde_json::json!([]), "{report}");
    assert_eq!(count(report, "leaks"), 0, "{report}");
    assert_eq!(count(report, "allocations_while_streaming"), 0, "{report}");
    assert!(count(report, "max_nesting") <= 2, "{report}");
}

/// Pipes `input`, checks that it comes back whole from a clean run, and gives the report.
#[track_caller]
pub fn round_trip(options: &str, input: &[u8]) -> Value {
    let (ran, report) = pipe(options, input);
    assert_eq!(ran.code, Some(0), "{options}: {}", ran.stderr);
    assert!(ran.stdout == input, "{options}: other bytes came back");
    assert_eq!(count(&report, "bytes_in"), input.len() as u64);
    assert_eq!(count(&report, "bytes_out"), input.len() as u64);
    assert_clean(&report);
    report
}
