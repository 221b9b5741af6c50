//! Devices: creating one, its state, and its callbacks.

mod adopt;
mod context;
mod events;
mod init;
#[cfg(driver_model__driver_type = "KMDF")]
mod preprocess;

use core::ptr::{NonNull, null};

pub use adopt::Role;
pub(crate) use context::{Context, Header, Link};
pub use events::{DeviceEvents, PowerState, Resources};
pub(crate) use events::{notify, try_notify};
pub use init::{DeviceInit, IoType};
use wdk_sys::{
    DEVPROPKEY, GUID, NTSTATUS, WDF_DEVICE_PROPERTY_DATA, WDF_OBJECT_ATTRIBUTES, WDFDEVICE,
};

use crate::object::{self, Handle, size};
use crate::text::{byte_length, text_in, unicode_string};
use crate::{Brand, IoTarget, Passive, Result, Status, wdf};

/// A device whose state is a `T`: the parent of the driver's other objects.
pub struct Device<'d, T>(NonNull<Context<T>>, Brand<'d>);

// SAFETY: it gives access to the handle, and lets callbacks on any thread see a `&T`. Both
// ways of making one require `T: Sync`.
unsafe impl<T> Send for Device<'_, T> {}
// SAFETY: as for `Send`.
unsafe impl<T> Sync for Device<'_, T> {}

impl<T> Copy for Device<'_, T> {}
impl<T> Clone for Device<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'d, T> Device<'d, T> {
    /// # Safety
    /// `context` is a device's, and lives for `'d`.
    #[cfg(driver_model__driver_type = "KMDF")]
    pub(crate) unsafe fn from_context(context: NonNull<Context<T>>) -> Self {
        Self(context, core::marker::PhantomData)
    }

    pub(crate) fn context(self) -> NonNull<Context<T>> {
        self.0
    }

    pub(crate) fn header(self) -> &'d Header {
        // SAFETY: the context starts with its header, and lives for `'d`.
        unsafe { self.0.cast().as_ref() }
    }

    /// The framework's handle, for calls that this crate does not wrap.
    pub fn raw(self) -> WDFDEVICE {
        self.header().handle
    }

    /// Creates a child whose callbacks find the state with [`Context::state_of_child`].
    pub(crate) fn create_child<H>(
        self,
        create: impl FnOnce(&mut WDF_OBJECT_ATTRIBUTES, *mut *mut H) -> NTSTATUS,
    ) -> Result<Handle<'d, H>> {
        let mut attributes = object::attributes_with::<Link>(self.raw().cast());
        let child = Handle::create(|out| create(&mut attributes, out))?;
        // SAFETY: it was made with this context just now.
        let link = unsafe { object::context(child.raw().cast()) };
        let to_device = Link {
            device: self.0.cast(),
            is_manual_queue: false,
        };
        // SAFETY: nobody else has the child yet.
        unsafe { link.write(to_device) };
        Ok(child)
    }

    /// The next driver down the stack.
    pub fn io_target(self) -> IoTarget<'d> {
        // SAFETY: the device is alive. Every device that device add makes has such a target.
        let handle = Handle::new(unsafe { wdf!(WdfDeviceGetIoTarget, self.raw()) });
        IoTarget {
            handle,
            knows_our_files: self.header().is_filter,
        }
    }

    /// Registers a device interface, which is enabled while the device is started. `class` is the
    /// GUID's digits in the order in which they are written.
    pub fn create_interface(self, class: u128, _: Passive<'_>) -> Result<()> {
        let class = guid(class);
        // SAFETY: the device is alive, and the framework copies the GUID.
        Status(unsafe { wdf!(WdfDeviceCreateDeviceInterface, self.raw(), &class, null()) }).ok()
    }

    /// `WdfDeviceCreateSymbolicLink`, with a UTF-16 name such as `\DosDevices\COM7`. A device has
    /// at most one, and the framework deletes it with the device.
    pub fn create_symbolic_link(self, name: &[u16], _: Passive<'_>) -> Result<()> {
        let name = unicode_string(name)?;
        // SAFETY: the device is alive, and the framework copies the name.
        Status(unsafe { wdf!(WdfDeviceCreateSymbolicLink, self.raw(), &name) }).ok()
    }

    /// The instance ID in UTF-16, with no terminator. `buffer` needs room for one, so 201 units are
    /// always enough.
    pub fn instance_id<'b>(self, buffer: &'b mut [u16], _: Passive<'_>) -> Result<&'b [u16]> {
        /// `DEVPKEY_Device_InstanceId`
        static KEY: DEVPROPKEY = DEVPROPKEY {
            fmtid: guid(0x78c34fc8_104a_4aca_9ea4_524d52996e57),
            pid: 256,
        };
        let mut property = WDF_DEVICE_PROPERTY_DATA {
            Size: size::<WDF_DEVICE_PROPERTY_DATA>(),
            PropertyKey: &raw const KEY,
            ..Default::default()
        };
        let (room, mut length, mut kind) = (byte_length(buffer), 0, 0);
        // SAFETY: the device is alive, and the buffer has that much room.
        Status(unsafe {
            wdf!(
                WdfDeviceQueryPropertyEx,
                self.raw(),
                &mut property,
                room.into(),
                buffer.as_mut_ptr().cast(),
                &mut length,
                &mut kind
            )
        })
        .ok()?;
        Ok(text_in(buffer, length as usize))
    }
}

const fn guid(digits: u128) -> GUID {
    GUID {
        Data1: (digits >> 96) as u32,
        Data2: (digits >> 80) as u16,
        Data3: (digits >> 64) as u16,
        Data4: (digits as u64).to_be_bytes(),
    }
}
