//! What makes a device a COM port to the programs that look for one. KMDF only.

use wdk_sys::ntddk::{RtlDeleteRegistryValue, RtlWriteRegistryValue};
use wdk_sys::{DEVICE_REGISTRY_PROPERTY, REG_SZ, RTL_REGISTRY_DEVICEMAP};

use crate::text::{byte_length, text_in, widen};
use crate::{Device, Passive, Result, Status, wdf};

/// Room for a name and its terminator.
const ROOM: usize = 48;

/// A device's COM name: its symbolic link, and its entry under
/// `HKLM\HARDWARE\DEVICEMAP\SERIALCOMM`. `PASSIVE_LEVEL`.
pub struct SerialPortName {
    /// The entry's name, which is that of the physical device object. It is kept because a device
    /// that is being removed may no longer have one. Both fields end in a zero.
    device: [u16; ROOM],
    port: [u16; ROOM],
}

impl SerialPortName {
    /// Links `\DosDevices\` and `port`, such as `COM7` in UTF-16, to the device until its removal.
    /// A name that another device has is [`Status::OBJECT_NAME_COLLISION`].
    pub fn new<T>(device: Device<'_, T>, port: &[u16], passive: Passive<'_>) -> Result<Self> {
        let mut link = [0; ROOM];
        let directory = widen(r"\DosDevices\", &mut link)?.len();
        let (link, mut name) = (link.get_mut(..directory + port.len()), Self::EMPTY);
        let link = link.ok_or(Status::NAME_TOO_LONG)?;
        if port.is_empty() || port.iter().any(|unit| [0, b'\\'.into()].contains(unit)) {
            return Err(Status::INVALID_PARAMETER);
        }
        let places = link.iter_mut().skip(directory).zip(&mut name.port);
        for ((in_link, in_name), unit) in places.zip(port) {
            (*in_link, *in_name) = (*unit, *unit);
        }
        let room = byte_length(&name.device) - 2;
        // SAFETY: the device is alive, and the buffer has more room than that.
        Status(unsafe {
            wdf!(
                WdfDeviceQueryProperty,
                device.raw(),
                DEVICE_REGISTRY_PROPERTY::DevicePropertyPhysicalDeviceObjectName,
                room.into(),
                name.device.as_mut_ptr().cast(),
                &mut 0
            )
        })
        .ok()?;
        device.create_symbolic_link(link, passive)?;
        Ok(name)
    }

    const EMPTY: Self = Self {
        device: [0; ROOM],
        port: [0; ROOM],
    };

    /// Adds the entry, or writes it again. Call it when the device starts.
    pub fn publish(&self, _: Passive<'_>) -> Result<()> {
        let bytes = byte_length(text_in(&self.port, usize::MAX)) + 2;
        // SAFETY: the three strings are terminated, and are only read.
        Status(unsafe {
            RtlWriteRegistryValue(
                RTL_REGISTRY_DEVICEMAP,
                serialcomm().as_ptr(),
                self.device.as_ptr(),
                REG_SZ,
                self.port.as_ptr().cast_mut().cast(),
                bytes.into(),
            )
        })
        .ok()
    }

    /// Removes the entry, if it is there. Call it when the device is removed.
    pub fn withdraw(&self, _: Passive<'_>) {
        let (key, value) = (serialcomm(), self.device.as_ptr());
        // SAFETY: both strings are terminated.
        let _absent =
            unsafe { RtlDeleteRegistryValue(RTL_REGISTRY_DEVICEMAP, key.as_ptr(), value) };
    }
}

/// The name of the key, with its terminator.
fn serialcomm() -> [u16; 11] {
    b"SERIALCOMM\0".map(u16::from)
}
