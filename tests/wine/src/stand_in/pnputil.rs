//! pnputil: installs a package by naming its image to the bridge, which it makes the device's driver.

use std::fs;
use std::path::{Path, PathBuf};
use std::ptr::null;

use anyhow::{Context, Result, bail};
use windows_registry::{Key, LOCAL_MACHINE};
use windows_sys::Win32::System::Services::{
    ControlService, OpenSCManagerW, OpenServiceW, SC_MANAGER_CONNECT, SERVICE_ALL_ACCESS,
    SERVICE_STATUS, StartServiceW,
};

use crate::inf::Inf;
use crate::{check, wide};

const DEVICES: &str = r"SYSTEM\CurrentControlSet\Enum";
const PUBLISHED: &str = r"C:\windows\inf";
const STORE: &str = r"C:\work\store";
const BRIDGE: &str = "bridge";
const NO_MORE_ITEMS: i32 = 259;

pub fn run(arguments: &[&str]) -> Result<i32> {
    match *arguments {
        ["/add-driver", inf, "/install"] => return add_driver(Path::new(inf)),
        ["/delete-driver", name, "/uninstall"] => delete_driver(name)?,
        ["/enum-devices", "/instanceid", id, "/drivers"] => {
            device(id)?;
            println!("Instanz-ID: {id}");
        }
        [verb, id] => {
            let device = device(id)?;
            match verb {
                "/disable-device" => stop(&device)?,
                "/enable-device" => start(&device)?,
                "/restart-device" => stop(&device).and_then(|()| start(&device))?,
                "/remove-device" => {
                    stop(&device)?;
                    LOCAL_MACHINE.remove_tree(format!(r"{DEVICES}\{id}"))?;
                }
                _ => bail!("pnputil does not take {verb}"),
            }
        }
        _ => bail!("pnputil does not take {arguments:?}"),
    }
    Ok(0)
}

fn add_driver(path: &Path) -> Result<i32> {
    let (inf, text) = (Inf::open(path)?, fs::read(path)?);
    let published = (0..).map(|number| Path::new(PUBLISHED).join(format!("oem{number}.inf")));
    let is_free_or_same = |name: &PathBuf| fs::read(name).map_or(true, |old| old == text);
    let name = { published }.find(is_free_or_same).context("numbers")?;
    fs::write(&name, text)?;
    let source = inf.image()?;
    let folder = Path::new(STORE).join(name.file_name().unwrap_or_default());
    let image = folder.join(source.file_name().unwrap_or_default());
    fs::create_dir_all(folder)?;
    fs::copy(source, &image)?;

    let Some(device) = find_device(&inf.hardware_id()?)? else {
        return Ok(NO_MORE_ITEMS);
    };
    let settings = device.create("Device Parameters")?;
    let (role, image) = (role(&inf)?, image.to_string_lossy());
    let lacks_base = inf.is_filter()? && settings.get_string("BridgeFunction").is_err();
    if lacks_base || settings.get_string(role).is_ok_and(|old| old == image) {
        return Ok(NO_MORE_ITEMS);
    }
    stop(&device)?;
    inf.write_settings(&settings)?;
    settings.set_string(role, image)?;
    start(&device)?;
    Ok(0)
}

fn delete_driver(name: &str) -> Result<()> {
    let path = Path::new(PUBLISHED).join(name);
    let inf = Inf::open(&path)?;
    if let Some(device) = find_device(&inf.hardware_id()?)? {
        stop(&device)?;
        // An older version of the package may have lost its place already.
        let _ = device
            .create("Device Parameters")?
            .remove_value(role(&inf)?);
        if inf.is_filter()? {
            start(&device)?;
        }
    }
    Ok(fs::remove_file(path)?)
}

/// The value in which the bridge looks for this package's image.
fn role(inf: &Inf) -> Result<&'static str> {
    Ok(match inf.is_filter()? {
        true => "BridgeFilter",
        false => "BridgeFunction",
    })
}

fn device(id: &str) -> Result<Key> {
    let mut options = LOCAL_MACHINE.options();
    let key = options.read().write().open(format!(r"{DEVICES}\{id}"));
    key.with_context(|| format!("there is no device {id}"))
}

fn find_device(hardware_id: &str) -> Result<Option<Key>> {
    let root = device("ROOT")?;
    for name in root.keys()? {
        for instance in root.open(&name)?.keys()? {
            let device = device(&format!(r"ROOT\{name}\{instance}"))?;
            let ids = device.get_multi_string("HardwareID").unwrap_or_default();
            if ids.iter().any(|id| id.eq_ignore_ascii_case(hardware_id)) {
                return Ok(Some(device));
            }
        }
    }
    Ok(None)
}

fn start(device: &Key) -> Result<()> {
    device.set_string("Service", BRIDGE)?;
    enumerate()
}

fn stop(device: &Key) -> Result<()> {
    match device.remove_value("Service") {
        Ok(()) => enumerate(),
        Err(_) => Ok(()),
    }
}

/// Has Wine start the root devices that name the bridge as their service, and remove the others.
fn enumerate() -> Result<()> {
    const REENUMERATE_ROOT_DEVICES: u32 = 128;
    let name = wide(BRIDGE);
    // SAFETY: the name ends in a nul, and each call fails if it is given a null handle.
    let done = unsafe {
        let manager = OpenSCManagerW(null(), null(), SC_MANAGER_CONNECT);
        let service = OpenServiceW(manager, name.as_ptr(), SERVICE_ALL_ACCESS);
        StartServiceW(service, 0, null()) != 0
            || ControlService(
                service,
                REENUMERATE_ROOT_DEVICES,
                &mut SERVICE_STATUS::default(),
            ) != 0
    };
    check(done, "reaching the bridge")
}
