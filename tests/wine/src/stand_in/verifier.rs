//! verifier: keeps its list where the real one does, and makes it active at the next boot.

use anyhow::{Result, bail};
use windows_registry::LOCAL_MACHINE;

const SETTINGS: &str = r"SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management";
const DRIVERS: &str = "VerifyDrivers";
/// Volatile, and made before the first change of each boot: it holds the list as it was at boot.
const THIS_BOOT: &str = r"SOFTWARE\verifier-at-boot";
const RESTART_NEEDED: i32 = 2;

pub fn run(arguments: &[&str]) -> Result<i32> {
    let settings = LOCAL_MACHINE.create(SETTINGS)?;
    let mut options = LOCAL_MACHINE.options();
    let boot = options.read().write().create().volatile().open(THIS_BOOT)?;
    if boot.get_string(DRIVERS).is_err() {
        boot.set_string(DRIVERS, settings.get_string(DRIVERS).unwrap_or_default())?;
    }
    match arguments {
        ["/query"] => {
            for driver in boot.get_string(DRIVERS)?.split_whitespace() {
                println!("MODUL: {driver} (Laden: 1/Entladen: 0)");
            }
            Ok(0)
        }
        ["/bootmode", "oneboot"] => Ok(0),
        ["/reset"] => Ok(settings
            .remove_value(DRIVERS)
            .map_or(0, |()| RESTART_NEEDED)),
        ["/standard" | "/rc", rest @ ..] if rest.contains(&"/driver") => {
            let drivers = rest.rsplit(|each| *each == "/driver").next();
            settings.set_string(DRIVERS, drivers.unwrap_or_default().join(" "))?;
            Ok(RESTART_NEEDED)
        }
        _ => bail!("verifier does not take {arguments:?}"),
    }
}
