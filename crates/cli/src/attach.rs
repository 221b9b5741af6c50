//! `devices`, `attach` and `detach`.
//!
//! The filter is put on a device by naming its service in the device's `UpperFilters`. All that is
//! asked of Windows goes through [`Inspect`] and [`Alter`], so the same code runs on a model.

pub mod change;
pub mod device;
#[cfg(not(windows))]
mod example;
pub mod find;
pub mod list;
#[cfg(test)]
mod model;
pub mod plan;
mod refusal;
pub mod registry;
#[cfg(test)]
mod tests;

use anyhow::Result;
use clap::{Args, Subcommand};

use self::device::Device;
use self::plan::Plan;
use self::registry::{Entries, Note, Value};
use crate::query::Reading;
use crate::setup::Manner;
use crate::stdio;
use crate::values::{self, Assignment};

#[derive(Subcommand)]
pub enum Command {
    /// List serial ports, HID collections and whatever has the filter (Windows)
    Devices {
        /// Print one JSON array, on one line
        #[arg(long)]
        json: bool,
    },
    /// Put the filter on a device, or change its settings there (Windows)
    Attach {
        #[command(flatten)]
        target: Target,
        #[arg(long, value_name = "NAME=VALUE", value_parser = values::filter_setting, help = values::settings_help())]
        set: Vec<Assignment>,
    },
    /// Take the filter off a device, also while it is unplugged (Windows)
    Detach(Target),
}

#[derive(Args)]
pub struct Target {
    /// COM3, an instance ID, or a unique part of a device's name
    #[arg(value_name = "DEVICE", value_parser = values::device_name)]
    name: String,
    #[command(flatten)]
    manner: Manner,
}

/// What can be learnt of a machine's devices. `id` is an instance ID.
pub trait Inspect {
    /// Every device that the machine knows, plugged in or not.
    fn devices(&self) -> Result<Vec<Device>>;

    /// One device as it is now.
    fn device(&self, id: &str) -> Result<Device>;

    fn entries(&self, id: &str) -> Result<Entries>;

    /// Fails, with the remedy, unless the filter's service and its image both exist.
    fn require_filter(&self) -> Result<()>;

    /// The length of a HID collection's input report, with its ID byte.
    fn report_length(&self, id: &str) -> Result<u32>;

    fn presence(&self, id: &str) -> Result<Presence>;
}

/// What can be done to them.
pub trait Alter: Inspect {
    /// Whether a program has the port open. Asking opens it for a moment.
    fn is_port_in_use(&self, port: &str) -> Result<bool>;

    fn set_upper_filters(&self, id: &str, filters: &[String]) -> Result<()>;

    fn set_value(&self, id: &str, name: &str, value: Option<&Value>) -> Result<()>;

    /// What was written before is on the disk before the note is, and the note by the return.
    fn set_note(&self, id: &str, note: Option<&Note>) -> Result<()>;

    /// Takes the device's stack down, and has it built again from the registry.
    fn restart(&self, id: &str) -> Result<Restart>;

    /// Gives a device that is starting a tenth of a second.
    fn pause(&self);

    fn interrupted(&self) -> bool;
}

/// Whether the filter is in a device's stack.
#[derive(Clone, Copy, Debug)]
pub enum Presence {
    Answers(Reading),
    /// It is, but the driver that is loaded is too old to have a control device.
    Silent,
    Absent,
    /// Only an administrator may ask.
    Hidden,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restart {
    Done,
    /// Something has the device open, so its stack is as it was.
    Refused,
}

impl Command {
    fn plan(&self, machine: &impl Inspect, name: &str) -> Result<Plan> {
        let devices = machine.devices()?;
        let device = find::device(&devices, name)?;
        match self {
            Self::Attach { set, .. } => plan::attach(machine, &devices, device, set),
            _ => plan::detach(machine, device),
        }
    }

    fn rehearse(&self, machine: &impl Inspect, name: &str) -> Result<()> {
        stdio::print(self.plan(machine, name)?.script().join("\n"))
    }
}

#[cfg(windows)]
pub fn run(command: &Command) -> Result<()> {
    use crate::windows::pnp::Pnp;
    use crate::windows::system;

    let Target { name, manner } = match command {
        Command::Devices { json } => return stdio::print(list::show(&Pnp::default(), *json)?),
        Command::Attach { target, .. } | Command::Detach(target) => target,
    };
    let machine = Pnp::with_timeout(manner.timeout());
    if manner.dry_run {
        return command.rehearse(&machine, name);
    }
    let _turn = system::take_turn()?;
    crate::interrupt::catch()?;
    let outcome = change::perform(&machine, || command.plan(&machine, name))?;
    stdio::say(outcome);
    Ok(())
}

#[cfg(not(windows))]
pub fn run(command: &Command) -> Result<()> {
    let (Command::Attach { target, .. } | Command::Detach(target)) = command else {
        anyhow::bail!("this command lists a Windows machine's devices");
    };
    anyhow::ensure!(target.manner.dry_run, crate::setup::ELSEWHERE);
    let is_attached = matches!(command, Command::Detach(_));
    let machine = example::Example::new(&target.name, is_attached);
    stdio::print(example::CAVEAT)?;
    command.rehearse(&machine, &target.name)
}
