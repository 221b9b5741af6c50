//! Reading into a delivered request's memory with a request of the driver's own.

use core::ffi::c_void;
use core::mem::ManuallyDrop;
use core::ptr::{NonNull, null_mut};

use wdk_sys::{WDFCONTEXT, WDFREQUEST};

use super::created::RequestContext;
use super::reuse::reuse;
use super::send::SealedOrigin;
use super::{
    Created, Delivered, Done, Formatted, Idle, Incoming, Request, ReuseError, ReuseFlags,
    ReuseParams, WDF_REQUEST_REUSE_PARAMS_INIT,
};
use crate::object::Handle;
use crate::queue::Read;
use crate::{IoTarget, Result, Status, wdf};

/// The origin of a created request that holds a delivered read, because it refers to its memory.
///
/// The reference outlasts the completion, and completing the read before it is gone is a bug check
/// (row c01). Only reuse drops it, so only reuse gives the read back.
pub struct Borrowing(Created);

impl Borrowing {
    /// Parts the two. The request must just have been reused.
    fn part(self) -> (Created, Delivered<Read>) {
        let this = ManuallyDrop::new(self);
        // SAFETY: `read_into` gave the read's ownership to this field.
        let lender = unsafe { Delivered::from_raw(this.0.context().lender) };
        (Created(this.0.0, this.0.1), lender)
    }
}

impl Drop for Borrowing {
    fn drop(&mut self) {
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        // SAFETY: the request is ours, and these parameters leave its IRP attached.
        if unsafe { reuse(self.handle(), params.raw()) }.is_ok() {
            // SAFETY: `read_into` gave the read's ownership to this field.
            drop(unsafe { Delivered::<Read>::from_raw(self.0.context().lender) });
        }
    }
}

impl SealedOrigin for Borrowing {
    fn handle(&self) -> WDFREQUEST {
        self.0.handle()
    }

    fn pack(&mut self, device: NonNull<c_void>) -> WDFCONTEXT {
        self.0.pack(device)
    }

    unsafe fn unpack(request: WDFREQUEST, context: WDFCONTEXT) -> (Self, NonNull<c_void>) {
        // SAFETY: the caller's conditions are the same.
        let (created, device) = unsafe { Created::unpack(request, context) };
        (Self(created), device)
    }

    fn created_context(&self) -> Option<NonNull<RequestContext>> {
        self.0.created_context()
    }

    fn finish(&mut self, result: Done) -> Done {
        self.0.finish(result)
    }
}

impl<'d> Request<'d, Created, Idle> {
    /// `WdfIoTargetFormatRequestForRead` on the memory of `read`, which travels with this request
    /// from here on. Its sender's cancel does not reach this request.
    pub fn read_into(
        mut self,
        target: IoTarget<'d>,
        read: Incoming<'d, Read>,
    ) -> Result<Request<'d, Borrowing, Formatted>, Request<'d, Borrowing, Done>> {
        let lender = read.into_raw();
        self.origin.context_mut().lender = lender;
        let mut this = Request::new(Borrowing(self.origin), Idle);
        let (request, mut memory) = (this.raw(), null_mut());
        // SAFETY: the read is ours.
        let status = Status(unsafe { wdf!(WdfRequestRetrieveOutputMemory, lender, &mut memory) });
        if !status.is_success() {
            return Err(this.abandon(status));
        }
        // SAFETY: the memory lives until the read is completed.
        let buffer = unsafe {
            wdf!(
                WdfMemoryGetBuffer,
                memory,
                &mut this.origin.0.context_mut().limit
            )
        };
        // A read with neither buffered nor direct I/O has memory, but no buffer that we may use.
        if buffer.is_null() {
            return Err(this.abandon(Status::INVALID_USER_BUFFER));
        }
        #[cfg(driver_model__driver_type = "KMDF")]
        this.origin.0.context_mut().known_irp.before_format(target);
        let (to, all, position) = (target.raw(), null_mut(), null_mut());
        // SAFETY: the request is ours and idle, and `Borrowing` keeps the read from completing.
        let status = Status(unsafe {
            wdf!(
                WdfIoTargetFormatRequestForRead,
                to,
                request,
                memory,
                all,
                position
            )
        });
        if !status.is_success() {
            return Err(this.abandon(status));
        }
        #[cfg(driver_model__driver_type = "KMDF")]
        {
            // SAFETY: a formatted request has an IRP.
            let irp = unsafe { super::irp::irp_of(request) };
            // SAFETY: nobody else touches the IRP of a request that is not in flight.
            super::irp::skip_copy_back(unsafe { &mut *irp });
        }
        Ok(this.into_state(Formatted(Handle::new(to))))
    }
}

/// The created request, and the read with the result of the trip.
type Parted<'d> = (
    Request<'d, Created, Idle>,
    Request<'d, Delivered<Read>, Done>,
);

impl<'d> Request<'d, Borrowing, Done> {
    /// `WdfRequestReuse`, which lets go of the memory. The read comes back with this request's
    /// result, ready for `complete_as_it_ended`.
    pub fn reuse(self, params: &ReuseParams) -> Result<Parted<'d>, ReuseError<Self>> {
        // SAFETY: the request is ours, and these parameters leave its IRP attached.
        if let Err(reason) = unsafe { reuse(self.raw(), params.raw()) } {
            return Err(ReuseError {
                reason,
                request: self,
            });
        }
        let (created, lender) = self.origin.part();
        Ok((
            Request::new(created, Idle),
            Request::new(lender, self.state),
        ))
    }
}
