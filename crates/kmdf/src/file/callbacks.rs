//! A file's create, cleanup and close. `PASSIVE_LEVEL`.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::SeqCst;

use wdk_sys::{
    _WDF_FILEOBJECT_CLASS, _WDF_TRI_STATE, PWDFDEVICE_INIT, WDF_FILEOBJECT_CONFIG,
    WDF_OBJECT_ATTRIBUTES, WDFDEVICE, WDFFILEOBJECT, WDFREQUEST,
};

use super::{Context, File};
use crate::device::{notify, try_notify};
use crate::object::{self, size};
use crate::request::send_and_wait;
use crate::{DeviceEvents, Passive, Status, wdf};

/// What a device does with a create.
pub(crate) enum Opens {
    /// A function driver completes it.
    Answered,
    /// The framework sends it down.
    Forwarded,
    /// We send it down, and tell the driver if it succeeds.
    Watched,
}

/// Has the framework track the device's files.
///
/// # Safety
/// `init` is valid, and becomes a device whose state is a `T`.
pub(crate) unsafe fn configure<'d, T: DeviceEvents<'d>>(init: PWDFDEVICE_INIT, opens: Opens) {
    let mut config = WDF_FILEOBJECT_CONFIG {
        Size: size::<WDF_FILEOBJECT_CONFIG>(),
        EvtDeviceFileCreate: match opens {
            Opens::Answered => Some(evt_answer_create::<T>),
            Opens::Forwarded => None,
            Opens::Watched => Some(evt_watch_create::<T>),
        },
        EvtFileCleanup: Some(evt_cleanup::<T>),
        EvtFileClose: Some(evt_close),
        AutoForwardCleanupClose: _WDF_TRI_STATE::WdfUseDefault,
        // FsContext belongs to the driver below, and a driver above may send no file at all.
        FileObjectClass: _WDF_FILEOBJECT_CLASS::WdfFileObjectWdfCannotUseFsContexts
            | _WDF_FILEOBJECT_CLASS::WdfFileObjectCanBeOptional,
    };
    let mut attributes = WDF_OBJECT_ATTRIBUTES {
        #[cfg(driver_model__driver_type = "KMDF")]
        EvtCleanupCallback: Some(super::look_up::evt_deleted),
        ..object::attributes_with::<Context>(null_mut())
    };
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

unsafe extern "C" fn evt_answer_create<'d, T: DeviceEvents<'d>>(
    device: WDFDEVICE,
    request: WDFREQUEST,
    handle: WDFFILEOBJECT,
) {
    // SAFETY: the file lives at least until its create is completed.
    let file = unsafe { File::hold(handle) };
    // SAFETY: a callback of a device whose state is a `T`.
    let status = unsafe { try_notify::<T>(device, |state, p| state.try_open(file.as_ref(), p)) };
    if let Some(refused) = file.filter(|_| status != Status::SUCCESS.0) {
        refused.mark_cleaned_up();
    }
    // SAFETY: the request is ours to complete.
    unsafe { wdf!(WdfRequestComplete, request, status) }
}

unsafe extern "C" fn evt_watch_create<'d, T: DeviceEvents<'d>>(
    device: WDFDEVICE,
    request: WDFREQUEST,
    handle: WDFFILEOBJECT,
) {
    /// A success that opens nothing: the I/O manager starts again with another name.
    const REPARSE: Status = Status(0x104);

    // SAFETY: the request is ours, and its IRP was made for this stack.
    unsafe { wdf!(WdfRequestFormatRequestUsingCurrentType, request) };
    // SAFETY: the device is alive.
    let below = unsafe { wdf!(WdfDeviceGetIoTarget, device) };
    // SAFETY: the request is ours, and formatted.
    let (status, _) = unsafe { send_and_wait(request, below, None, Passive::assume()) };
    if status.is_success() && status != REPARSE {
        // SAFETY: the file lives at least until its create is completed.
        if let Some(file) = unsafe { File::hold(handle) } {
            // SAFETY: a callback of a device whose state is a `T`.
            unsafe { notify::<T>(device, |state, passive| state.file_created(&file, passive)) };
        }
    }
    // SAFETY: the request is ours again. This call leaves its information as it came back.
    unsafe { wdf!(WdfRequestComplete, request, status.0) }
}

unsafe extern "C" fn evt_cleanup<'d, T: DeviceEvents<'d>>(handle: WDFFILEOBJECT) {
    // SAFETY: cleanup comes before close. The handle is null if the framework never saw the create.
    let Some(file) = (unsafe { File::hold(handle) }) else {
        return;
    };
    file.mark_cleaned_up();
    // SAFETY: the file object is alive.
    let device = unsafe { wdf!(WdfFileObjectGetDevice, handle) };
    // SAFETY: a callback of a device whose state is a `T`.
    unsafe { notify::<T>(device, |state, passive| state.file_cleanup(&file, passive)) };
}

unsafe extern "C" fn evt_close(handle: WDFFILEOBJECT) {
    if handle.is_null() {
        return;
    }
    // SAFETY: `configure` gave the file this context.
    let context = unsafe { object::context::<Context>(handle.cast()) };
    // SAFETY: it lives until the file is destroyed.
    let context = unsafe { context.as_ref() };
    context.cleaned_up.store(true, SeqCst);
    context.closed.store(true, SeqCst);
}
