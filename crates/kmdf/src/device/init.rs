//! Creating a device.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr::NonNull;

use wdk_sys::{_WDF_DEVICE_IO_TYPE, PWDFDEVICE_INIT};

use super::{Context, Device, DeviceEvents, events};
use crate::file::{self, Opens};
use crate::object::Handle;
use crate::{Passive, RegistryKey, Result, wdf};

/// How the buffers of reads and writes reach a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoType {
    /// Copied through system memory.
    Buffered,
    /// Locked, and described by an MDL.
    Direct,
}

/// A device that is about to be created, and whose state will be a `T`. `PASSIVE_LEVEL`.
pub struct DeviceInit<'d, T> {
    raw: PWDFDEVICE_INIT,
    created: &'d Cell<Option<NonNull<Context<T>>>>,
    is_filter: bool,
    watches_opens: bool,
    #[cfg(driver_model__driver_type = "KMDF")]
    accepts_flush: bool,
}

impl<'d, T: DeviceEvents<'d>> DeviceInit<'d, T> {
    pub(crate) fn new(
        raw: PWDFDEVICE_INIT,
        created: &'d Cell<Option<NonNull<Context<T>>>>,
    ) -> Self {
        Self {
            raw,
            created,
            is_filter: false,
            watches_opens: false,
            #[cfg(driver_model__driver_type = "KMDF")]
            accepts_flush: false,
        }
    }

    /// The framework's structure, for calls that this crate does not wrap. It is valid until
    /// [`DeviceInit::create`], which sets the Plug and Play callbacks and the file configuration.
    pub fn raw(&mut self) -> PWDFDEVICE_INIT {
        self.raw
    }

    /// `WdfFdoInitSetFilter`: requests of a kind that no queue receives go to the driver below,
    /// and that driver keeps the power policy. An open with no file object goes down untouched.
    pub fn set_filter(&mut self) {
        self.is_filter = true;
        // SAFETY: `raw` is valid until `create` consumes it.
        unsafe { wdf!(WdfFdoInitSetFilter, self.raw) }
    }

    /// Has a filter told of each open, by [`DeviceEvents::file_created`].
    pub fn watch_opens(&mut self) {
        self.watches_opens = true;
    }

    /// Has flushes go to [`DeviceEvents::flush`].
    #[cfg(driver_model__driver_type = "KMDF")]
    pub fn accept_flush(&mut self) {
        self.accepts_flush = true;
    }

    /// `WdfDeviceInitSetDeviceType`, with a `FILE_DEVICE_...` number. A filter takes the type of
    /// the device below instead.
    #[cfg(driver_model__driver_type = "KMDF")]
    pub fn set_device_type(&mut self, device_type: u32) {
        // SAFETY: `raw` is valid until `create` consumes it.
        unsafe { wdf!(WdfDeviceInitSetDeviceType, self.raw, device_type) }
    }

    /// `WdfDeviceInitSetIoType`. A filter takes the type of the device below instead.
    pub fn set_io_type(&mut self, io: IoType) {
        let io = match io {
            IoType::Buffered => _WDF_DEVICE_IO_TYPE::WdfDeviceIoBuffered,
            IoType::Direct => _WDF_DEVICE_IO_TYPE::WdfDeviceIoDirect,
        };
        // SAFETY: `raw` is valid until `create` consumes it.
        unsafe { wdf!(WdfDeviceInitSetIoType, self.raw, io) }
    }

    /// `WdfDeviceInitSetExclusive`: one handle at a time.
    #[cfg(driver_model__driver_type = "KMDF")]
    pub fn set_exclusive(&mut self) {
        // SAFETY: `raw` is valid until `create` consumes it.
        unsafe { wdf!(WdfDeviceInitSetExclusive, self.raw, 1) }
    }

    /// The `FILE_DEVICE_...` type of the device that this one will be attached to.
    #[cfg(driver_model__driver_type = "KMDF")]
    pub fn type_below(&self) -> u32 {
        use wdk_sys::ntddk::{IoGetAttachedDeviceReference, ObfDereferenceObject};

        // SAFETY: `raw` is valid until `create` consumes it.
        let physical = unsafe { wdf!(WdfFdoInitWdmGetPhysicalDevice, self.raw) };
        // SAFETY: the physical device lives throughout device add.
        let top = unsafe { IoGetAttachedDeviceReference(physical) };
        // SAFETY: we have a reference on it, and its type never changes.
        let device_type = unsafe { (*top).DeviceType };
        // SAFETY: this gives up that reference.
        unsafe { ObfDereferenceObject(top.cast()) };
        device_type
    }

    /// Opens the device's hardware key for reading.
    pub fn open_registry_key<'p>(&self, passive: Passive<'p>) -> Result<RegistryKey<'p>> {
        // SAFETY: `raw` is valid until `create` consumes it.
        unsafe { RegistryKey::of_device(self.raw, passive) }
    }

    /// `WdfDeviceCreate`, with the callbacks of [`DeviceEvents`].
    pub fn create(mut self) -> Result<Device<'d, T>> {
        self.register_callbacks()?;
        let mut attributes = Context::<T>::attributes();
        // SAFETY: `raw` is valid, and is not used again.
        let create = |out| unsafe { wdf!(WdfDeviceCreate, &mut self.raw, &mut attributes, out) };
        let handle = Handle::create(create)?.raw();
        // SAFETY: it was made with those attributes just now.
        let context = unsafe { Context::initialise(handle, self.is_filter) }?;
        self.created.set(Some(context));
        Ok(Device(context, PhantomData))
    }

    fn register_callbacks(&mut self) -> Result<()> {
        let opens = match (self.is_filter, self.watches_opens) {
            (false, _) => Opens::Answered,
            (true, false) => Opens::Forwarded,
            (true, true) => Opens::Watched,
        };
        // SAFETY: `raw` is valid, and `create` gives the device a `Context<T>`.
        unsafe { events::register::<T>(self.raw) };
        // SAFETY: as above.
        unsafe { file::configure::<T>(self.raw, opens) };
        #[cfg(driver_model__driver_type = "KMDF")]
        if self.is_filter {
            // SAFETY: `raw` is valid, and is a filter's.
            unsafe { super::preprocess::pass_opens_without_a_file(self.raw) }?;
        }
        #[cfg(driver_model__driver_type = "KMDF")]
        if self.accepts_flush {
            // SAFETY: `raw` is valid, and `create` gives the device a `Context<T>`.
            unsafe { super::preprocess::accept_flush::<T>(self.raw) }?;
        }
        Ok(())
    }
}
