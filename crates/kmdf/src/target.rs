//! Where requests are sent.

use wdk_sys::{_WDF_IO_TARGET_OPEN_TYPE, WDF_IO_TARGET_OPEN_PARAMS, WDFIOTARGET, WDFIOTARGET__};

use crate::object::{self, Handle, size};
use crate::text::unicode_string;
use crate::{Device, Passive, Result, Status, wdf};

/// A driver to send requests to: the one below ([`Device::io_target`]), or any other.
#[derive(Clone, Copy)]
pub struct IoTarget<'d> {
    pub(crate) handle: Handle<'d, WDFIOTARGET__>,
    /// Whether it has seen the creates of this device's files, as the driver below a filter has.
    /// Any other would take a file's context for its own.
    pub(crate) knows_our_files: bool,
}

impl<'d> IoTarget<'d> {
    /// Opens the device with this UTF-16 name or symbolic link, for reading and writing.
    ///
    /// Open a target before creating the requests for it. The framework deletes a device's
    /// children oldest first, and it is the target's deletion that cancels what is in flight.
    pub fn open<T>(device: Device<'d, T>, name: &[u16], _: Passive<'_>) -> Result<Self> {
        const GENERIC_READ_WRITE: u32 = 0xC000_0000;
        const FILE_NON_DIRECTORY_FILE: u32 = 0x40;
        const OPEN_EXISTING: u32 = if cfg!(driver_model__driver_type = "KMDF") {
            1
        } else {
            3
        };
        let mut parameters = WDF_IO_TARGET_OPEN_PARAMS {
            Size: size::<WDF_IO_TARGET_OPEN_PARAMS>(),
            Type: _WDF_IO_TARGET_OPEN_TYPE::WdfIoTargetOpenByName,
            TargetDeviceName: unicode_string(name)?,
            DesiredAccess: GENERIC_READ_WRITE,
            CreateDisposition: OPEN_EXISTING,
            CreateOptions: FILE_NON_DIRECTORY_FILE,
            ..Default::default()
        };
        let mut attributes = object::attributes(device.raw().cast());
        // SAFETY: the device is alive.
        let create = |out| unsafe { wdf!(WdfIoTargetCreate, device.raw(), &mut attributes, out) };
        let target = Self {
            handle: Handle::create(create)?,
            knows_our_files: false,
        };
        // SAFETY: the target is new, and the framework copies the name.
        let opened = Status(unsafe { wdf!(WdfIoTargetOpen, target.raw(), &mut parameters) }).ok();
        if opened.is_err() {
            // SAFETY: nobody else has the target.
            unsafe { wdf!(WdfObjectDelete, target.raw().cast()) };
        }
        opened.map(|()| target)
    }

    /// A target that the driver got or opened itself. Requests to it carry no file: for the one
    /// below a filter, use [`Device::io_target`].
    ///
    /// # Safety
    /// `target` is a child of the device `'d`, and only the device's removal deletes it. It is older
    /// than the requests that will be created for it.
    pub const unsafe fn from_raw(target: WDFIOTARGET) -> Self {
        Self {
            handle: Handle::new(target),
            knows_our_files: false,
        }
    }

    /// Whether a created request can carry a client's file to it. Only the driver below a KMDF
    /// filter has seen that file's create.
    pub const fn carries_files(self) -> bool {
        cfg!(driver_model__driver_type = "KMDF") && self.knows_our_files
    }

    /// The framework's handle, for calls that this crate does not wrap.
    pub fn raw(self) -> WDFIOTARGET {
        self.handle.raw()
    }
}

#[cfg(driver_model__driver_type = "KMDF")]
impl<T> Device<'_, T> {
    fn below(self) -> wdk_sys::PDEVICE_OBJECT {
        // SAFETY: the device is alive.
        unsafe { wdf!(WdfDeviceWdmGetAttachedDevice, self.raw()) }
    }

    /// The `FILE_DEVICE_...` type of the device below.
    pub fn type_below(self) -> u32 {
        // SAFETY: the device below lives while ours is attached, and its type never changes.
        unsafe { (*self.below()).DeviceType }
    }

    /// How the device below takes its buffers. `None` is "neither": the caller's own addresses.
    pub fn io_type_below(self) -> Option<crate::IoType> {
        // SAFETY: the device below lives while ours is attached.
        match unsafe { (*self.below()).Flags } {
            flags if flags & wdk_sys::DO_BUFFERED_IO != 0 => Some(crate::IoType::Buffered),
            flags if flags & wdk_sys::DO_DIRECT_IO != 0 => Some(crate::IoType::Direct),
            _ => None,
        }
    }
}
