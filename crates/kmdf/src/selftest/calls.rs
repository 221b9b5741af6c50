//! The raw calls on a request that is home, and the completion routine.

use core::ptr::{from_ref, null_mut};
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU32};

use readahead_protocol::selftest::IOCTL_INTERNAL_HOLD;
use wdk_sys::_WDF_IO_TARGET_SENT_IO_ACTION::WdfIoTargetLeaveSentIoPending;
use wdk_sys::_WDF_REQUEST_REUSE_FLAGS::WDF_REQUEST_REUSE_SET_NEW_IRP;
use wdk_sys::_WDF_REQUEST_SEND_OPTIONS_FLAGS::WDF_REQUEST_SEND_OPTION_TIMEOUT;
use wdk_sys::{
    NTSTATUS, PIRP, PWDF_REQUEST_COMPLETION_PARAMS, WDF_REQUEST_COMPLETION_PARAMS,
    WDF_REQUEST_REUSE_PARAMS, WDF_REQUEST_SEND_OPTIONS, WDF_REQUEST_SEND_OPTIONS_FLAGS, WDFCONTEXT,
    WDFIOTARGET, WDFMEMORY__, WDFREQUEST,
};

use crate::object::size;
use crate::request::{ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT};
use crate::{Millis, Result, Status, wdf};

pub(super) type SendFlags = WDF_REQUEST_SEND_OPTIONS_FLAGS;

/// Parameters that give the request a status.
pub(super) fn with_status(status: u32) -> WDF_REQUEST_REUSE_PARAMS {
    *WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status(status as NTSTATUS)).raw()
}

/// Parameters that replace the request's IRP, with none if `irp` is null.
pub(super) fn with_irp(status: u32, irp: PIRP) -> WDF_REQUEST_REUSE_PARAMS {
    WDF_REQUEST_REUSE_PARAMS {
        Flags: WDF_REQUEST_REUSE_SET_NEW_IRP as u32,
        NewIrp: irp,
        ..with_status(status)
    }
}

/// What a row and a request's completion routine share.
#[derive(Default)]
pub(super) struct Tracker {
    /// Sends whose routine has not finished.
    pub(super) away: AtomicU32,
    pub(super) calls: AtomicU32,
    pub(super) status: AtomicI32,
    /// Why a send was last refused, if one was.
    pub(super) refusal: AtomicI32,
    pub(super) memory: AtomicPtr<WDFMEMORY__>,
    /// What the routine is to do on its next call, and what came of its send.
    pub(super) resend: AtomicBool,
    pub(super) stop_first: AtomicBool,
    pub(super) resend_flags: AtomicI32,
    pub(super) resent: AtomicI32,
}

/// The calls that a row and the routine both make. Whoever holds one has the request at home.
#[derive(Clone, Copy)]
pub(super) struct Home<'b> {
    pub(super) handle: WDFREQUEST,
    pub(super) target: WDFIOTARGET,
    pub(super) tracker: &'b Tracker,
}

impl Home<'_> {
    /// The caller keeps any `NewIrp` alive for as long as the request.
    pub(super) fn reuse_with(self, mut params: WDF_REQUEST_REUSE_PARAMS) -> Status {
        // SAFETY: the request is home, and the framework checks the parameters.
        Status(unsafe { wdf!(WdfRequestReuse, self.handle, &mut params) })
    }

    pub(super) fn reuse(self) -> Result<Self> {
        self.reuse_with(with_status(0)).ok().map(|()| self)
    }

    pub(super) fn format_as(self, code: u32) -> Result<Self> {
        let (target, request) = (self.target, self.handle);
        let output = self.tracker.memory.load(SeqCst);
        // SAFETY: the request is home, and the memory outlives it.
        let status = unsafe {
            wdf!(
                WdfIoTargetFormatRequestForInternalIoctl,
                target,
                request,
                code,
                null_mut(),
                null_mut(),
                output,
                null_mut()
            )
        };
        Status(status).ok().map(|()| self)
    }

    pub(super) fn format(self) -> Result<Self> {
        self.format_as(IOCTL_INTERNAL_HOLD)
    }

    /// Only for a delivered request.
    pub(super) fn format_as_current(self) -> Self {
        // SAFETY: the request is home, and `Probe::deliver` left its IRP locations to spare.
        unsafe { wdf!(WdfRequestFormatRequestUsingCurrentType, self.handle) };
        self
    }

    /// Sets the routine and sends. Success stands for TRUE. A time-out is 10 ms.
    pub(super) fn send(self, flags: SendFlags) -> Status {
        let context = from_ref(self.tracker).cast_mut().cast();
        // SAFETY: a `Probe` keeps its tracker alive until the routine is done with it.
        unsafe {
            wdf!(
                WdfRequestSetCompletionRoutine,
                self.handle,
                Some(routine),
                context
            )
        };
        let timed = flags & WDF_REQUEST_SEND_OPTION_TIMEOUT != 0;
        let mut options = WDF_REQUEST_SEND_OPTIONS {
            Size: size::<WDF_REQUEST_SEND_OPTIONS>(),
            Flags: flags as u32,
            Timeout: if timed { Millis(10).relative() } else { 0 },
        };
        self.tracker.away.fetch_add(1, SeqCst);
        // SAFETY: the request is home, and rows format before they send.
        if unsafe { wdf!(WdfRequestSend, self.handle, self.target, &mut options) } != 0 {
            return Status::SUCCESS;
        }
        self.tracker.away.fetch_sub(1, SeqCst);
        let refusal = self.status().ok().err().unwrap_or(Status::UNSUCCESSFUL);
        self.tracker.refusal.store(refusal.0, SeqCst);
        refusal
    }

    /// Only for a request that has an IRP, like the next two.
    pub(super) fn status(self) -> Status {
        // SAFETY: the request is home.
        Status(unsafe { wdf!(WdfRequestGetStatus, self.handle) })
    }

    pub(super) fn information(self) -> u32 {
        // SAFETY: the request is home.
        unsafe { wdf!(WdfRequestGetInformation, self.handle) as u32 }
    }

    pub(super) fn irp(self) -> PIRP {
        // SAFETY: the request is home.
        unsafe { wdf!(WdfRequestWdmGetIrp, self.handle) }
    }

    /// The status and the Cancel flag in the request's IRP.
    pub(super) fn irp_state(self) -> Result<(Status, bool)> {
        // SAFETY: nobody else touches the IRP of a request that is home.
        let irp = unsafe { self.irp().as_ref() }.ok_or(Status::INVALID_DEVICE_STATE)?;
        // SAFETY: this member of the union is always the status.
        Ok((
            Status(unsafe { irp.IoStatus.__bindgen_anon_1.Status }),
            irp.Cancel != 0,
        ))
    }

    pub(super) fn completion_type(self) -> u32 {
        let mut params = WDF_REQUEST_COMPLETION_PARAMS {
            Size: size::<WDF_REQUEST_COMPLETION_PARAMS>(),
            ..Default::default()
        };
        // SAFETY: the request is home.
        unsafe { wdf!(WdfRequestGetCompletionParams, self.handle, &mut params) };
        params.Type as u32
    }

    /// Only for a delivered request.
    pub(super) fn is_cancelled(self) -> bool {
        // SAFETY: the request is the driver's, and not marked cancelable.
        unsafe { wdf!(WdfRequestIsCanceled, self.handle) != 0 }
    }
}

/// IRQL <= `DISPATCH_LEVEL`.
unsafe extern "C" fn routine(
    handle: WDFREQUEST,
    target: WDFIOTARGET,
    params: PWDF_REQUEST_COMPLETION_PARAMS,
    context: WDFCONTEXT,
) {
    // SAFETY: `send` passed the tracker, which lives until `away` is lowered below.
    let tracker = unsafe { &*context.cast::<Tracker>() };
    // SAFETY: the framework passes the routine its parameters.
    let ending = unsafe { (*params).IoStatus };
    // SAFETY: this member of the union is always the status.
    (tracker.status).store(unsafe { ending.__bindgen_anon_1.Status }, SeqCst);
    if tracker.stop_first.swap(false, SeqCst) {
        // SAFETY: this form of stop does not wait, and is allowed at DISPATCH_LEVEL.
        unsafe { wdf!(WdfIoTargetStop, target, WdfIoTargetLeaveSentIoPending) };
    }
    if tracker.resend.swap(false, SeqCst) {
        let home = Home {
            handle,
            target,
            tracker,
        };
        let resent = match home.reuse().and_then(Home::format) {
            Ok(home) => home.send(tracker.resend_flags.load(SeqCst)),
            Err(status) => status,
        };
        tracker.resent.store(resent.0, SeqCst);
    }
    tracker.calls.fetch_add(1, SeqCst);
    tracker.away.fetch_sub(1, SeqCst);
}
