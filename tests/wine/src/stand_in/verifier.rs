//! verifier: keeps its list where the real one does, and makes it active at the next boot.

use anyhow::{Result, bail};
use windows_registry::{Key, LOCAL_MACHINE};

const SETTINGS: &str = r"SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management";
const DRIVERS: &str = "VerifyDrivers";
/// The stand-in's own: the arguments that it was armed with.
const OPTIONS: &str = "VerifyOptions";
/// Volatile, and made before the first change of each boot: it holds both as they were at boot.
const THIS_BOOT: &str = r"SOFTWARE\verifier-at-boot";
const RESTART_NEEDED: i32 = 2;
/// In the hardware key: which of the device add's allocations the bridge has the simulator fail.
const FAILING_ALLOCATION: &str = "BridgeFailAllocation";

fn this_boot() -> Result<Key> {
    let settings = LOCAL_MACHINE.create(SETTINGS)?;
    let mut options = LOCAL_MACHINE.options();
    let boot = options.read().write().create().volatile().open(THIS_BOOT)?;
    if boot.get_string(DRIVERS).is_err() {
        for name in [DRIVERS, OPTIONS] {
            boot.set_string(name, settings.get_string(name).unwrap_or_default())?;
        }
    }
    Ok(boot)
}

/// In a boot with `/faults`, every other start of a device meets a failure, each time a later one.
pub fn plan_faults(hardware_key: &Key) -> Result<()> {
    let boot = this_boot()?;
    let starts = boot.get_u32("Starts").unwrap_or(0) + 1;
    boot.set_u32("Starts", starts)?;
    match boot.get_string(OPTIONS)?.contains("/faults") && starts % 2 == 0 {
        true => hardware_key.set_u32(FAILING_ALLOCATION, starts * 2)?,
        false => _ = hardware_key.remove_value(FAILING_ALLOCATION),
    }
    Ok(())
}

pub fn run(arguments: &[&str]) -> Result<i32> {
    let (settings, boot) = (LOCAL_MACHINE.create(SETTINGS)?, this_boot()?);
    match arguments {
        ["/query"] => {
            for driver in boot.get_string(DRIVERS)?.split_whitespace() {
                println!("MODUL: {driver} (Laden: 1/Entladen: 0)");
            }
            Ok(0)
        }
        ["/bootmode", "oneboot"] => Ok(0),
        ["/reset"] => {
            let _ = settings.remove_value(OPTIONS);
            Ok(settings
                .remove_value(DRIVERS)
                .map_or(0, |()| RESTART_NEEDED))
        }
        ["/standard" | "/rc", rest @ ..] if rest.contains(&"/driver") => {
            let drivers = rest.rsplit(|each| *each == "/driver").next();
            settings.set_string(DRIVERS, drivers.unwrap_or_default().join(" "))?;
            settings.set_string(OPTIONS, arguments.join(" "))?;
            Ok(RESTART_NEEDED)
        }
        _ => bail!("verifier does not take {arguments:?}"),
    }
}
