//! Decides what `attach` or `detach` has to do to a device, and changes nothing.

use anyhow::{Result, bail, ensure};
use readahead_protocol::filter::{ALL_SETTINGS, PROFILE, Profile, READ_SIZE, Settings};
use readahead_protocol::setting::Stored;

use super::device::{Device, Kind, State};
use super::registry::{Entries, Setup, Value};
use super::{Inspect, Presence, refusal};
use crate::query::Reading;
use crate::setup::tool::Program::{Pnputil, Readaheadctl};
use crate::setup::tool::quoted;
use crate::values::{self, Assignment};

pub struct Plan {
    pub device: Device,
    pub entries: Entries,
    pub goal: Goal,
    /// What the user should know besides.
    pub remarks: Vec<String>,
}

pub enum Goal {
    /// All is as it should be, and this says so.
    Reached(String),
    /// Put back what a command that was cut short has left, and then plan again.
    Recover,
    Attach(Setup),
    Detach(Setup),
}

/// One change to the registry.
pub enum Write<'a> {
    UpperFilters(Vec<String>),
    Value(&'static str, Option<&'a Value>),
}

pub fn attach(
    machine: &impl Inspect,
    devices: &[Device],
    device: &Device,
    given: &[Assignment],
) -> Result<Plan> {
    if let Some(reason) = refusal::reason(devices, device) {
        bail!("the filter must not go on {device}: {reason}");
    }
    machine.require_filter()?;
    let entries = machine.entries(&device.id)?;
    let before = entries.setup();
    let plan = |goal, remarks| {
        Ok(Plan {
            device: device.clone(),
            entries: entries.clone(),
            goal,
            remarks,
        })
    };
    if entries.is_unfinished() {
        return plan(Goal::Recover, Vec::new());
    }
    match device.state {
        State::Running => {}
        State::Unplugged => {
            bail!("{device} is unplugged: plug it in, so that its start can be checked")
        }
        state if device.names_filter => {
            bail!("{device} is {state}: `detach` takes the filter off it")
        }
        state => bail!("{device} is {state}: the filter goes only on a device that runs"),
    }

    let mut after = settings(machine, device, &before, given)?;
    if !device.has_filter() {
        // On top. serenum, the usual neighbour, opens a port with no file object.
        after.position = Some(entries.upper_filters.len());
    }
    let is_running_so = match machine.presence(&device.id)? {
        Presence::Answers(reading) => is_in_force(&after, &reading),
        Presence::Hidden => true,
        Presence::Silent | Presence::Absent => false,
    };
    if after == before && is_running_so {
        let text = format!("{device} has the filter already, with these settings.");
        return plan(Goal::Reached(text), Vec::new());
    }
    let remarks = match device.has_filter() || device.is_test_device() {
        true => Vec::new(),
        false => collisions(&before, &after),
    };
    plan(Goal::Attach(after), remarks)
}

pub fn detach(machine: &impl Inspect, device: &Device) -> Result<Plan> {
    let entries = machine.entries(&device.id)?;
    let before = entries.setup();
    let after = before.without_filter();
    let goal = if after != before || entries.note.is_some() {
        Goal::Detach(after)
    } else {
        ensure!(
            !device.inf_adds_filter,
            "{device} has the filter from an extension INF: run `readaheadctl install` if an older \
             one added it, or else delete that package with `pnputil /delete-driver oemNN.inf \
             /uninstall`"
        );
        match machine.presence(&device.id)? {
            // Someone has edited the registry, and not restarted the device.
            Presence::Answers(_) | Presence::Silent => Goal::Detach(after),
            _ => Goal::Reached(format!("{device} does not have the filter.")),
        }
    };
    Ok(Plan {
        device: device.clone(),
        entries,
        goal,
        remarks: Vec::new(),
    })
}

/// `before`, with the settings that were given and those that follow from the device.
fn settings(
    machine: &impl Inspect,
    device: &Device,
    before: &Setup,
    given: &[Assignment],
) -> Result<Setup> {
    // A later run keeps what an earlier one was told.
    let is_chosen = |name: &str| device.has_filter() && before.values.contains_key(name);
    let natural = match device.kind() {
        // Its personality changes from run to run, and the filter can tell.
        _ if device.is_test_device() => None,
        // Not every vendor's port has FILE_DEVICE_SERIAL_PORT, by which `auto` goes.
        Kind::Serial => Some(Profile::Serial as u32),
        Kind::Hid => Some(Profile::Hid as u32),
        Kind::Other => None,
    };
    let mut wanted = Vec::from_iter(
        natural
            .filter(|_| !is_chosen(PROFILE.name))
            .map(|it| (PROFILE, it)),
    );
    wanted.extend(given);

    let profile =
        values::assigned(&wanted, PROFILE).map_or(before.stored(PROFILE.name), Stored::Number);
    if device.kind() == Kind::Hid && profile == Stored::Number(Profile::Hid as u32) {
        let length = machine.report_length(&device.id)?;
        ensure!(
            length != 0,
            "{device} has no input report, so there is nothing to read ahead"
        );
        ensure!(
            values::assigned(given, READ_SIZE).is_none_or(|size| size == length),
            "ReadSize must be {length}, the length of the input report of {device}"
        );
        wanted.push((READ_SIZE, length));
    }

    let mut after = before.clone();
    let mut in_force = Vec::new();
    for &setting in ALL_SETTINGS {
        if let Some(value) = values::assigned(&wanted, setting) {
            after.set(setting.name, value);
        }
        in_force.extend(
            setting
                .accept(after.stored(setting.name))
                .map(|it| (setting, it)),
        );
    }
    values::check_together(&in_force).map_err(anyhow::Error::msg)?;
    Ok(after)
}

/// The values that the device had before it had the filter.
fn collisions(before: &Setup, after: &Setup) -> Vec<String> {
    let theirs = (before.values.keys()).filter(|name| !before.originals.contains_key(*name));
    let remark = |name: &String| match after.originals.contains_key(name) {
        true => format!("The device had its own value named {name}. `detach` puts it back."),
        false => format!("The device has its own value named {name}, which the filter reads too."),
    };
    theirs.map(remark).collect()
}

/// Whether the filter that gave `reading` was added with this setup.
pub fn is_in_force(setup: &Setup, reading: &Reading) -> bool {
    let mut wanted = Settings::resolve(|name| setup.stored(name));
    let profile = Profile::resolve(setup.stored(PROFILE.name), &mut wanted.replaced);
    let running = &reading.statistics;
    let sizes = [
        wanted.pool_size,
        wanted.read_size,
        wanted.buffer_size,
        wanted.write_retries,
    ];
    sizes.map(u64::from)
        == [
            running.pool_size,
            running.read_size,
            running.buffer_size,
            running.write_retries,
        ]
        && wanted.framing as u64 == running.framing
        && (profile == Profile::Auto || profile as u64 == reading.condition.profile)
}

/// What takes a device from `entries` to `setup`. The filter is named only while its settings are
/// there, whenever the work may stop.
pub fn writes<'a>(entries: &Entries, setup: &'a Setup) -> Vec<Write<'a>> {
    let mut writes: Vec<Write<'a>> = (ALL_SETTINGS.iter().map(|setting| setting.name))
        .filter(|&name| entries.values.get(name) != setup.values.get(name))
        .map(|name| Write::Value(name, setup.values.get(name)))
        .collect();
    if let Some(filters) = entries.upper_filters_with(setup.position) {
        let turn = setup.position.map_or(0, |_| writes.len());
        writes.insert(turn, Write::UpperFilters(filters));
    }
    writes
}

/// A restart would not start a device that is unplugged or disabled.
pub fn can_restart(device: &Device) -> bool {
    !matches!(device.state, State::Unplugged | State::DISABLED)
}

impl Plan {
    /// The commands that do the same.
    pub fn script(&self) -> Vec<String> {
        let id = &self.device.id;
        let mut lines: Vec<String> = self.remarks.iter().map(|it| format!("rem {it}")).collect();
        let setup = match &self.goal {
            Goal::Reached(_) => return vec!["rem There is nothing to change.".into()],
            Goal::Recover => {
                lines.push("rem An earlier command was cut short. First, this undoes it:".into());
                &self.entries.setup()
            }
            Goal::Attach(setup) | Goal::Detach(setup) => setup,
        };
        for write in writes(&self.entries, setup) {
            lines.extend(write.script(id));
        }
        if can_restart(&self.device) {
            lines.push(Pnputil.with(&["/restart-device", id]).to_string());
        }
        if let Goal::Attach(_) = self.goal {
            lines.push(
                Readaheadctl
                    .with(&["status", self.device.handle()])
                    .to_string(),
            );
        }
        lines
    }
}

impl Write<'_> {
    fn script(&self, id: &str) -> Vec<String> {
        let device = format!(r"HKLM\SYSTEM\CurrentControlSet\Enum\{id}");
        let settings = quoted(&format!(r"{device}\Device Parameters"));
        let device = quoted(&device);
        match self {
            Self::UpperFilters(filters) => vec![
                "rem readaheadctl does the next through SetupAPI. reg can only as SYSTEM.".into(),
                match quoted(&filters.join(r"\0")) {
                    _ if filters.is_empty() => format!("reg delete {device} /v UpperFilters /f"),
                    list => {
                        format!("reg add {device} /v UpperFilters /t REG_MULTI_SZ /d {list} /f")
                    }
                },
            ],
            Self::Value(name, value) => vec![match value {
                None => format!("reg delete {settings} /v {name} /f"),
                Some(Value::Number(number)) => {
                    format!("reg add {settings} /v {name} /t REG_DWORD /d {number} /f")
                }
                Some(Value::Other { .. }) => format!("rem The device gets its own {name} back."),
            }],
        }
    }
}
