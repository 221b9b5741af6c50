//! `devices`, and what `status` says of a device whose filter does not answer.

use anyhow::{Result, bail};
use serde::Serialize;

use super::device::{Device, Kind, Noted, State};
use super::{Inspect, Presence, refusal};
use crate::query::Reading;
use crate::setup::tool::quoted;
use crate::status;

#[derive(Serialize)]
struct Row<'a> {
    instance_id: &'a str,
    name: &'a str,
    port: Option<&'a str>,
    kind: Kind,
    state: &'static str,
    problem: Option<u32>,
    filter: &'static str,
    profile: Option<&'static str>,
    /// Why `attach` would refuse the device, or why its filter is doing no good.
    reason: Option<String>,
}

pub fn show(machine: &impl Inspect, json: bool) -> Result<String> {
    let devices = machine.devices()?;
    let mut listed: Vec<&Device> = devices.iter().filter(|it| it.is_listed()).collect();
    listed.sort_by_key(|device| {
        let port = device.port.as_deref().unwrap_or_default();
        (device.kind() as u8, port.len(), port, &device.id)
    });
    let rows = listed.iter().map(|device| row(machine, &devices, device));
    let rows = rows.collect::<Result<Vec<Row<'_>>>>()?;
    if json {
        return Ok(serde_json::to_string(&rows)?);
    }
    if rows.is_empty() {
        return Ok(
            "There is no serial port, no HID collection and no device with the filter.".into(),
        );
    }
    let line = |port: &str, state: &str, filter: &str, name: &str| {
        format!("{port:<8}{state:<11}{filter:<17}{name}")
    };
    let mut lines = vec![line("PORT", "DEVICE", "FILTER", "NAME AND INSTANCE ID")];
    for row in &rows {
        let filter = match row.profile {
            Some(profile) if row.filter == "on" => &format!("on, {profile}"),
            _ => row.filter,
        };
        lines.push(line(row.port.unwrap_or("-"), row.state, filter, row.name));
        let more = [Some(row.instance_id), row.reason.as_deref()];
        lines.extend(
            more.into_iter()
                .flatten()
                .map(|text| line("", "", "", text)),
        );
    }
    Ok(lines.join("\n"))
}

fn row<'a>(machine: &impl Inspect, devices: &[Device], device: &'a Device) -> Result<Row<'a>> {
    let presence = match device.state {
        State::Running => machine.presence(&device.id)?,
        _ => Presence::Absent,
    };
    let condition = match presence {
        Presence::Answers(reading) => Some(reading.condition),
        _ => None,
    };
    let bypass = condition.as_ref().and_then(status::bypass);
    let refusal = refusal::reason(devices, device);
    let (filter, reason) = match presence {
        _ if device.noted == Noted::Changing => ("unfinished", Some(unfinished(device))),
        Presence::Answers(_) if bypass.is_some() => ("passing through", bypass.map(String::from)),
        Presence::Answers(_) | Presence::Silent => ("on", None),
        _ if !device.has_filter() && refusal.is_some() => ("refused", refusal),
        _ if !device.has_filter() => ("off", None),
        Presence::Hidden => ("attached", None),
        Presence::Absent if device.state == State::Unplugged => ("attached", None),
        Presence::Absent => ("not in the stack", Some(explain(machine, devices, device))),
    };
    let (state, problem) = match device.state {
        State::Running => ("running", None),
        State::Starting => ("stopped", None),
        State::Unplugged => ("unplugged", None),
        State::Problem(code) if device.state == State::DISABLED => ("disabled", Some(code)),
        State::Problem(code) => ("stopped", Some(code)),
    };
    Ok(Row {
        instance_id: &device.id,
        name: &device.name,
        port: device.port.as_deref(),
        kind: device.kind(),
        state,
        problem,
        filter,
        profile: condition.as_ref().map(status::profile),
        reason,
    })
}

/// What the filter on this device says, or else an error that says why it says nothing.
pub fn reading(machine: &impl Inspect, id: &str) -> Result<Reading> {
    match machine.presence(id)? {
        Presence::Answers(reading) => Ok(reading),
        Presence::Hidden => bail!(
            "only an administrator may ask the filter: open a prompt with \"Run as administrator\""
        ),
        Presence::Silent => bail!(
            "the filter is in the stack, but too old to be asked this way: run `readaheadctl \
             install`, and restart Windows"
        ),
        Presence::Absent => bail!(explain(machine, &machine.devices()?, &machine.device(id)?)),
    }
}

fn unfinished(device: &Device) -> String {
    format!("a change to {device} was cut short: run `attach` or `detach` on it again")
}

fn explain(machine: &impl Inspect, devices: &[Device], device: &Device) -> String {
    let refusal = refusal::reason(devices, device);
    let handle = quoted(device.handle());
    match (device.has_filter(), device.state, &refusal) {
        _ if device.noted == Noted::Changing => unfinished(device),
        (false, _, Some(why)) => format!("{device} does not have the filter, and must not: {why}"),
        (false, ..) => {
            format!("{device} does not have the filter: run `readaheadctl attach {handle}`")
        }
        (true, state, _) => match machine.require_filter() {
            Err(missing) => format!("{device} names the filter, but {missing:#}, or detach it"),
            Ok(()) if state == State::Running => why_absent(device, refusal),
            Ok(()) => format!("{device} is attached, but it is {state}"),
        },
    }
}

/// Why a device that names the filter runs without it.
pub fn why_absent(device: &Device, refusal: Option<String>) -> String {
    let why = refusal.map_or_else(
        || {
            "the filter stays out of a storage stack, and out of any when there is no memory for \
             its device. It also joins only when the device restarts"
                .into()
        },
        |why| {
            format!(
                "{why}. Run `readaheadctl detach {}`",
                quoted(device.handle())
            )
        },
    );
    format!("{device} names the filter, but the filter is not in the device's stack: {why}")
}
