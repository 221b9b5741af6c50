//! Finds the device that a user means.

use anyhow::{Result, bail};

use super::device::{Device, State};
use crate::values::is_port_name;

/// `name` is a port's name, an instance ID, or part of a device's name.
pub fn device<'a>(devices: &'a [Device], name: &str) -> Result<&'a Device> {
    let lower = name.to_lowercase();
    let is = |text: &str| text.to_lowercase() == lower;
    let has = |text: &str| text.to_lowercase().contains(&lower);
    if let Some(device) = devices.iter().find(|device| is(&device.id)) {
        return Ok(device);
    }
    let by_port: Vec<&Device> = (devices.iter())
        .filter(|device| device.port.as_deref().is_some_and(is))
        .collect();
    // COM1 must not find "USB Serial Port (COM12)".
    let matches = match by_port.is_empty() && !is_port_name(name) {
        true => (devices.iter().filter(|it| has(&it.name) || has(&it.id))).collect(),
        // An unplugged port's name may have been given to another.
        false => prefer(by_port, |it| it.state != State::Unplugged),
    };
    // Windows remembers every device that it has ever seen.
    let matches = prefer(matches, |it| it.state != State::Unplugged || it.is_listed());
    match prefer(matches, Device::is_listed)[..] {
        [device] => Ok(device),
        [] => {
            let listed: Vec<&Device> = devices.iter().filter(|it| it.is_listed()).collect();
            if listed.is_empty() {
                bail!("no device matches '{name}', and there is no serial port or HID collection");
            }
            bail!(
                "no device matches '{name}'. These are here:{}",
                candidates(&listed)
            )
        }
        ref several => bail!(
            "'{name}' matches {} devices. Give one's instance ID:{}",
            several.len(),
            candidates(several)
        ),
    }
}

/// Those that are `better`, if any is.
fn prefer(mut devices: Vec<&Device>, better: impl Fn(&Device) -> bool) -> Vec<&Device> {
    if devices.iter().any(|device| better(device)) {
        devices.retain(|device| better(device));
    }
    devices
}

/// A line for each, each after a line break.
pub fn candidates(devices: &[&Device]) -> String {
    let line = |device: &&Device| {
        let port = device.port.as_deref().unwrap_or_default();
        let unplugged = match device.state {
            State::Unplugged => "  (unplugged)",
            _ => "",
        };
        format!("\n  {port:<7}{}  {}{unplugged}", device.name, device.id)
    };
    devices.iter().map(line).collect()
}
