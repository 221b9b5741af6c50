//! Gives what the simulated drivers have published the same names in Wine.

use std::ptr::{null, null_mut};

use windows_registry::{Key, LOCAL_MACHINE};
use windows_sys::Wdk::Foundation::{DEVICE_OBJECT, DRIVER_OBJECT};
use windows_sys::Wdk::Storage::FileSystem::{DO_BUFFERED_IO, DO_DEVICE_INITIALIZING};
use windows_sys::Wdk::System::SystemServices::{
    IoCreateDevice, IoCreateSymbolicLink, IoDeleteDevice, IoDeleteSymbolicLink,
    IoRegisterDeviceInterface, IoSetDeviceInterfaceState,
};
use windows_sys::Win32::Foundation::{NTSTATUS, STATUS_SUCCESS, UNICODE_STRING};
use windows_sys::core::GUID;

use crate::host::Published;
use crate::relay::Route;

const FILE_DEVICE_UNKNOWN: u32 = 0x22;

/// Dropping it takes the names away again.
pub struct Names {
    interfaces: Vec<UNICODE_STRING>,
    /// Each link leads to a device of its own.
    links: Vec<(String, *mut DEVICE_OBJECT)>,
    /// The names of our values in `SERIALCOMM`.
    ports: Vec<String>,
}

// SAFETY: the strings and devices are in the kernel's pool, which belongs to no thread.
unsafe impl Send for Names {}

impl Names {
    /// A link whose name is taken, as COM1 is by the host's own port, is left out, and so is its
    /// entry in `SERIALCOMM`.
    ///
    /// # Safety
    /// `driver` is this driver, and `physical` is null or the device to which it is attached.
    pub unsafe fn publish(
        published: Published,
        driver: *const DRIVER_OBJECT,
        physical: *mut DEVICE_OBJECT,
    ) -> Self {
        let classes = published
            .interfaces
            .into_iter()
            .filter(|_| !physical.is_null());
        // SAFETY: the device is alive.
        let interfaces = classes.map(|class| unsafe { enable_interface(physical, class) });
        // SAFETY: the driver is ours.
        let link =
            |name: String| unsafe { create_link(driver, &name) }.map(|device| (name, device));
        let links: Vec<_> = published.links.into_iter().filter_map(link).collect();
        let is_linked = |port: &str| links.iter().any(|(link, _)| leaf(link) == port);
        let ports = (published
            .ports
            .into_iter()
            .filter(|(_, port)| is_linked(port)))
        .map(|(device, port)| {
            (serial_ports().set_string(&device, port)).expect("SERIALCOMM can be written");
            device
        });
        Self {
            interfaces: interfaces.collect(),
            ports: ports.collect(),
            links,
        }
    }

    pub fn has_port(&self) -> bool {
        !self.ports.is_empty()
    }

    pub fn route_to(&self, device: *const DEVICE_OBJECT) -> Route {
        let link = self
            .links
            .iter()
            .find(|(_, ours)| ours.cast_const() == device);
        link.map_or(Route::Interface, |(name, _)| Route::Link(name.clone()))
    }
}

impl Drop for Names {
    fn drop(&mut self) {
        for name in &self.interfaces {
            // SAFETY: the name came from IoRegisterDeviceInterface.
            unsafe { IoSetDeviceInterfaceState(name, false) };
        }
        for (name, device) in &self.links {
            // SAFETY: `create_link` made both.
            with_unicode(name, |name| unsafe {
                IoDeleteSymbolicLink(name);
                IoDeleteDevice(*device);
            });
        }
        for device in &self.ports {
            let _ = serial_ports().remove_value(device);
        }
    }
}

fn serial_ports() -> Key {
    let mut options = LOCAL_MACHINE.options();
    let key = options
        .write()
        .create()
        .volatile()
        .open(r"HARDWARE\DEVICEMAP\SERIALCOMM");
    key.expect("SERIALCOMM opens")
}

fn leaf(path: &str) -> &str {
    path.rsplit('\\').next().unwrap_or(path)
}

fn with_unicode<R>(text: &str, call: impl FnOnce(&UNICODE_STRING) -> R) -> R {
    let mut units: Vec<u16> = text.encode_utf16().collect();
    let bytes = size_of_val(&units[..]) as u16;
    call(&UNICODE_STRING {
        Length: bytes,
        MaximumLength: bytes,
        Buffer: units.as_mut_ptr(),
    })
}

/// A device with buffered I/O.
///
/// # Safety
/// `driver` is this driver.
pub unsafe fn create_device(
    driver: *const DRIVER_OBJECT,
    name: Option<&UNICODE_STRING>,
) -> Result<*mut DEVICE_OBJECT, NTSTATUS> {
    let (name, mut device) = (name.map_or(null(), std::ptr::from_ref), null_mut());
    // SAFETY: the caller vouches for the driver, and `device` is used only once it has been created.
    unsafe {
        let status = IoCreateDevice(driver, 0, name, FILE_DEVICE_UNKNOWN, 0, false, &mut device);
        if status != STATUS_SUCCESS {
            return Err(status);
        }
        (*device).Flags = (*device).Flags & !DO_DEVICE_INITIALIZING | DO_BUFFERED_IO;
    }
    Ok(device)
}

/// # Safety
/// `driver` is this driver.
unsafe fn create_link(driver: *const DRIVER_OBJECT, link: &str) -> Option<*mut DEVICE_OBJECT> {
    with_unicode(&format!(r"\Device\Bridge{}", leaf(link)), |name| {
        // SAFETY: the caller vouches for the driver, and the strings outlive the calls.
        unsafe {
            let device = create_device(driver, Some(name)).ok()?;
            if with_unicode(link, |link| IoCreateSymbolicLink(link, name)) != STATUS_SUCCESS {
                IoDeleteDevice(device);
                return None;
            }
            Some(device)
        }
    })
}

/// Returns the interface's name.
///
/// # Safety
/// `physical` is alive.
unsafe fn enable_interface(physical: *mut DEVICE_OBJECT, class: u128) -> UNICODE_STRING {
    let (class, mut name) = (GUID::from_u128(class), UNICODE_STRING::default());
    // SAFETY: the caller vouches for the device, and `name` is used only once it is filled.
    unsafe {
        let status = IoRegisterDeviceInterface(physical, &class, null(), &mut name);
        assert_eq!(status, STATUS_SUCCESS, "the interface is registered");
        IoSetDeviceInterfaceState(&name, true);
    }
    name
}
