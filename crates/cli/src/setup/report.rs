//! Runs the tests under the verifiers, and writes down all that a bug report needs.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::state::Checks;
use super::step::tests;
use super::tool::Program::{Pnputil, Readaheadctl, Verifier};
use super::tool::Tool;
use crate::args::Configuration;
use crate::attach::{Alter, Inspect, Presence, Restart};
use crate::backend::Backend;
use crate::status;
use crate::stdio::say;
use crate::windows::pnp::Pnp;
use crate::windows::{Windows, devices, system, tools};

/// Driver Verifier starts to fail allocations a minute after boot.
const FAULTS_BEGIN: Duration = Duration::from_secs(70);
/// How often the device is restarted under faults. With 6% of them, one given allocation then fails
/// at least once in five runs of six.
const RESTARTS: u32 = 30;
/// It goes on until the filter has its pool, but no further than this.
const MOST_RESTARTS: u32 = 200;
/// How long a device that is going to start may take once pnputil has finished.
const START_TIMEOUT: Duration = Duration::from_secs(1);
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
        say(format!("> {tool}"));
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

    /// The filter allocates only when it is added, so nothing else makes it meet a failure. Returns
    /// whether the device ended up running, with a filter that has its pool.
    fn restart_under_faults(&mut self, device: &str, timeout: Duration) -> Result<bool> {
        say(format!(
            "Restarting the device {RESTARTS} times while allocations fail"
        ));
        let machine = Pnp::with_timeout(timeout);
        let mut short_of_memory = 0;
        for number in 1..=MOST_RESTARTS {
            self.add(&format!("\nRestart {number}"))?;
            let outcome = match machine.restart(device) {
                Ok(Restart::Done) => check_pool(&machine, device),
                Ok(Restart::Refused) => {
                    self.add("refused: a program has the device open")?;
                    return Ok(false);
                }
                // With a device that then runs, this was no lack of memory.
                Err(error) if check_pool(&machine, device).is_ok() => {
                    self.add(&format!("{error:#}"))?;
                    return Ok(false);
                }
                Err(error) => Err(error),
            };
            match &outcome {
                Ok(()) => self.add("the filter has its pool")?,
                Err(error) => self.add(&format!("{error:#}"))?,
            }
            short_of_memory += u32::from(outcome.is_err());
            if outcome.is_ok() && number >= RESTARTS {
                let summary = format!("{short_of_memory} of {number} restarts met a failure");
                self.add(&summary)?;
                say(summary);
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn check_pool(machine: &Pnp, device: &str) -> Result<()> {
    ensure!(
        devices::await_interface(START_TIMEOUT).is_ok(),
        "the device did not start"
    );
    let Presence::Answers(reading) = machine.presence(device)? else {
        bail!("the filter stayed out of the stack");
    };
    match status::bypass(&reading.condition) {
        Some(reason) => bail!("the filter only passes through: {reason}"),
        None => Ok(()),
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
    say(format!("Testing under {verifiers}"));
    report.add(&format!(
        "readaheadctl {}\n{}\nChecks: {verifiers}",
        env!("CARGO_PKG_VERSION"),
        system::description()
    ))?;
    devices::await_interface(timeout)?;
    let drivers = Pnputil.with(&["/enum-devices", "/instanceid", device, "/drivers"]);
    report.run(&drivers, timeout)?;

    let mut failed = Vec::new();
    if checks == Some(Checks::LowResources) {
        // Otherwise `stress` would restart the device once more, to drop what an earlier run left.
        if let Err(error) = Windows.configure(&Configuration::default().values()) {
            report.add(&format!("{error:#}"))?;
        }
        let wait = FAULTS_BEGIN.saturating_sub(system::uptime());
        say(format!("Allocations start to fail in {} s", wait.as_secs()));
        thread::sleep(wait);
        if !report.restart_under_faults(device, timeout)? {
            failed.push("restarting the device".into());
        }
    }
    for tool in tests(checks)
        .into_iter()
        .chain([Readaheadctl.with(&["status"])])
    {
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
    say(format!(
        "{verdict}. The report is {shown}. `readaheadctl verify --off` disarms."
    ));
    Ok(())
}
