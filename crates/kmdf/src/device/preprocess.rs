//! IRPs that are taken before the framework sees them. KMDF only.

use wdk_sys::ntddk::{IofCallDriver, KeGetCurrentIrql};
use wdk_sys::{
    IRP_MJ_CLEANUP, IRP_MJ_CLOSE, IRP_MJ_CREATE, IRP_MJ_FLUSH_BUFFERS, NTSTATUS, PASSIVE_LEVEL,
    PIRP, PWDFDEVICE_INIT, WDFDEVICE,
};

use super::{Context, DeviceEvents};
use crate::{Passive, Result, Status, object, wdf, wdm};

type Callback = unsafe extern "C" fn(WDFDEVICE, PIRP) -> NTSTATUS;

/// # Safety
/// `init` is valid, and `callback` suits the device that it becomes.
unsafe fn assign(init: PWDFDEVICE_INIT, major: u32, callback: Callback) -> Result<()> {
    let every_minor = core::ptr::null_mut();
    // SAFETY: the caller vouches for both.
    Status(unsafe {
        wdf!(
            WdfDeviceInitAssignWdmIrpPreprocessCallback,
            init,
            Some(callback),
            major as u8,
            every_minor,
            0
        )
    })
    .ok()
}

/// serenum opens a port with no file object. On a device that is not exclusive the framework
/// would fail that create, whatever `WdfFileObjectCanBeOptional` says.
///
/// # Safety
/// `init` is valid, and becomes a filter.
pub(super) unsafe fn pass_opens_without_a_file(init: PWDFDEVICE_INIT) -> Result<()> {
    for major in [IRP_MJ_CREATE, IRP_MJ_CLEANUP, IRP_MJ_CLOSE] {
        // SAFETY: the caller vouches for `init`, and the callback suits any filter.
        unsafe { assign(init, major, evt_open_or_close) }?;
    }
    Ok(())
}

unsafe extern "C" fn evt_open_or_close(device: WDFDEVICE, irp: PIRP) -> NTSTATUS {
    // SAFETY: the IRP is ours until it is passed on.
    let has_file = !unsafe { wdm::own_location(irp) }.FileObject.is_null();
    // SAFETY: both calls below pass it on.
    unsafe { wdm::skip_location(irp) };
    if has_file {
        // SAFETY: this is the preprocess callback, and the location is set up.
        return unsafe { wdf!(WdfDeviceWdmDispatchPreprocessedIrp, device, irp) };
    }
    // SAFETY: the device is alive.
    let below = unsafe { wdf!(WdfDeviceWdmGetAttachedDevice, device) };
    // SAFETY: a filter is attached to a device, and the location is set up.
    unsafe { IofCallDriver(below, irp) }
}

/// The framework has no request type for a flush, and fails it in a function driver.
///
/// # Safety
/// `init` is valid, and becomes a device whose state is a `T`.
pub(super) unsafe fn accept_flush<'d, T: DeviceEvents<'d>>(init: PWDFDEVICE_INIT) -> Result<()> {
    // SAFETY: the caller's conditions are the same.
    unsafe { assign(init, IRP_MJ_FLUSH_BUFFERS, evt_flush::<T>) }
}

unsafe extern "C" fn evt_flush<'d, T: DeviceEvents<'d>>(device: WDFDEVICE, irp: PIRP) -> NTSTATUS {
    // SAFETY: `accept_flush` set this callback on a device that has this context.
    let context = unsafe { object::context::<Context<T>>(device.cast()) };
    // SAFETY: the framework keeps the device while it dispatches to it.
    let inside = unsafe { context.as_ref() }.header.rundown.enter();
    // SAFETY: the state is used only inside the rundown.
    let state = inside
        .as_ref()
        .and_then(|_| unsafe { Context::state(context) });
    // SAFETY: it may be called at any IRQL.
    let may_block = u32::from(unsafe { KeGetCurrentIrql() }) == PASSIVE_LEVEL;
    let status = match state {
        Some(state) if may_block => state.flush(Passive::assume()),
        _ => Status::INVALID_DEVICE_STATE,
    };
    drop(inside);
    // SAFETY: the IRP is ours.
    unsafe { wdm::complete(irp, status) }
}
