//! Runs the tests under the verifiers, and writes down all that a bug report needs.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::machine::say;
use super::state::Checks;
use super::step::tests;
use super::tool::Program::{Pnputil, Readaheadctl, Verifier};
use super::tool::Tool;
use crate::windows::{devices, system, tools};

/// Driver Verifier starts to fail allocations a minute after boot.
const FAULTS_BEGIN: Duration = Duration::from_secs(70);
/// A test that takes this long has hung.
const TEST_TIMEOUT: Duration = Duration::from_secs(900);

struct Report(File);

impl Report {
    /// Each piece reaches the disk at once, so that after a bug check the last says what was running.
    fn add(&mut self, text: &str) -> Result<()> {
        writeln!(self.0, "{text}")
            .and_then(|()| self.0.sync_data())
            .context("cannot write the report")
    }

    /// Runs a tool, and returns whether it succeeded.
    fn run(&mut self, tool: &Tool, timeout: Duration) -> Result<bool> {
        say(&format!("> {tool}"));
        self.add(&format!("\n> {tool}"))?;
        let (text, succeeded) = match tools::run(tool, timeout) {
            Ok(ran) => (
                format!("{}\nexit code {}", ran.output, ran.code),
                ran.code == 0,
            ),
            Err(error) => (format!("{error:#}"), false),
        };
        self.add(&text)?;
        Ok(succeeded)
    }
}

pub fn test(checks: Option<Checks>, device: &str, path: &Path, timeout: Duration) -> Result<()> {
    let shown = path.display();
    let file = File::create(path).with_context(|| format!("cannot create {shown}"))?;
    let mut report = Report(file);
    let verifiers = match checks {
        Some(checks) => format!("Driver Verifier ({checks:?}) and KMDF's verifier"),
        None => "KMDF's verifier alone".into(),
    };
    say(&format!("Testing under {verifiers}"));
    report.add(&format!(
        "readaheadctl {}\n{}\nChecks: {verifiers}",
        env!("CARGO_PKG_VERSION"),
        system::description()
    ))?;
    devices::await_interface(timeout)?;
    let drivers = Pnputil.with(&["/enum-devices", "/instanceid", device, "/drivers"]);
    report.run(&drivers, timeout)?;

    if checks == Some(Checks::LowResources) {
        let wait = FAULTS_BEGIN.saturating_sub(system::uptime());
        say(&format!(
            "Allocations start to fail in {} s",
            wait.as_secs()
        ));
        thread::sleep(wait);
    }
    let mut failed = Vec::new();
    for tool in tests().into_iter().chain([Readaheadctl.with(&["status"])]) {
        if !report.run(&tool, TEST_TIMEOUT)? {
            failed.push(format!("`{tool}`"));
        }
    }
    if checks.is_some() {
        report.run(&Verifier.with(&["/query"]), timeout)?;
    }

    let verdict = match failed.as_slice() {
        [] => "Passed".into(),
        failed => format!("{} failed", failed.join(" and ")),
    };
    report.add(&format!("\n{verdict}"))?;
    ensure!(failed.is_empty(), "{verdict}: the report is {shown}");
    say(&format!(
        "{verdict}. The report is {shown}. `readaheadctl verify --off` disarms."
    ));
    Ok(())
}
