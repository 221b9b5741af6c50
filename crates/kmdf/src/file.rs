//! Open files, and keeping one open while requests carry it.

use core::ffi::c_void;
use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};

use wdk_sys::{
    _WDF_FILEOBJECT_CLASS, _WDF_TRI_STATE, PWDFDEVICE_INIT, WDF_FILEOBJECT_CONFIG, WDFDEVICE,
    WDFFILEOBJECT, WDFFILEOBJECT__, WDFREQUEST,
};

use crate::event::RawEvent;
use crate::object::{self, size};
use crate::{Brand, DeviceEvents, Passive, Status, device, wdf};

/// Set in [`Context::holds`] once the close has arrived.
const CLOSING: usize = 1;
/// What each [`File`] adds to [`Context::holds`].
const HOLD: usize = 2;

/// A file object's context. It starts as zeros.
struct Context {
    holds: AtomicUsize,
    cleaned_up: AtomicBool,
    handle: AtomicPtr<WDFFILEOBJECT__>,
    /// The `FILE_OBJECT`, so that formatting a request need not ask for it.
    wdm: AtomicPtr<c_void>,
    /// Initialised by the close, before it sets [`CLOSING`].
    released: RawEvent,
}

/// A client's open file. IRQL <= `DISPATCH_LEVEL`.
///
/// The file's close waits, before it goes down the stack, until every `File` has been dropped. So
/// drop them once [`DeviceEvents::file_cleanup`] has been called.
pub struct File<'d>(NonNull<Context>, Brand<'d>);

// SAFETY: the context is made of atomics and an event.
unsafe impl Send for File<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for File<'_> {}

impl File<'_> {
    /// # Safety
    /// `handle` belongs to the device `'d`, and its close has not arrived.
    pub(crate) unsafe fn hold(handle: WDFFILEOBJECT) -> Self {
        // SAFETY: `configure` gave every file object of the device this context.
        let file = Self(unsafe { object::context(handle.cast()) }, PhantomData);
        let context = file.context();
        context.holds.fetch_add(HOLD, Ordering::Relaxed);
        // A filter sees no create, so the first request fills these in. Racers store equal values.
        if context.handle.load(Ordering::Acquire).is_null() {
            #[cfg(driver_model__driver_type = "KMDF")]
            {
                // SAFETY: the file object is alive.
                let wdm = unsafe { wdf!(WdfFileObjectWdmGetFileObject, handle) };
                context.wdm.store(wdm.cast(), Ordering::Relaxed);
            }
            context.handle.store(handle, Ordering::Release);
        }
        file
    }

    fn context(&self) -> &Context {
        // SAFETY: this hold keeps the close, and so the deletion, waiting.
        unsafe { self.0.as_ref() }
    }

    pub(crate) fn raw(&self) -> WDFFILEOBJECT {
        self.context().handle.load(Ordering::Relaxed)
    }

    #[cfg(driver_model__driver_type = "KMDF")]
    pub(crate) fn wdm(&self) -> wdk_sys::PFILE_OBJECT {
        self.context().wdm.load(Ordering::Relaxed).cast()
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
    fn clone(&self) -> Self {
        self.context().holds.fetch_add(HOLD, Ordering::Relaxed);
        Self(self.0, PhantomData)
    }
}

impl Drop for File<'_> {
    #[inline]
    fn drop(&mut self) {
        let released = &raw const self.context().released;
        if self.context().holds.fetch_sub(HOLD, Ordering::AcqRel) == HOLD | CLOSING {
            // SAFETY: `CLOSING` says that the event is initialised and that the close waits on it.
            unsafe { RawEvent::set(released) }
        }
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
        EvtFileClose: Some(evt_close),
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

/// The wait is here and not in cleanup, because some drivers give a file's requests back only when
/// they see its cleanup, which goes down after our callback.
unsafe extern "C" fn evt_close(handle: WDFFILEOBJECT) {
    if handle.is_null() {
        return;
    }
    // SAFETY: `configure` gave every file object this context.
    let context = unsafe { object::context::<Context>(handle.cast()) };
    // SAFETY: the file object is deleted after this callback.
    let context = unsafe { context.as_ref() };
    // SAFETY: nobody touches the event before `CLOSING` is set, and contexts do not move.
    unsafe { context.released.initialize() };
    if context.holds.fetch_or(CLOSING, Ordering::AcqRel) != 0 {
        // SAFETY: initialised above.
        unsafe { context.released.wait(Passive::assume()) }
    }
}
