//! Requests that a queue delivered.

use core::ffi::c_void;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{NonNull, null_mut};

use wdk_sys::_WDF_REQUEST_SEND_OPTIONS_FLAGS::WDF_REQUEST_SEND_OPTION_SEND_AND_FORGET;
use wdk_sys::{WDFCONTEXT, WDFREQUEST, WDFREQUEST__};

use super::created::RequestContext;
use super::send::{SealedOrigin, options, send, send_and_wait};
use super::{Done, Formatted, Idle, Request};
use crate::object::Handle;
use crate::queue::Write;
use crate::{File, IoTarget, Passive, Status, wdf};

/// The origin of a request of kind `K` from above. It is completed exactly once: completing
/// consumes it, and dropping it fails it with [`Status::UNSUCCESSFUL`]. Completing it with
/// [`Status::PENDING`] fails it with [`Status::DRIVER_INTERNAL_ERROR`].
pub struct Delivered<K>(NonNull<WDFREQUEST__>, PhantomData<K>);

// SAFETY: a request may be completed from any thread.
unsafe impl<K> Send for Delivered<K> {}

/// The state of a delivered request that has not been sent anywhere.
pub struct Arrived;

/// A request as a queue hands it over.
pub type Incoming<'d, K> = Request<'d, Delivered<K>, Arrived>;

impl<K> Delivered<K> {
    /// # Safety
    /// The driver owns `raw`, which a queue delivered and is of kind `K`.
    pub(super) const unsafe fn from_raw(raw: WDFREQUEST) -> Self {
        // SAFETY: a handle is not null.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }

    pub(super) fn into_raw(self) -> WDFREQUEST {
        ManuallyDrop::new(self).handle()
    }

    /// # Safety
    /// If the request has output, its first `information` bytes have been written.
    #[inline(always)]
    pub(super) unsafe fn complete(self, status: Status, information: usize) {
        let (request, information) = (self.into_raw(), information as _);
        // SAFETY: the request is ours, is consumed here, and has lent no memory.
        unsafe {
            wdf!(
                WdfRequestCompleteWithInformation,
                request,
                status.as_final().0,
                information
            )
        }
    }
}

impl<K> Drop for Delivered<K> {
    fn drop(&mut self) {
        // SAFETY: no bytes are returned, and `self` is not used again.
        unsafe { Self(self.0, PhantomData).complete(Status::UNSUCCESSFUL, 0) }
    }
}

impl<K> SealedOrigin for Delivered<K> {
    fn handle(&self) -> WDFREQUEST {
        self.0.as_ptr()
    }

    fn pack(&mut self, device: NonNull<c_void>) -> WDFCONTEXT {
        device.as_ptr()
    }

    unsafe fn unpack(request: WDFREQUEST, context: WDFCONTEXT) -> (Self, NonNull<c_void>) {
        // SAFETY: `pack` made it from a `NonNull`.
        let device = unsafe { NonNull::new_unchecked(context) };
        // SAFETY: the caller says that the request is ours again.
        (unsafe { Self::from_raw(request) }, device)
    }

    fn created_context(&self) -> Option<NonNull<RequestContext>> {
        None
    }

    fn finish(&mut self, result: Done) -> Done {
        result
    }
}

impl<'d, K, S> Request<'d, Delivered<K>, S> {
    /// Completes the request with no bytes. Its sender's code may run inside this call, so hold
    /// no lock.
    pub fn complete(self, status: Status) {
        // SAFETY: no bytes are returned.
        unsafe { self.origin.complete(status, 0) }
    }

    /// The file that the request was sent on. A driver above may send none.
    pub fn file(&self) -> Option<File<'d>> {
        // SAFETY: the request is ours.
        let find = || unsafe { wdf!(WdfRequestGetFileObject, self.raw()) };
        #[cfg(driver_model__driver_type = "KMDF")]
        {
            // SAFETY: the request is ours, and a delivered one always has its IRP.
            let irp = unsafe { super::irp::irp_of(self.raw()) };
            // SAFETY: the IRP is ours, and came from above.
            let object = unsafe { crate::wdm::own_location(irp) }.FileObject;
            // SAFETY: the request is of this device.
            unsafe { File::look_up(object.cast(), find) }
        }
        #[cfg(driver_model__driver_type = "UMDF")]
        // SAFETY: a file is not closed while one of its requests is outstanding.
        unsafe {
            File::hold(find())
        }
    }

    /// A request to a control device has no stack location below its own.
    #[cfg(driver_model__driver_type = "KMDF")]
    fn can_go_down(&self) -> bool {
        // SAFETY: the request is ours, and a delivered one always has its IRP.
        let irp = unsafe { super::irp::irp_of(self.raw()) };
        // SAFETY: the IRP lives until we complete it.
        let location = unsafe { (*irp).CurrentLocation };
        location > 1
    }

    #[cfg(driver_model__driver_type = "UMDF")]
    fn can_go_down(&self) -> bool {
        true
    }

    fn forward_as_it_is(self, target: IoTarget<'d>) -> Request<'d, Delivered<K>, Formatted> {
        // SAFETY: the request is ours and not in flight, and its IRP was made for this stack.
        unsafe { wdf!(WdfRequestFormatRequestUsingCurrentType, self.raw()) };
        self.into_state(Formatted(Handle::new(target.raw())))
    }

    /// `WdfRequestReuse`, unless the request's sender has cancelled it.
    ///
    /// The framework clears the IRP's cancel flag, and that cancel would never come again (row
    /// a44). `IoCancelIrp` sets the flag under the cancel spin lock, so holding that lock across
    /// the check and the reuse leaves it no gap to fall into. A send that timed out has set the
    /// same flag, and counts as cancelled.
    #[cfg(driver_model__driver_type = "KMDF")]
    pub fn reuse(self, params: &super::ReuseParams) -> super::Reused<'d, Delivered<K>> {
        use wdk_sys::ntddk::{IoAcquireCancelSpinLock, IoReleaseCancelSpinLock};

        // SAFETY: the request is ours, and a delivered one always has its IRP.
        let irp = unsafe { super::irp::irp_of(self.raw()) };
        let mut irql = 0;
        // SAFETY: the IRQL is at most DISPATCH_LEVEL, and no callback runs with this lock held.
        unsafe { IoAcquireCancelSpinLock(&mut irql) };
        // SAFETY: the IRP lives until we complete it, and the lock guards this flag.
        let reused = if unsafe { (*irp).Cancel } != 0 {
            Err(super::ReuseRefusal::Cancelled)
        } else {
            // SAFETY: the request is ours, and these parameters leave its IRP attached.
            unsafe { super::reuse::reuse(self.raw(), params.raw()) }
        };
        // SAFETY: acquired above, at that IRQL.
        unsafe { IoReleaseCancelSpinLock(irql) };
        match reused {
            Ok(()) => Ok(self.into_state(Idle)),
            Err(reason) => Err(super::ReuseError {
                reason,
                request: self.abandon(reason.into()),
            }),
        }
    }
}

impl<'d, K> Incoming<'d, K> {
    /// Takes over a request that one of the driver's own queues has delivered.
    ///
    /// # Safety
    /// The driver owns `raw`, which a queue of the device `'d` delivered and is of kind `K`. It has
    /// not been formatted or marked cancelable, and the caller does not use the handle again.
    pub const unsafe fn from_raw(raw: WDFREQUEST) -> Self {
        // SAFETY: the caller's conditions are the same.
        Self::new(unsafe { Delivered::from_raw(raw) }, Arrived)
    }

    /// Gives up the request, which the caller must now complete through its handle.
    pub fn into_raw(self) -> WDFREQUEST {
        self.origin.into_raw()
    }

    /// Hands the request to the driver below for good, unchanged and with its cancellation. It may
    /// be completed inside this call, so hold no lock.
    pub fn pass_down<T>(self, device: crate::Device<'d, T>) {
        let mut options = options(WDF_REQUEST_SEND_OPTION_SEND_AND_FORGET);
        let request = self.into_raw();
        // SAFETY: the request is ours and unformatted, and its IRP was made for this stack.
        if let Err(status) = unsafe { send(request, device.io_target().raw(), &mut options) } {
            // SAFETY: a request that was refused is still ours.
            unsafe { Self::from_raw(request) }.complete(status);
        }
    }

    /// `WdfRequestFormatRequestUsingCurrentType`, for the driver below.
    pub fn format<T>(self, device: crate::Device<'d, T>) -> Request<'d, Delivered<K>, Formatted> {
        self.forward_as_it_is(device.io_target())
    }
}

impl<'d, K> Request<'d, Delivered<K>, Idle> {
    /// `WdfRequestFormatRequestUsingCurrentType`, for the driver below.
    pub fn format<T>(self, device: crate::Device<'d, T>) -> Request<'d, Delivered<K>, Formatted> {
        self.forward_as_it_is(device.io_target())
    }
}

impl<'d, K> Request<'d, Delivered<K>, Formatted> {
    /// Sends the request and blocks until it is done. `PASSIVE_LEVEL`.
    pub fn send_and_wait(self, passive: Passive<'_>) -> Request<'d, Delivered<K>, Done> {
        // SAFETY: the request is ours, and formatted for this target.
        let (status, transferred) =
            unsafe { send_and_wait(self.raw(), self.state.0.raw(), None, passive) };
        self.into_state(Done {
            status,
            transferred,
        })
    }
}

impl<'d, K> Request<'d, Delivered<K>, Done> {
    /// Forgets how the trip ended, so that the request can wait in a queue, be sent again or be
    /// answered afresh. A cancel by its sender is kept.
    pub fn into_incoming(self) -> Incoming<'d, K> {
        // SAFETY: the request is ours.
        unsafe { wdf!(WdfRequestSetInformation, self.raw(), 0) };
        // One that was armed and never went still has its routine, which `send_and_wait` would call.
        // SAFETY: the request is ours.
        unsafe { wdf!(WdfRequestSetCompletionRoutine, self.raw(), None, null_mut()) };
        // The framework remembers that the request was formatted, so `pass_down` would send the next
        // stack location as it is, and completion has wiped that.
        if self.can_go_down() {
            // SAFETY: the request is ours and not in flight, and has a next stack location.
            unsafe { wdf!(WdfRequestFormatRequestUsingCurrentType, self.raw()) };
        }
        self.into_state(Arrived)
    }

    /// Completes the request with the status and length that it came back with, but with no more
    /// than it asked for. Hold no lock.
    pub fn complete_as_it_ended(self) {
        let transferred = self.state.transferred.min(self.limit());
        // SAFETY: they are within the buffer, and the driver below says that it wrote them.
        unsafe { self.origin.complete(self.state.status, transferred) }
    }
}

impl<S> Request<'_, Delivered<Write>, S> {
    /// Completes a write of which `written` bytes were taken, at most its length. Hold no lock.
    pub fn complete_write(self, status: Status, written: usize) {
        let written = written.min(self.limit());
        // SAFETY: a write has no output.
        unsafe { self.origin.complete(status, written) }
    }
}
