//! Open files, and keeping one open while requests carry it.

use core::ffi::c_void;
use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};

use wdk_sys::{
    _WDF_FILEOBJECT_CLASS, _WDF_TRI_STATE, PWDFDEVICE_INIT, WDF_FILEOBJECT_CONFIG, WDFDEVICE,
    WDFFILEOBJECT, WDFFILEOBJECT__, WDFREQUEST,
};

use crate::object::{self, size};
use crate::{Brand, DeviceEvents, Passive, Status, device, wdf};

/// A file object's context. It starts as zeros.
struct Context {
    /// How many [`File`]s there are. Together they have one reference on `object`.
    holds: AtomicUsize,
    cleaned_up: AtomicBool,
    handle: AtomicPtr<WDFFILEOBJECT__>,
    /// The `FILE_OBJECT`; under UMDF, the handle again.
    object: AtomicPtr<c_void>,
}

/// A client's open file. IRQL <= `DISPATCH_LEVEL`.
///
/// The I/O manager sends the file's close only once every `File` has been dropped. So drop them
/// after [`DeviceEvents::file_cleanup`].
pub struct File<'d>(NonNull<Context>, Brand<'d>);

// SAFETY: the context is made of atomics.
unsafe impl Send for File<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for File<'_> {}

impl File<'_> {
    /// # Safety
    /// `handle` belongs to the device `'d`, and stays open during this call.
    pub(crate) unsafe fn hold(handle: WDFFILEOBJECT) -> Self {
        // SAFETY: `configure` gave every file object of the device this context.
        let file = Self(unsafe { object::context(handle.cast()) }, PhantomData);
        let context = file.context();
        // A filter sees no create, so the first request fills these in. Racers store equal values.
        if context.handle.load(Ordering::Acquire).is_null() {
            // SAFETY: the file is open.
            context
                .object
                .store(unsafe { object_of(handle) }, Ordering::Relaxed);
            context.handle.store(handle, Ordering::Release);
        }
        if context.holds.fetch_add(1, Ordering::Relaxed) == 0 {
            // SAFETY: the file is open.
            unsafe { reference(file.object()) };
        }
        file
    }

    fn context(&self) -> &Context {
        // SAFETY: this hold keeps the file object alive.
        unsafe { self.0.as_ref() }
    }

    pub(crate) fn raw(&self) -> WDFFILEOBJECT {
        self.context().handle.load(Ordering::Relaxed)
    }

    pub(crate) fn object(&self) -> *mut c_void {
        self.context().object.load(Ordering::Relaxed)
    }

    /// A number, never zero, that no other file has while this one is held.
    pub fn id(&self) -> usize {
        self.0.addr().get()
    }

    /// Whether its last handle has been closed. Requests can still arrive after that.
    pub fn is_cleaned_up(&self) -> bool {
        self.context().cleaned_up.load(Ordering::SeqCst)
    }
}

impl Clone for File<'_> {
    #[inline(always)]
    fn clone(&self) -> Self {
        self.context().holds.fetch_add(1, Ordering::Relaxed);
        Self(self.0, PhantomData)
    }
}

impl Drop for File<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.context().holds.fetch_sub(1, Ordering::AcqRel) == 1 {
            // SAFETY: the first hold took this reference, which keeps the context alive until now.
            unsafe { dereference(self.object()) }
        }
    }
}

#[cfg(driver_model__driver_type = "KMDF")]
use wdk_sys::ntddk::{
    // Deferred, or the close would run on top of whichever completion let go last.
    ObDereferenceObjectDeferDelete as dereference,
    ObfReferenceObject as reference,
};

#[cfg(driver_model__driver_type = "KMDF")]
unsafe fn object_of(handle: WDFFILEOBJECT) -> *mut c_void {
    // SAFETY: the caller says that the file is open.
    unsafe { wdf!(WdfFileObjectWdmGetFileObject, handle) }.cast()
}

#[cfg(driver_model__driver_type = "UMDF")]
unsafe fn object_of(handle: WDFFILEOBJECT) -> *mut c_void {
    handle.cast()
}

#[cfg(driver_model__driver_type = "UMDF")]
unsafe fn reference(object: *mut c_void) {
    // SAFETY: the caller says that the file is open.
    unsafe { wdf!(WdfObjectReferenceActual, object, null_mut(), 0, null_mut()) }
}

#[cfg(driver_model__driver_type = "UMDF")]
unsafe fn dereference(object: *mut c_void) {
    // SAFETY: the caller has this reference.
    unsafe {
        wdf!(
            WdfObjectDereferenceActual,
            object,
            null_mut(),
            0,
            null_mut()
        )
    }
}

/// Has the framework track the device's files.
///
/// # Safety
/// `init` is valid, and becomes a device whose state is a `T`.
#[inline(never)]
pub(crate) unsafe fn configure<'d, T: DeviceEvents<'d>>(init: PWDFDEVICE_INIT, is_filter: bool) {
    let mut config = WDF_FILEOBJECT_CONFIG {
        Size: size::<WDF_FILEOBJECT_CONFIG>(),
        // Without this callback, the framework forwards a filter's creates for it.
        EvtDeviceFileCreate: if is_filter {
            None
        } else {
            Some(evt_create::<T>)
        },
        EvtFileCleanup: Some(evt_cleanup::<T>),
        EvtFileClose: None,
        AutoForwardCleanupClose: _WDF_TRI_STATE::WdfUseDefault,
        // FsContext belongs to the driver below, and a driver above may send no file at all.
        FileObjectClass: _WDF_FILEOBJECT_CLASS::WdfFileObjectWdfCannotUseFsContexts
            | _WDF_FILEOBJECT_CLASS::WdfFileObjectCanBeOptional,
    };
    let mut attributes = object::attributes_with::<Context>(null_mut());
    // SAFETY: the caller vouches for `init`, and the framework copies both structures.
    unsafe {
        wdf!(
            WdfDeviceInitSetFileObjectConfig,
            init,
            &mut config,
            &mut attributes
        )
    }
}

unsafe extern "C" fn evt_create<'d, T: DeviceEvents<'d>>(
    device: WDFDEVICE,
    request: WDFREQUEST,
    _: WDFFILEOBJECT,
) {
    // SAFETY: a callback of a device whose state is a `T`.
    if let Some(state) = unsafe { device::Context::<T>::state_of_device(device) } {
        state.file_opened(Passive::assume());
    }
    // SAFETY: the request is ours to complete.
    unsafe { wdf!(WdfRequestComplete, request, Status::SUCCESS.0) }
}

unsafe extern "C" fn evt_cleanup<'d, T: DeviceEvents<'d>>(handle: WDFFILEOBJECT) {
    // Null for a file whose create the framework never saw.
    if handle.is_null() {
        return;
    }
    // SAFETY: cleanup comes before close.
    let file = unsafe { File::hold(handle) };
    file.context().cleaned_up.store(true, Ordering::SeqCst);
    // SAFETY: the file object is alive.
    let device = unsafe { wdf!(WdfFileObjectGetDevice, handle) };
    // SAFETY: a callback of a device whose state is a `T`.
    if let Some(state) = unsafe { device::Context::<T>::state_of_device(device) } {
        state.file_cleanup(&file, Passive::assume());
    }
}
