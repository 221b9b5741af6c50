//! Finds, creates and restarts the test device, and explains why it is not running.

use std::ffi::OsString;
use std::os::windows::ffi::OsStringExt;
use std::path::PathBuf;
use std::ptr::{null, null_mut};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, bail, ensure};
use readahead_protocol::testdev::{HARDWARE_ID, INTERFACE};
use windows_registry::Key;
use windows_sys::Win32::Devices::DeviceAndDriverInstallation::{
    CM_Get_DevNode_Status, CM_PROB_DISABLED, CM_PROB_DRIVER_FAILED_LOAD,
    CM_PROB_FAILED_DRIVER_ENTRY, CM_PROB_NEED_RESTART, CM_PROB_UNSIGNED_DRIVER, DICS_FLAG_GLOBAL,
    DIF_REGISTERDEVICE, DIGCF_ALLCLASSES, DIGCF_DEVICEINTERFACE, DIGCF_PRESENT, DIREG_DEV,
    GUID_DEVCLASS_SYSTEM, HDEVINFO, SP_DEVICE_INTERFACE_DATA, SP_DEVICE_INTERFACE_DETAIL_DATA_W,
    SP_DEVINFO_DATA, SPDRP_HARDWAREID, SetupDiCallClassInstaller, SetupDiCreateDevRegKeyW,
    SetupDiCreateDeviceInfoList, SetupDiCreateDeviceInfoW, SetupDiDestroyDeviceInfoList,
    SetupDiEnumDeviceInfo, SetupDiEnumDeviceInterfaces, SetupDiGetClassDevsW,
    SetupDiGetDeviceInstanceIdW, SetupDiGetDeviceInterfaceDetailW,
    SetupDiGetDeviceRegistryPropertyW, SetupDiSetDeviceRegistryPropertyW,
};
use windows_sys::Win32::Foundation::INVALID_HANDLE_VALUE;
use windows_sys::core::GUID;

use super::tools::{self, Outcome};
use super::{succeeded, system};
use crate::setup::OUR_DEVICE;
use crate::setup::tool::Program::Pnputil;

const CLASS: GUID = GUID::from_u128(INTERFACE);
/// UTF-16 units: ample for a root device's IDs, which have at most 200 each, and for its path.
const TEXT: usize = 1024;
/// How long a device may take to appear once pnputil has finished with it.
const ARRIVAL: Duration = Duration::from_secs(10);

/// A test device that is running.
pub struct Interface {
    pub path: PathBuf,
    instance_id: String,
    list: List,
    device: SP_DEVINFO_DATA,
}

impl Interface {
    /// The key from which both drivers read their settings.
    pub fn hardware_key(&self) -> Result<Key> {
        let (list, device, scope) = (self.list.0, &self.device, DICS_FLAG_GLOBAL);
        // SAFETY: the device is in the list, and no INF is given.
        let key =
            unsafe { SetupDiCreateDevRegKeyW(list, device, scope, 0, DIREG_DEV, null(), null()) };
        succeeded((key != INVALID_HANDLE_VALUE).into()).context("cannot open the device's key")?;
        // SAFETY: the key is open, and nothing else closes it.
        Ok(unsafe { Key::from_raw(key) })
    }
}

/// The first device that has the interface enabled. The error says why there is none.
pub fn interface() -> Result<Interface> {
    await_interface(Duration::ZERO)
}

pub fn await_interface(timeout: Duration) -> Result<Interface> {
    let start = Instant::now();
    loop {
        if let Some(found) = find_interface().context("cannot look for the device")? {
            return Ok(found);
        }
        if start.elapsed() >= timeout.min(ARRIVAL) {
            return explain_absence();
        }
        thread::sleep(Duration::from_millis(100));
    }
}

fn find_interface() -> io::Result<Option<Interface>> {
    /// `SP_DEVICE_INTERFACE_DETAIL_DATA_W`, with room for the path.
    #[repr(C)]
    struct Detail(u32, [u16; TEXT]);

    let flags = DIGCF_DEVICEINTERFACE | DIGCF_PRESENT;
    // SAFETY: the GUID is valid, and the other pointers may be null.
    let list = List::new(unsafe { SetupDiGetClassDevsW(&CLASS, null(), null_mut(), flags) })?;
    let mut found = SP_DEVICE_INTERFACE_DATA {
        cbSize: size_of::<SP_DEVICE_INTERFACE_DATA>() as u32,
        ..Default::default()
    };
    // SAFETY: `found` carries its size.
    if unsafe { SetupDiEnumDeviceInterfaces(list.0, null(), &CLASS, 0, &mut found) } == 0 {
        return Ok(None);
    }
    let mut detail = Detail(
        size_of::<SP_DEVICE_INTERFACE_DETAIL_DATA_W>() as u32,
        [0; _],
    );
    let (into, room) = ((&raw mut detail).cast(), size_of::<Detail>() as u32);
    let mut device = blank_device();
    // SAFETY: `into` has `room` bytes, and both outputs carry their sizes.
    succeeded(unsafe {
        SetupDiGetDeviceInterfaceDetailW(list.0, &found, into, room, null_mut(), &mut device)
    })?;
    Ok(Some(Interface {
        path: OsString::from_wide(until_nul(&detail.1)).into(),
        instance_id: list.instance_id(&device)?,
        list,
        device,
    }))
}

fn explain_absence<T>() -> Result<T> {
    let Some((id, problem)) = root_devices()?.into_iter().next() else {
        bail!(
            "the drivers are not installed: run `readaheadctl install` from an elevated prompt, or \
             add --sim to run them in the simulator"
        );
    };
    system::require_test_signing()?;
    let remedy = match problem {
        CM_PROB_DISABLED => &format!("it is disabled. Run `pnputil /enable-device \"{id}\"`"),
        CM_PROB_NEED_RESTART => "restart Windows",
        CM_PROB_UNSIGNED_DRIVER => {
            "Windows rejects its signature. Run `readaheadctl install`, which trusts the certificate"
        }
        CM_PROB_FAILED_DRIVER_ENTRY | CM_PROB_DRIVER_FAILED_LOAD => {
            "a driver did not load. They need KMDF 1.33, so Windows 11 or Server 2022"
        }
        _ => {
            "run `readaheadctl install`, with packages built for this processor, on Windows 11 or \
             Server 2022. C:\\Windows\\INF\\setupapi.dev.log tells what went wrong"
        }
    };
    bail!("the device {id} is not running (problem code {problem}): {remedy}")
}

/// The instance IDs of the root-enumerated devices with our hardware ID, running or not.
pub fn instance_ids() -> Result<Vec<String>> {
    Ok(root_devices()?.into_iter().map(|(id, _)| id).collect())
}

/// Each one's instance ID, and the problem code that Device Manager shows for it.
fn root_devices() -> Result<Vec<(String, u32)>> {
    let root = wide("ROOT");
    // SAFETY: the enumerator's name ends in a nul, and the other pointers may be null.
    let list = unsafe { SetupDiGetClassDevsW(null(), root.as_ptr(), null_mut(), DIGCF_ALLCLASSES) };
    let list = List::new(list).context("cannot list the devices")?;
    let mut ours = Vec::new();
    for index in 0.. {
        let mut device = blank_device();
        // SAFETY: `device` carries its size.
        if unsafe { SetupDiEnumDeviceInfo(list.0, index, &mut device) } == 0 {
            break;
        }
        if list.has_our_hardware_id(&device) {
            let (mut status, mut problem) = (0, 0);
            // SAFETY: both outputs are valid. If it fails, the problem stays 0.
            unsafe { CM_Get_DevNode_Status(&mut status, &mut problem, device.DevInst, 0) };
            ours.push((list.instance_id(&device)?, problem));
        }
    }
    Ok(ours)
}

/// Registers [`OUR_DEVICE`] with the root enumerator, which brings it back at every boot.
pub fn create() -> Result<()> {
    let register = || {
        let class = &GUID_DEVCLASS_SYSTEM;
        // SAFETY: the GUID is valid, and there is no window.
        let list = List::new(unsafe { SetupDiCreateDeviceInfoList(class, null_mut()) })?;
        let (name, mut device) = (wide(OUR_DEVICE), blank_device());
        // SAFETY: the name ends in a nul, and `device` carries its size.
        succeeded(unsafe {
            SetupDiCreateDeviceInfoW(
                list.0,
                name.as_ptr(),
                class,
                null(),
                null_mut(),
                0,
                &mut device,
            )
        })?;
        // A list of strings ends in an empty one.
        let ids = wide(&format!("{HARDWARE_ID}\0"));
        let (bytes, size) = (ids.as_ptr().cast(), size_of_val(ids.as_slice()) as u32);
        // SAFETY: `bytes` has `size` bytes, and the device is in the list.
        succeeded(unsafe {
            SetupDiSetDeviceRegistryPropertyW(list.0, &mut device, SPDRP_HARDWAREID, bytes, size)
        })?;
        // SAFETY: the device is in the list.
        succeeded(unsafe { SetupDiCallClassInstaller(DIF_REGISTERDEVICE, list.0, &device) })
    };
    register().with_context(|| format!("cannot create the device {OUR_DEVICE}"))
}

/// Has Windows take the stack down and build it again, so that the drivers read their settings.
pub fn restart(device: &Interface, timeout: Duration) -> Result<()> {
    let restart = Pnputil.with(&["/restart-device", &device.instance_id]);
    ensure!(
        tools::run(&restart, timeout)?.outcome()? == Outcome::Done,
        "the device cannot restart while a program has it open: close that program and try again, \
         or restart Windows"
    );
    await_interface(timeout).map(drop)
}

/// A device information set.
struct List(HDEVINFO);

impl List {
    fn new(handle: HDEVINFO) -> io::Result<Self> {
        succeeded((handle != INVALID_HANDLE_VALUE as HDEVINFO).into()).map(|()| Self(handle))
    }

    fn instance_id(&self, device: &SP_DEVINFO_DATA) -> io::Result<String> {
        let mut id = [0; TEXT];
        // SAFETY: the buffer has TEXT units.
        succeeded(unsafe {
            SetupDiGetDeviceInstanceIdW(self.0, device, id.as_mut_ptr(), TEXT as u32, null_mut())
        })?;
        Ok(String::from_utf16_lossy(until_nul(&id)))
    }

    fn has_our_hardware_id(&self, device: &SP_DEVINFO_DATA) -> bool {
        let mut ids = [0_u16; TEXT];
        let (into, room) = (ids.as_mut_ptr().cast(), size_of_val(&ids) as u32);
        let (property, unused) = (SPDRP_HARDWAREID, null_mut());
        // SAFETY: `into` has `room` bytes. If it fails, as for a device with no ID, they stay zero.
        unsafe {
            SetupDiGetDeviceRegistryPropertyW(self.0, device, property, unused, into, room, unused)
        };
        let ids = String::from_utf16_lossy(&ids);
        (ids.split('\0')).any(|id| id.eq_ignore_ascii_case(HARDWARE_ID))
    }
}

impl Drop for List {
    fn drop(&mut self) {
        // SAFETY: the set is open, and is not used again.
        unsafe { SetupDiDestroyDeviceInfoList(self.0) };
    }
}

fn blank_device() -> SP_DEVINFO_DATA {
    SP_DEVINFO_DATA {
        cbSize: size_of::<SP_DEVINFO_DATA>() as u32,
        ..Default::default()
    }
}

fn wide(text: &str) -> Vec<u16> {
    text.encode_utf16().chain([0]).collect()
}

fn until_nul(text: &[u16]) -> &[u16] {
    text.split(|&unit| unit == 0).next().unwrap_or_default()
}
