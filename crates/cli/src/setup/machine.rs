//! Reads the state of this Windows machine, and performs steps on it.

use std::fs;
use std::os::windows::io::OwnedHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use object::Architecture;
use windows_registry::LOCAL_MACHINE;

use super::inf::Inf;
use super::state::{Place, Published, Record, STORES, State, Trust, digest};
use super::tool::Program::Verifier;
use super::{Command, Manner, Step, Verify, report, verification};
use crate::attach::device::Device;
use crate::attach::{Inspect, change, plan};
use crate::stdio::say;
use crate::windows::pnp::{self, Pnp};
use crate::windows::tools::{self, Outcome};
use crate::windows::{devices, registry, system};

const OUR_KEY: &str = r"SOFTWARE\readahead";
const RECORD: &str = "Record";
/// A volatile key.
const ARMED_THIS_BOOT: &str = r"SOFTWARE\readahead\Armed";
const MEMORY_MANAGEMENT: &str =
    r"SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management";

impl Manner {
    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout)
    }
}

pub fn take_turn(manner: &Manner) -> Result<Option<OwnedHandle>> {
    (!manner.dry_run).then(system::take_turn).transpose()
}

pub fn processor() -> Result<Option<Architecture>> {
    system::processor().map(Some)
}

pub fn state(command: &Command, manner: &Manner) -> Result<State> {
    let devices = Pnp::default().devices()?;
    let ids = |is_wanted: fn(&Device) -> bool| {
        let wanted = devices.iter().filter(|device| is_wanted(device));
        wanted.map(|device| device.id.clone()).collect()
    };
    let verified = system::machine_text(MEMORY_MANAGEMENT, "VerifyDrivers").unwrap_or_default();
    let mut state = State {
        record: record()?,
        devices: ids(Device::is_test_device),
        attached: ids(Device::is_attached),
        extended: ids(|device| device.inf_adds_filter),
        foreign_mentions: pnp::foreign_mentions().context("cannot look for the filter's name")?,
        published: published().context("cannot list the installed driver packages")?,
        trusted: STORES.into_iter().flat_map(trusted).collect(),
        values: (verification::kmdf_verifier_values())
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
        state.verifier_active = verification::images()
            .iter()
            .all(|image| listed.contains(image));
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
    for entry in fs::read_dir(system::system_folder()?.with_file_name("INF"))? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_ascii_lowercase();
        if name.starts_with("oem") && name.ends_with(".inf") {
            let bytes = fs::read(entry.path())?;
            let (digest, inf) = (digest(&bytes), Inf::parse(&bytes));
            packages.push(Published { name, digest, inf });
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
    let machine = Pnp::with_timeout(manner.timeout());
    let mut restart_needed = false;
    for step in steps {
        match step {
            Step::Say(text) => say(text),
            Step::Remember(record) => remember(record).context("cannot record the changes")?,
            Step::RequireSuitableWindows => {
                system::require_supported_build()?;
                system::require_test_signing()?;
            }
            Step::RequireFreePort(port) => devices::require_free_port(port)?,
            Step::Run(tool) => {
                say(format!("> {tool}"));
                match tools::run(tool, manner.timeout())?.outcome()? {
                    Outcome::Done => {}
                    Outcome::NothingNewer => {
                        say("Windows has this driver already, or a newer one.")
                    }
                    Outcome::RestartNeeded => restart_needed |= tool.program != Verifier,
                }
            }
            Step::CreateDevice => {
                say(format!("Creating the device {}", super::OUR_DEVICE));
                restart_needed |= devices::create()? == Outcome::RestartNeeded;
            }
            Step::Store(place, value) => {
                say(format!("> {}", step.script().concat()));
                store(place, *value).context("cannot change the registry")?;
            }
            Step::MarkArmed => {
                let mut options = LOCAL_MACHINE.options();
                options.read().create().volatile().open(ARMED_THIS_BOOT)?;
            }
            Step::RequireNoRestart(message) => ensure!(!restart_needed, *message),
            Step::RequireFilter => {
                let found = machine.require_filter();
                found.context(
                    r"pnputil did not install the filter: see C:\Windows\INF\setupapi.dev.log",
                )?;
            }
            Step::AttachTestDevice { .. } if restart_needed => {
                say("After the restart, run this again to put the filter on the test device.");
            }
            Step::AttachTestDevice { id, port } => {
                devices::await_interface(manner.timeout())?;
                if let Some(port) = port {
                    devices::name_port(port, manner.timeout())?;
                }
                attach(&machine, id)
                    .context("the packages are installed, but the filter does not answer")?;
                say("Installed: the filter is in the test device's stack.");
            }
            Step::Reattach(id) => say(attach(&machine, id).unwrap_or_else(|error| {
                format!("{id} no longer has the filter, and needs `attach`: {error:#}")
            })),
            Step::Detach(id) => say(detach(&machine, id)?),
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

fn remember(record: &Record) -> Result<()> {
    let key = LOCAL_MACHINE.create(OUR_KEY)?;
    if *record == Record::default() {
        return Ok(LOCAL_MACHINE.remove_tree(OUR_KEY)?);
    }
    key.set_string(RECORD, serde_json::to_string(record)?)?;
    registry::flush(&key)
}

fn store(place: &Place, value: Option<u32>) -> windows_registry::Result<()> {
    let key = LOCAL_MACHINE.create(&place.key)?;
    match value {
        Some(value) => key.set_u32(&place.name, value),
        None => key.remove_value(&place.name),
    }
}

fn attach(machine: &Pnp, id: &str) -> Result<String> {
    change::perform(machine, || {
        plan::attach(machine, &machine.devices()?, &machine.device(id)?, &[])
    })
}

fn detach(machine: &Pnp, id: &str) -> Result<String> {
    change::perform(machine, || plan::detach(machine, &machine.device(id)?))
}
