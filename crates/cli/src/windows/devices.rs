//! Finds, creates and restarts the test device, and explains why it is not running.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use readahead_protocol::testdev::{HARDWARE_ID, INTERFACE, PERSONALITY};
use windows_registry::{Key, LOCAL_MACHINE};
use windows_sys::Win32::Devices::DeviceAndDriverInstallation::{
    CM_PROB_NEED_RESTART, CM_PROB_UNSIGNED_DRIVER, GUID_DEVCLASS_SYSTEM, SPDRP_HARDWAREID,
};
use windows_sys::core::GUID;

use super::device_set::Node;
use super::pnp::{PORT_NAME, Pnp};
use super::system;
use super::tools::Outcome;
use crate::attach::device::{Device, State};
use crate::attach::{Alter, Inspect, Restart};
use crate::progress::TICK;
use crate::setup::OUR_DEVICE;
use crate::values;

const CLASS: GUID = GUID::from_u128(INTERFACE);
/// How long a device may take to appear once pnputil has finished with it.
const ARRIVAL: Duration = Duration::from_secs(10);
/// Its values are the names of the ports that exist now.
const SERIAL_PORTS: &str = r"HARDWARE\DEVICEMAP\SERIALCOMM";

/// A test device that is running.
pub struct Interface {
    pub path: PathBuf,
    pub instance_id: String,
    node: Node,
}

impl Interface {
    /// The key from which both drivers read their settings.
    pub fn hardware_key(&self) -> Result<Key> {
        self.node
            .key_to_write()
            .context("cannot open the device's key")
    }
}

/// The first device that has the interface enabled. The error says why there is none.
pub fn interface() -> Result<Interface> {
    await_interface(Duration::ZERO)
}

pub fn await_interface(timeout: Duration) -> Result<Interface> {
    let start = Instant::now();
    loop {
        let found = Node::with_interface(&CLASS).context("cannot look for the device")?;
        if let Some((node, path)) = found.into_iter().next() {
            return Ok(Interface {
                path,
                instance_id: node.instance_id()?,
                node,
            });
        }
        if start.elapsed() >= timeout.min(ARRIVAL) {
            return explain_absence();
        }
        thread::sleep(TICK);
    }
}

fn explain_absence<T>() -> Result<T> {
    let devices = Pnp::default().devices()?;
    let Some(Device { id, state, .. }) = devices.iter().find(|it| it.is_test_device()) else {
        bail!(
            "the test device is not installed: run `readaheadctl install` from an elevated prompt, \
             or add --sim to run the drivers in the simulator"
        );
    };
    system::require_test_signing()?;
    let remedy = match *state {
        State::DISABLED => &format!("it is disabled. Run `pnputil /enable-device \"{id}\"`"),
        State::Problem(CM_PROB_NEED_RESTART) => "restart Windows",
        State::Problem(CM_PROB_UNSIGNED_DRIVER) => {
            "Windows rejects its signature. Run `readaheadctl install`, which trusts the certificate"
        }
        _ => "run `readaheadctl install`. C:\\Windows\\INF\\setupapi.dev.log tells what went wrong",
    };
    let problem = match state {
        State::Problem(code) => format!(" (problem code {code})"),
        _ => String::new(),
    };
    bail!("the device {id} is not running{problem}: {remedy}")
}

/// Registers [`OUR_DEVICE`] with the root enumerator, which brings it back at every boot.
pub fn create() -> Result<Outcome> {
    let register = || {
        let mut node = Node::create(OUR_DEVICE, &GUID_DEVCLASS_SYSTEM)?;
        node.set_strings(SPDRP_HARDWAREID, &[HARDWARE_ID.into()])?;
        node.register()?;
        node.needs_restart().map(|needed| match needed {
            true => Outcome::RestartNeeded,
            false => Outcome::Done,
        })
    };
    register().with_context(|| format!("cannot create the device {OUR_DEVICE}"))
}

/// Fails if anything but the test device has this name, or has had it and may come back.
pub fn require_free_port(port: &str) -> Result<()> {
    let is_same = |name: &str| name.eq_ignore_ascii_case(port);
    let devices = Pnp::default().devices()?;
    let is_free = match devices
        .iter()
        .find(|it| it.port.as_deref().is_some_and(is_same))
    {
        Some(owner) => owner.is_test_device(),
        // Windows makes the key with its first port.
        None => LOCAL_MACHINE.open(SERIAL_PORTS).map_or(true, |key| {
            let mut names = key.values().into_iter().flatten();
            !names.any(|(_, name)| String::try_from(name).is_ok_and(|name| is_same(&name)))
        }),
    };
    ensure!(
        is_free,
        "{port} belongs to another device: give --port-name another"
    );
    Ok(())
}

/// Makes the test device a serial port of this name.
pub fn name_port(port: &str, timeout: Duration) -> Result<()> {
    let device = await_interface(timeout)?;
    let key = device.hardware_key()?;
    key.set_string(PORT_NAME, port)?;
    key.set_u32(PERSONALITY.setting.name, values::SERIAL_PERSONALITY)?;
    restart(&device, timeout)
}

/// Has Windows take the stack down and build it again, so that the drivers read their settings.
pub fn restart(device: &Interface, timeout: Duration) -> Result<()> {
    ensure!(
        Pnp::with_timeout(timeout).restart(&device.instance_id)? == Restart::Done,
        "the device cannot restart while a program has it open: close that program and try again, \
         or restart Windows"
    );
    await_interface(timeout).map(drop)
}
