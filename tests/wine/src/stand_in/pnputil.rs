//! pnputil: installs a package by naming its image to the bridge, which it makes the device's driver.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use windows_registry::LOCAL_MACHINE;

use crate::device::{DEVICES, Device, FILTER_SERVICE};
use crate::inf::{Inf, Role};

const PUBLISHED: &str = r"C:\windows\inf";
/// Under the Windows folder.
const STORE: &str = r"System32\DriverStore\FileRepository";
const NO_MORE_ITEMS: i32 = 259;
const RESTART_NEEDED: i32 = 3010;

pub fn run(arguments: &[&str]) -> Result<i32> {
    match *arguments {
        ["/add-driver", inf, "/install"] => return add_driver(Path::new(inf)),
        ["/delete-driver", name, "/uninstall"] => delete_driver(name)?,
        ["/enum-devices", "/instanceid", id, "/drivers"] => {
            Device::open(id)?;
            println!("Instanz-ID: {id}");
        }
        [verb, id] => {
            let device = Device::open(id)?;
            match verb {
                "/disable-device" => device.stop()?,
                "/enable-device" => device.start()?,
                "/restart-device" if device.is_port_in_use()? => return Ok(RESTART_NEEDED),
                "/restart-device" => device.stop().and_then(|()| device.start())?,
                "/remove-device" => {
                    device.stop()?;
                    LOCAL_MACHINE.remove_tree(format!(r"{DEVICES}\{id}"))?;
                }
                _ => bail!("pnputil does not take {verb}"),
            }
        }
        _ => bail!("pnputil does not take {arguments:?}"),
    }
    Ok(0)
}

/// Where the package that is published under this name keeps its image, as a service gives it.
fn image_path(published: &Path, inf: &Inf) -> Result<String> {
    let name = |path: &Path| Some(path.file_name()?.to_string_lossy().into_owned());
    let (folder, file) = name(published).zip(name(&inf.image()?)).context("names")?;
    Ok(format!(r"\SystemRoot\{STORE}\{folder}\{file}"))
}

pub fn file(image_path: &str) -> PathBuf {
    image_path.replace(r"\SystemRoot", r"C:\windows").into()
}

fn add_driver(path: &Path) -> Result<i32> {
    let (inf, text) = (Inf::open(path)?, fs::read(path)?);
    let published = || (0..100).map(|number| Path::new(PUBLISHED).join(format!("oem{number}.inf")));
    let same = published().find(|name| fs::read(name).is_ok_and(|old| old == text));
    let name = same.or_else(|| published().find(|name| !name.exists()));
    let name = name.context("no name is free")?;
    fs::write(&name, text)?;
    let image = image_path(&name, &inf)?;
    fs::create_dir_all(file(&image).with_file_name(""))?;
    fs::copy(inf.image()?, file(&image))?;

    let create_service = || {
        let service = LOCAL_MACHINE.create(FILTER_SERVICE)?;
        service.set_expand_string("ImagePath", &image)
    };
    let role = inf.role()?;
    if role == Role::Primitive {
        create_service()?;
        return Ok(0);
    }
    let Some(device) = Device::find(&inf.hardware_id()?)? else {
        return Ok(NO_MORE_ITEMS);
    };
    let function = device.function();
    let is_improvement = match role {
        Role::Extension => function.is_some(),
        _ => function != Some(file(&image)),
    };
    if !is_improvement {
        return Ok(NO_MORE_ITEMS);
    }
    device.stop()?;
    inf.write_settings(&device.settings()?)?;
    if role == Role::Extension {
        create_service()?;
        device.set_extended(true)?;
    } else {
        device.set_function(Some(&file(&image)))?;
    }
    device.start()?;
    Ok(0)
}

fn delete_driver(name: &str) -> Result<()> {
    let path = Path::new(PUBLISHED).join(name);
    let inf = Inf::open(&path)?;
    let (image, role) = (image_path(&path, &inf)?, inf.role()?);
    if role != Role::Primitive
        && let Some(device) = Device::find(&inf.hardware_id()?)?
    {
        device.stop()?;
        match role {
            Role::Extension => device.set_extended(false).and_then(|()| device.start())?,
            _ => device.set_function(None)?,
        }
    }
    // A newer version of the package may have taken the service over.
    let service = LOCAL_MACHINE.open(FILTER_SERVICE);
    if service.and_then(|key| key.get_string("ImagePath")) == Ok(image.clone()) {
        LOCAL_MACHINE.remove_tree(FILTER_SERVICE)?;
    }
    fs::remove_file(file(&image))?;
    Ok(fs::remove_file(path)?)
}
