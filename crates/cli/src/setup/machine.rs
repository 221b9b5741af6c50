//! Reads the state of this Windows machine, and performs steps on it.

use std::fs;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use windows_registry::LOCAL_MACHINE;

use super::state::{Place, Published, Record, STORES, State, Trust, digest};
use super::tool::Program::Verifier;
use super::{Command, Manner, Step, Verify, plan, report};
use crate::backend::Backend;
use crate::query;
use crate::windows::tools::{self, Outcome};
use crate::windows::{Windows, devices, system};

const OUR_KEY: &str = r"SOFTWARE\readahead";
const RECORD: &str = "Record";
/// A volatile key.
const ARMED_THIS_BOOT: &str = r"SOFTWARE\readahead\Armed";
const MEMORY_MANAGEMENT: &str =
    r"SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management";

impl Manner {
    fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout)
    }
}

pub fn state(command: &Command, manner: &Manner) -> Result<State> {
    if !manner.dry_run {
        system::require_elevation()?;
    }
    let verified = system::machine_text(MEMORY_MANAGEMENT, "VerifyDrivers").unwrap_or_default();
    let mut state = State {
        record: record()?,
        devices: devices::instance_ids()?,
        published: published().context("cannot list the installed driver packages")?,
        trusted: STORES.into_iter().flat_map(trusted).collect(),
        values: (plan::kmdf_verifier_values())
            .filter_map(|(place, _)| {
                let value = LOCAL_MACHINE.open(&place.key).ok()?.get_u32(&place.name);
                Some((place, value.ok()?))
            })
            .collect(),
        verified_next_boot: verified.split_whitespace().map(String::from).collect(),
        verifier_active: false,
        armed_this_boot: LOCAL_MACHINE.open(ARMED_THIS_BOOT).is_ok(),
    };
    if let Command::Verify(Verify { off: false, .. }) = command
        && state.record.checks.is_some()
        && system::is_elevated()
    {
        // Only the files' names are looked for, and they are the same in every language.
        let query = Verifier.with(&["/query"]);
        let answer = tools::run(&query, manner.timeout())?;
        let listed = answer.output.to_ascii_lowercase();
        state.verifier_active = plan::images().iter().all(|image| listed.contains(image));
    }
    Ok(state)
}

fn record() -> Result<Record> {
    system::machine_text(OUR_KEY, RECORD).map_or(Ok(Record::default()), |text| {
        serde_json::from_str(&text).with_context(|| {
            format!(
                r"the value {RECORD} under HKLM\{OUR_KEY} is damaged: delete it to start afresh"
            )
        })
    })
}

fn published() -> Result<Vec<Published>> {
    let mut packages = Vec::new();
    for entry in fs::read_dir(system::system_folder().with_file_name("INF"))? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_ascii_lowercase();
        if name.starts_with("oem") && name.ends_with(".inf") {
            let digest = digest(&fs::read(entry.path())?);
            packages.push(Published { name, digest });
        }
    }
    Ok(packages)
}

fn trusted(store: &str) -> Vec<Trust> {
    let path = format!(r"SOFTWARE\Microsoft\SystemCertificates\{store}\Certificates");
    let Ok(key) = LOCAL_MACHINE.open(path) else {
        return Vec::new();
    };
    let thumbprints = key.keys().into_iter().flatten();
    thumbprints.map(|each| Trust::new(store, &each)).collect()
}

pub fn perform(steps: &[Step], manner: &Manner) -> Result<()> {
    let mut restart_needed = false;
    for step in steps {
        match step {
            Step::Say(text) => say(text),
            Step::Remember(record) => remember(record).context("cannot record the changes")?,
            Step::RequireTestSigning => system::require_test_signing()?,
            Step::Run(tool) => {
                say(&format!("> {tool}"));
                match tools::run(tool, manner.timeout())?.outcome()? {
                    Outcome::Done => {}
                    Outcome::NothingNewer => say("The device has this driver, or a newer one."),
                    Outcome::RestartNeeded => restart_needed |= tool.program != Verifier,
                }
            }
            Step::CreateDevice => {
                say(&format!("Creating the device {}", super::OUR_DEVICE));
                devices::create()?;
            }
            Step::Store(place, value) => {
                say(&format!("> {}", step.script().concat()));
                store(place, *value).context("cannot change the registry")?;
            }
            Step::MarkArmed => {
                let mut options = LOCAL_MACHINE.options();
                options.read().create().volatile().open(ARMED_THIS_BOOT)?;
            }
            Step::RequireNoRestart => ensure!(
                !restart_needed,
                "the drivers stayed loaded, so KMDF's verifier is not on yet: close every program \
                 that has the device open or restart Windows, then run this again"
            ),
            // Until the restart, an older filter may be the one that answers.
            Step::ConfirmFilter if restart_needed => {
                say("After the restart, `readaheadctl status` confirms that the filter is there.");
            }
            Step::ConfirmFilter => {
                confirm_filter(manner.timeout())?;
                say("Installed: the filter is in the test device's stack.");
            }
            Step::Test {
                checks,
                device,
                report,
            } => report::test(*checks, device, report, manner.timeout())?,
        }
    }
    if restart_needed {
        say("Restart Windows to finish.");
    }
    Ok(())
}

/// A closed standard output is no reason to stop halfway through changing a machine.
pub fn say(text: &str) {
    let _ = writeln!(io::stdout(), "{text}");
}

fn remember(record: &Record) -> Result<()> {
    let key = LOCAL_MACHINE.create(OUR_KEY)?;
    if *record == Record::default() {
        return Ok(LOCAL_MACHINE.remove_tree(OUR_KEY)?);
    }
    Ok(key.set_string(RECORD, serde_json::to_string(record)?)?)
}

fn store(place: &Place, value: Option<u32>) -> windows_registry::Result<()> {
    let key = LOCAL_MACHINE.create(&place.key)?;
    match value {
        Some(value) => key.set_u32(&place.name, value),
        None => key.remove_value(&place.name),
    }
}

/// A filter joins a stack only when the stack is built, so one that is missing gets a second try.
fn confirm_filter(timeout: Duration) -> Result<()> {
    let device = devices::await_interface(timeout)?;
    let ask = || Windows.with_handle(|handle| query::statistics(&Windows, handle));
    if ask().is_err() {
        say("Restarting the device");
        devices::restart(&device, timeout)?;
        ask().context("the packages are installed, but the filter does not answer")?;
    }
    Ok(())
}
