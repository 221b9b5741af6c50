//! Devices: creating one, its state, and its Plug and Play and file callbacks.

use core::cell::{Cell, UnsafeCell};
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::{NonNull, null, null_mut};
use core::sync::atomic::{AtomicBool, Ordering};

use wdk_sys::{
    _WDF_DEVICE_IO_TYPE, GUID, NTSTATUS, PWDFDEVICE_INIT, WDF_OBJECT_ATTRIBUTES,
    WDF_PNPPOWER_EVENT_CALLBACKS, WDFDEVICE, WDFOBJECT,
};

use crate::object::{self, Handle, size};
use crate::{Brand, File, IoTarget, Passive, RegistryKey, Result, Status, file, wdf};

/// What happens to a device. Each callback runs at `PASSIVE_LEVEL`.
#[expect(unused_variables, reason = "the defaults do nothing")]
pub trait DeviceEvents<'d>: Send + Sync {
    /// `EvtDeviceSelfManagedIoInit` and `Restart`: the device has entered D0.
    fn started(&self, passive: Passive<'_>) {}

    /// `EvtDeviceSelfManagedIoSuspend`: the device is about to sleep, stop or be removed. It comes
    /// once after each [`DeviceEvents::started`].
    fn stopping(&self, passive: Passive<'_>) {}

    /// `EvtDeviceSelfManagedIoFlush`: the device is gone for good, though handles may be open.
    fn removed(&self, passive: Passive<'_>) {}

    /// `EvtDeviceFileCreate`, on a device that is not a filter. The open succeeds.
    fn file_opened(&self, passive: Passive<'_>) {}

    /// `EvtFileCleanup`: the last handle to `file` has been closed. When this returns, the
    /// framework cancels the file's requests that are waiting in queues.
    fn file_cleanup(&self, file: &File<'d>, passive: Passive<'_>) {}
}

/// How the buffers of reads and writes reach a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoType {
    /// Copied through system memory.
    Buffered,
    /// Locked, and described by an MDL.
    Direct,
}

/// A device's context. All zeros means that there is no state yet.
#[repr(C)]
pub(crate) struct Context<T> {
    state: UnsafeCell<MaybeUninit<T>>,
    ready: AtomicBool,
    is_filter: bool,
    handle: WDFDEVICE,
}

impl<T> Context<T> {
    /// # Safety
    /// `context` is alive and has no state yet.
    pub(crate) unsafe fn publish(context: NonNull<Self>, state: T) {
        // SAFETY: the caller says that it is alive.
        let context = unsafe { context.as_ref() };
        // SAFETY: nothing reads the state before `ready` is set.
        unsafe { context.state.get().write(MaybeUninit::new(state)) };
        context.ready.store(true, Ordering::Release);
    }

    /// The state, unless device add has yet to return it.
    ///
    /// # Safety
    /// The caller is a callback of the device or of one of its children, and `'a` ends with it.
    /// The framework waits for those callbacks before the device's cleanup drops the state.
    pub(crate) unsafe fn state<'a>(context: NonNull<Self>) -> Option<&'a T> {
        // SAFETY: the device outlives the caller.
        let context = unsafe { context.as_ref() };
        let ready = context.ready.load(Ordering::Acquire);
        // SAFETY: `ready` says that the state was written, and it outlives the caller.
        ready.then(|| unsafe { &*context.state.get().cast::<T>() })
    }

    /// [`Context::state`] of a device made by `DeviceInit<T>`, on the same conditions.
    pub(crate) unsafe fn state_of_device<'a>(device: WDFDEVICE) -> Option<&'a T> {
        // SAFETY: such a device has this context.
        let context = unsafe { object::context(device.cast()) };
        // SAFETY: the caller's conditions are the same.
        unsafe { Self::state(context) }
    }

    /// [`Context::state`] for a child made by [`Device::create_child`], on the same conditions.
    pub(crate) unsafe fn state_of_child<'a>(child: WDFOBJECT) -> Option<&'a T> {
        // SAFETY: such a child has this context.
        let link = unsafe { object::context::<NonNull<Self>>(child) };
        // SAFETY: the link was written before anything could trigger a callback.
        let context = unsafe { link.read() };
        // SAFETY: the caller's conditions are the same.
        unsafe { Self::state(context) }
    }
}

/// A device that is about to be created, and whose state will be a `T`. `PASSIVE_LEVEL`.
pub struct DeviceInit<'d, T> {
    raw: PWDFDEVICE_INIT,
    created: &'d Cell<Option<NonNull<Context<T>>>>,
    is_filter: bool,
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
        }
    }

    /// `WdfFdoInitSetFilter`: requests of a kind that no queue receives go to the driver below,
    /// and that driver keeps the power policy.
    pub fn set_filter(&mut self) {
        self.is_filter = true;
        // SAFETY: `raw` is valid until `create` consumes it.
        unsafe { wdf!(WdfFdoInitSetFilter, self.raw) }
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

    /// Opens the device's hardware key for reading.
    pub fn open_registry_key<'p>(&self, passive: Passive<'p>) -> Result<RegistryKey<'p>> {
        // SAFETY: `raw` is valid until `create` consumes it.
        unsafe { RegistryKey::of_device(self.raw, passive) }
    }

    /// `WdfDeviceCreate`, with the callbacks of [`DeviceEvents`].
    #[inline(never)]
    pub fn create(mut self) -> Result<Device<'d, T>> {
        self.set_pnp_callbacks();
        // SAFETY: `raw` is valid, and the device gets a `Context<T>` below.
        unsafe { file::configure::<T>(self.raw, self.is_filter) };
        let mut attributes = WDF_OBJECT_ATTRIBUTES {
            EvtCleanupCallback: Some(evt_cleanup::<T>),
            ..object::attributes_with::<Context<T>>(null_mut())
        };
        // SAFETY: `raw` is valid, and is not used again.
        let create = |out| unsafe { wdf!(WdfDeviceCreate, &mut self.raw, &mut attributes, out) };
        let handle = Handle::create(create)?.raw();
        // SAFETY: it was made with this context just now.
        let mut context = unsafe { object::context::<Context<T>>(handle.cast()) };
        // SAFETY: zeros are a valid `Context`, and no callback can run yet.
        let fields = unsafe { context.as_mut() };
        (fields.handle, fields.is_filter) = (handle, self.is_filter);
        self.created.set(Some(context));
        Ok(Device(context, PhantomData))
    }

    #[inline(never)]
    fn set_pnp_callbacks(&mut self) {
        let mut callbacks = WDF_PNPPOWER_EVENT_CALLBACKS {
            Size: size::<WDF_PNPPOWER_EVENT_CALLBACKS>(),
            EvtDeviceSelfManagedIoInit: Some(evt_started::<T>),
            EvtDeviceSelfManagedIoRestart: Some(evt_started::<T>),
            EvtDeviceSelfManagedIoSuspend: Some(evt_stopping::<T>),
            EvtDeviceSelfManagedIoFlush: Some(evt_removed::<T>),
            ..Default::default()
        };
        // SAFETY: `raw` is valid, and the framework copies the structure.
        unsafe {
            wdf!(
                WdfDeviceInitSetPnpPowerEventCallbacks,
                self.raw,
                &mut callbacks
            )
        }
    }
}

unsafe extern "C" fn evt_started<'d, T: DeviceEvents<'d>>(device: WDFDEVICE) -> NTSTATUS {
    // SAFETY: a callback of a device made by `DeviceInit<T>`.
    if let Some(state) = unsafe { Context::<T>::state_of_device(device) } {
        state.started(Passive::assume());
    }
    Status::SUCCESS.0
}

unsafe extern "C" fn evt_stopping<'d, T: DeviceEvents<'d>>(device: WDFDEVICE) -> NTSTATUS {
    // SAFETY: a callback of a device made by `DeviceInit<T>`.
    if let Some(state) = unsafe { Context::<T>::state_of_device(device) } {
        state.stopping(Passive::assume());
    }
    Status::SUCCESS.0
}

unsafe extern "C" fn evt_removed<'d, T: DeviceEvents<'d>>(device: WDFDEVICE) {
    // SAFETY: a callback of a device made by `DeviceInit<T>`.
    if let Some(state) = unsafe { Context::<T>::state_of_device(device) } {
        state.removed(Passive::assume());
    }
}

/// The children have been cleaned up, so none calls back, but not destroyed, so the handles in
/// the state are still valid while it is dropped.
unsafe extern "C" fn evt_cleanup<T>(device: WDFOBJECT) {
    // SAFETY: a callback of a device made by `DeviceInit<T>`.
    let context = unsafe { object::context::<Context<T>>(device) };
    // SAFETY: the context lives until the device is destroyed.
    let context = unsafe { context.as_ref() };
    if context.ready.swap(false, Ordering::Acquire) {
        // SAFETY: the state was written, and the last callback that could see it has returned.
        unsafe { context.state.get().cast::<T>().drop_in_place() }
    }
}

/// A device whose state is a `T`: the parent of the driver's other objects.
pub struct Device<'d, T>(NonNull<Context<T>>, Brand<'d>);

// SAFETY: it gives access to the handle, and lets callbacks on any thread see a `&T`. Only
// `DeviceInit` makes one, and that requires `T: Sync`.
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
    pub(crate) fn context(self) -> NonNull<Context<T>> {
        self.0
    }

    /// The framework's handle, for calls that this crate does not wrap.
    pub fn raw(self) -> WDFDEVICE {
        // SAFETY: the context lives for `'d`, and its handle never changes.
        unsafe { self.0.as_ref() }.handle
    }

    /// Creates a child whose callbacks find the state with [`Context::state_of_child`].
    pub(crate) fn create_child<H>(
        self,
        create: impl FnOnce(&mut WDF_OBJECT_ATTRIBUTES, *mut *mut H) -> NTSTATUS,
    ) -> Result<Handle<'d, H>> {
        let mut attributes = object::attributes_with::<NonNull<Context<T>>>(self.raw().cast());
        let child = Handle::create(|out| create(&mut attributes, out))?;
        // SAFETY: it was made with this context just now.
        let link = unsafe { object::context(child.raw().cast()) };
        // SAFETY: nobody else has the child yet.
        unsafe { link.write(self.0) };
        Ok(child)
    }

    /// The next driver down the stack.
    pub fn io_target(self) -> IoTarget<'d> {
        // SAFETY: the device is alive. Every device that device add makes has such a target.
        let handle = Handle::new(unsafe { wdf!(WdfDeviceGetIoTarget, self.raw()) });
        // SAFETY: the context lives for `'d`, and this field never changes.
        let knows_our_files = unsafe { self.0.as_ref() }.is_filter;
        IoTarget {
            handle,
            knows_our_files,
        }
    }

    /// Registers a device interface, which is enabled while the device is started. `class` is the
    /// GUID's digits in the order in which they are written.
    pub fn create_interface(self, class: u128, _: Passive<'_>) -> Result<()> {
        let class = GUID {
            Data1: (class >> 96) as u32,
            Data2: (class >> 80) as u16,
            Data3: (class >> 64) as u16,
            Data4: (class as u64).to_be_bytes(),
        };
        // SAFETY: the device is alive, and the framework copies the GUID.
        Status(unsafe { wdf!(WdfDeviceCreateDeviceInterface, self.raw(), &class, null()) }).ok()
    }
}
