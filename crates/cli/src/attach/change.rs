//! Carries a [`Plan`] out. The device ends up changed and running, or else as it was.

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::device::{Device, State};
use super::list::why_absent;
use super::plan::{self, Goal, Plan, Write};
use super::registry::{Note, Setup};
use super::{Alter, Presence, Restart};
use crate::query::Reading;
use crate::setup::tool::quoted;
use crate::status;

/// How many pauses a device may take to start.
const PAUSES_TO_START: u32 = 150;
/// How many more the filter may take to answer.
const PAUSES_TO_ANSWER: u32 = 20;

/// Does what `plan` finds to do, and returns what to tell the user.
pub fn perform(machine: &impl Alter, plan: impl Fn() -> Result<Plan>) -> Result<String> {
    let mut next = plan()?;
    let mut lines = Vec::new();
    if let Goal::Recover = next.goal {
        let device = &next.device;
        require_free(machine, device)?;
        put_back(
            machine,
            device,
            &next.entries.setup(),
            plan::can_restart(device),
        )
        .with_context(|| format!("cannot undo an unfinished change to {device}"))?;
        lines.push(format!(
            "An earlier change to {device} was cut short, and is undone."
        ));
        next = plan()?;
    }
    let device = &next.device;
    lines.extend(next.remarks.iter().cloned());
    lines.push(match &next.goal {
        Goal::Reached(text) => text.clone(),
        Goal::Recover => bail!("the record of an unfinished change to {device} does not go away"),
        Goal::Attach(after) => {
            let reading = change(machine, &next, after, || {
                confirm_attached(machine, device, after)
            })?;
            let profile = status::profile(&reading.condition);
            match status::bypass(&reading.condition) {
                None => format!("The filter is on {device}, with the {profile} profile."),
                Some(why) => format!("The filter is on {device}, but only passes through: {why}."),
            }
        }
        Goal::Detach(after) => {
            change(machine, &next, after, || confirm_detached(machine, device))?;
            match device.inf_adds_filter {
                true => {
                    format!("{device} is detached, but an extension INF gives it the filter too.")
                }
                false => format!("The filter is off {device}."),
            }
        }
    });
    Ok(lines.join("\n"))
}

fn change<T>(
    machine: &impl Alter,
    plan: &Plan,
    after: &Setup,
    confirm: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let (device, before) = (&plan.device, plan.entries.setup());
    let id = &device.id;
    require_free(machine, device)?;
    // Whether the stack may have been taken down, by this command or by one that was cut short.
    let mut is_disturbed = plan.entries.is_unfinished() && plan::can_restart(device);
    let mut is_committing = false;
    let intent = Note::Changing {
        before: before.clone(),
    };
    let attempt = || {
        machine.set_note(id, Some(&intent))?;
        write(machine, id, after)?;
        ensure!(!machine.interrupted(), "interrupted");
        if plan::can_restart(device) {
            let restart = machine.restart(id);
            is_disturbed |= !matches!(restart, Ok(Restart::Refused));
            // One that did not run is no worse off, and the filter may be why it did not.
            if device.state == State::Running {
                ensure!(restart? == Restart::Done, in_use(device));
            }
        }
        let confirmed = confirm()?;
        ensure!(!machine.interrupted(), "interrupted");
        is_committing = true;
        machine.set_note(id, after.note().as_ref())?;
        Ok(confirmed)
    };
    let attempted = attempt();
    let undo = || {
        // The last note may have been stored even though that was reported as a failure.
        if is_committing {
            machine.set_note(id, Some(&intent))?;
        }
        put_back(machine, device, &before, is_disturbed)
    };
    attempted.map_err(|error| match undo() {
        Ok(()) => anyhow!("{error:#}\n{device} is as it was."),
        Err(second) => anyhow!(
            "{error:#}\nPutting {device} back failed too: {second:#}\nRun the command again, or \
             `readaheadctl detach {}`.",
            quoted(device.handle())
        ),
    })
}

/// Ctrl-C does not stop this. If it fails, the note stays for the next command.
fn put_back(machine: &impl Alter, device: &Device, before: &Setup, restart: bool) -> Result<()> {
    write(machine, &device.id, before)?;
    if restart && plan::can_restart(&machine.device(&device.id)?) {
        ensure!(
            machine.restart(&device.id)? == Restart::Done,
            in_use(device)
        );
        let state = await_start(machine, &device.id, || false)?.state;
        ensure!(
            state == State::Running || device.state != State::Running,
            "it is {state}"
        );
    }
    machine.set_note(&device.id, before.note().as_ref())
}

fn write(machine: &impl Alter, id: &str, setup: &Setup) -> Result<()> {
    for write in plan::writes(&machine.entries(id)?, setup) {
        match write {
            Write::UpperFilters(filters) => machine.set_upper_filters(id, &filters)?,
            Write::Value(name, value) => machine.set_value(id, name, value)?,
        }
    }
    Ok(())
}

/// Asks first, since after a refused restart Windows may want a reboot before it tries another.
fn require_free(machine: &impl Alter, device: &Device) -> Result<()> {
    if let (Some(port), State::Running) = (&device.port, device.state) {
        ensure!(!machine.is_port_in_use(port)?, in_use(device));
    }
    Ok(())
}

fn in_use(device: &Device) -> String {
    format!(
        "{device} is in use, so it cannot restart: close the program that has it open and try \
         again. If none has, plug the device in anew or restart Windows"
    )
}

fn await_start(machine: &impl Alter, id: &str, give_up: impl Fn() -> bool) -> Result<Device> {
    for _ in 0..PAUSES_TO_START {
        // A device may leave its bus for a moment as it restarts.
        let device = machine.device(id)?;
        if !matches!(device.state, State::Starting | State::Unplugged) {
            return Ok(device);
        }
        ensure!(!give_up(), "interrupted");
        machine.pause();
    }
    machine.device(id)
}

fn confirm_attached(machine: &impl Alter, device: &Device, setup: &Setup) -> Result<Reading> {
    let now = await_start(machine, &device.id, || machine.interrupted())?;
    let state = now.state;
    ensure!(
        state == State::Running,
        "{device} did not start with the filter: it is {state}"
    );
    for _ in 0..PAUSES_TO_ANSWER {
        match machine.presence(&device.id)? {
            Presence::Answers(reading) if plan::is_in_force(setup, &reading) => return Ok(reading),
            Presence::Answers(_) => bail!("{device} did not take the settings. {}", in_use(device)),
            Presence::Silent => bail!(
                "the filter that Windows has loaded is an older one: run `readaheadctl install`, \
                 and restart Windows"
            ),
            Presence::Absent | Presence::Hidden => machine.pause(),
        }
    }
    bail!(why_absent(&now, None))
}

fn confirm_detached(machine: &impl Alter, device: &Device) -> Result<()> {
    if device.state != State::Running {
        return Ok(());
    }
    let state = await_start(machine, &device.id, || machine.interrupted())?.state;
    ensure!(
        matches!(state, State::Running | State::Unplugged),
        "{device} did not start without the filter: it is {state}. To detach it all the same, \
         unplug or disable it first"
    );
    if let Presence::Answers(_) | Presence::Silent = machine.presence(&device.id)? {
        ensure!(
            device.inf_adds_filter,
            "the filter is still in the stack. {}",
            in_use(device)
        );
    }
    Ok(())
}
