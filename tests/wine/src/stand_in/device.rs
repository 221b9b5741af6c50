//! Builds a device's stack from its registry, as Plug and Play does. Wine loads no filter itself.

use std::fs::File;
use std::os::windows::io::AsRawHandle;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};

use anyhow::{Context, Result, ensure};
use readahead_protocol::filter::SERVICE;
use windows_registry::{Key, LOCAL_MACHINE, Type};
use windows_sys::Win32::System::IO::DeviceIoControl;
use windows_sys::Win32::System::Services::{
    ControlService, OpenSCManagerW, OpenServiceW, SC_MANAGER_CONNECT, SERVICE_ALL_ACCESS,
    SERVICE_STATUS, StartServiceW,
};

use crate::{check, pnputil, verifier, wide};

pub const DEVICES: &str = r"SYSTEM\CurrentControlSet\Enum";
pub const FILTER_SERVICE: &str = r"SYSTEM\CurrentControlSet\Services\readahead";

const BRIDGE: &str = "bridge";
/// The values of the hardware key in which the bridge looks for the two images.
const FUNCTION: &str = "BridgeFunction";
const FILTER: &str = "BridgeFilter";
/// Where Wine keeps `DEVPKEY_Device_CompoundUpperFilters`, and its type for a list of strings.
const COMPOUND_FILTERS: &str = r"Properties\{83da6326-97a6-4088-9453-a1923f573b29}\0016";
const STRING_LIST: Type = Type::Other(0xFFFF_2012);
/// `IOCTL_SERIAL_GET_TIMEOUTS`.
const GET_TIMEOUTS: u32 = 0x001B_0020;

pub struct Device {
    id: String,
    key: Key,
}

impl Device {
    pub fn open(id: &str) -> Result<Self> {
        let mut options = LOCAL_MACHINE.options();
        let key = options.read().write().open(format!(r"{DEVICES}\{id}"));
        Ok(Self {
            id: id.into(),
            key: key.with_context(|| format!("there is no device {id}"))?,
        })
    }

    /// The first root device with this hardware ID.
    pub fn find(hardware_id: &str) -> Result<Option<Self>> {
        let root = Self::open("ROOT")?.key;
        for name in root.keys()? {
            for instance in root.open(&name)?.keys()? {
                let device = Self::open(&format!(r"ROOT\{name}\{instance}"))?;
                let ids = device
                    .key
                    .get_multi_string("HardwareID")
                    .unwrap_or_default();
                if ids.iter().any(|id| id.eq_ignore_ascii_case(hardware_id)) {
                    return Ok(Some(device));
                }
            }
        }
        Ok(None)
    }

    pub fn settings(&self) -> Result<Key> {
        Ok(self.key.create("Device Parameters")?)
    }

    pub fn function(&self) -> Option<PathBuf> {
        Some(self.settings().ok()?.get_string(FUNCTION).ok()?.into())
    }

    pub fn set_function(&self, image: Option<&Path>) -> Result<()> {
        self.set_image(FUNCTION, image)
    }

    fn set_image(&self, name: &str, image: Option<&Path>) -> Result<()> {
        match image {
            Some(image) => self.settings()?.set_string(name, image.to_string_lossy())?,
            None => _ = self.settings()?.remove_value(name),
        }
        Ok(())
    }

    /// Whether an extension INF adds the filter.
    pub fn set_extended(&self, is_extended: bool) -> Result<()> {
        let property = self.key.create(COMPOUND_FILTERS)?;
        let list = wide(&format!("{SERVICE}\0"))
            .into_iter()
            .flat_map(u16::to_le_bytes);
        Ok(match is_extended {
            true => property.set_bytes("", STRING_LIST, &list.collect::<Vec<u8>>()),
            false => self.key.remove_tree(COMPOUND_FILTERS),
        }?)
    }

    /// Wine hands out a handle even when the driver refuses the open, so this has to try it.
    pub fn is_port_in_use(&self) -> Result<bool> {
        let name = self.settings()?.get_string("PortName");
        let Ok(Ok(port)) = name.map(|name| File::open(format!(r"\\.\{name}"))) else {
            return Ok(false);
        };
        let (port, mut timeouts) = (port.as_raw_handle(), [0_u32; 5]);
        let (into, room) = (timeouts.as_mut_ptr().cast(), size_of_val(&timeouts) as u32);
        // SAFETY: the handle is open and not overlapped, and `into` has `room` bytes.
        let answered = unsafe {
            DeviceIoControl(
                port,
                GET_TIMEOUTS,
                null(),
                0,
                into,
                room,
                &mut 0,
                null_mut(),
            )
        };
        Ok(answered == 0)
    }

    /// A device with no driver of ours is only in the registry, and nothing happens to it.
    pub fn start(&self) -> Result<()> {
        if self.function().is_none() {
            return Ok(());
        }
        let named = self
            .key
            .get_multi_string("UpperFilters")
            .unwrap_or_default();
        let mentions = named.iter().filter(|name| *name == SERVICE).count()
            + usize::from(self.key.open(COMPOUND_FILTERS).is_ok());
        ensure!(mentions <= 1, "the filter would be in the stack twice");
        let service = LOCAL_MACHINE.open(FILTER_SERVICE);
        let image = service.and_then(|key| key.get_string("ImagePath")).ok();
        let image = image
            .map(|path| pnputil::file(&path))
            .filter(|_| mentions == 1);
        if mentions == 1 && !image.as_ref().is_some_and(|image| image.is_file()) {
            // A filter that is named and missing keeps the device from starting.
            return Ok(());
        }
        self.set_image(FILTER, image.as_deref())?;
        let settings = self.settings()?;
        settings.set_string("BridgeInstanceId", &self.id)?;
        verifier::plan_faults(&settings)?;
        self.key.set_string("Service", BRIDGE)?;
        enumerate()
    }

    pub fn stop(&self) -> Result<()> {
        if self.key.get_string("Service").as_deref() != Ok(BRIDGE) {
            return Ok(());
        }
        self.key.remove_value("Service")?;
        enumerate()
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
