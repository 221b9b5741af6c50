//! Setting the completion routine, and sending.

use core::ffi::c_void;
use core::mem::ManuallyDrop;
use core::ptr::{NonNull, null_mut};

use wdk_sys::_WDF_REQUEST_SEND_OPTIONS_FLAGS::{
    WDF_REQUEST_SEND_OPTION_SYNCHRONOUS, WDF_REQUEST_SEND_OPTION_TIMEOUT,
};
use wdk_sys::{
    PWDF_REQUEST_COMPLETION_PARAMS, WDF_REQUEST_SEND_OPTIONS, WDF_REQUEST_SEND_OPTIONS_FLAGS,
    WDFCONTEXT, WDFIOTARGET, WDFREQUEST,
};

use super::created::RequestContext;
use super::{Armed, Created, Done, Formatted, IrpOwner, Request};
use crate::device::{Context, Header};
use crate::object::size;
use crate::{Device, Millis, Passive, Result, Status, wdf};

/// [`Created`](super::Created), [`Delivered`](super::Delivered) or
/// [`Borrowing`](super::Borrowing).
#[expect(private_bounds, reason = "sealed")]
pub trait Origin: SealedOrigin {}

impl<O: SealedOrigin> Origin for O {}

/// How a request's ownership gets from the send to the completion routine.
pub(super) trait SealedOrigin: Sized {
    fn handle(&self) -> WDFREQUEST;

    /// The routine's context, from which [`SealedOrigin::unpack`] can get both `self` and `device`.
    fn pack(&mut self, device: NonNull<c_void>) -> WDFCONTEXT;

    /// # Safety
    /// `context` came from `pack` on this request, whose previous owner has been forgotten.
    unsafe fn unpack(request: WDFREQUEST, context: WDFCONTEXT) -> (Self, NonNull<c_void>);

    /// The context of a created request, which is also what `pack` returns for one.
    fn created_context(&self) -> Option<NonNull<RequestContext>>;

    /// Drops the file that the request carried, and checks the length that the target claims.
    fn finish(&mut self, result: Done) -> Done;
}

/// A completion routine for requests of origin `O`, on a device whose state is a `T`.
pub trait OnCompletion<'d, T, O> {
    /// IRQL <= `DISPATCH_LEVEL`, on any thread, and perhaps inside `send`.
    fn completed(state: &T, request: Request<'d, O, Done>);
}

unsafe extern "C" fn completion_routine<'d, H: OnCompletion<'d, T, O>, T, O: Origin>(
    request: WDFREQUEST,
    _: WDFIOTARGET,
    params: PWDF_REQUEST_COMPLETION_PARAMS,
    context: WDFCONTEXT,
) {
    // SAFETY: the parameters are valid for this call.
    let result = unsafe { (*params).IoStatus };
    let result = Done {
        // SAFETY: a completed request has a status in this union.
        status: Status(unsafe { result.__bindgen_anon_1.Status }),
        transferred: result.Information as usize,
    };
    // SAFETY: `set_completion_routine` packed the context, and `send` forgot the request.
    unsafe { hand_over::<H, T, O>(request, context, result) }
}

/// Gives a request that has ended to its routine. During device add there is no state yet, so a
/// created request waits and comes here again. If device add has failed, it is dropped.
///
/// # Safety
/// The caller gives up `request`, which was armed with this routine and `context`. The device's
/// state is not dropped during this call: its targets' deletion waits for their routines.
unsafe fn hand_over<'d, H: OnCompletion<'d, T, O>, T, O: Origin>(
    request: WDFREQUEST,
    context: WDFCONTEXT,
    result: Done,
) {
    // SAFETY: the caller's conditions are the same.
    let (mut origin, device) = unsafe { O::unpack(request, context) };
    let result = origin.finish(result);
    // SAFETY: the device is alive, and its context starts with the header.
    let header = unsafe { device.cast::<Header>().as_ref() };
    if !header.has_state()
        && let Some(own) = origin.created_context()
        // SAFETY: the request is ours, and is forgotten if it is taken.
        && unsafe { header.early.defer(own, result, hand_over::<H, T, O>) }
    {
        return core::mem::forget(origin);
    }
    // SAFETY: the caller vouches for the state.
    if let Some(state) = unsafe { Context::state(device.cast()) } {
        H::completed(state, Request::new(origin, result));
    }
}

impl<'d, O: Origin> Request<'d, O, Formatted> {
    /// `WdfRequestSetCompletionRoutine`. One setting serves one completion.
    #[inline(always)]
    pub fn set_completion_routine<H: OnCompletion<'d, T, O>, T>(
        mut self,
        device: Device<'d, T>,
    ) -> Request<'d, O, Armed> {
        let context = self.origin.pack(device.context().cast());
        let routine = Some(completion_routine::<H, T, O> as _);
        // SAFETY: the request is ours, and the routine expects this context.
        unsafe { wdf!(WdfRequestSetCompletionRoutine, self.raw(), routine, context) };
        let target = self.state.0;
        self.into_state(Armed(target))
    }
}

impl<'d, I: IrpOwner> Request<'d, Created<I>, Formatted> {
    /// Sends the request and blocks until it is done. When `timeout` passes, the request is
    /// cancelled and ends with [`Status::IO_TIMEOUT`]. `PASSIVE_LEVEL`.
    pub fn send_and_wait(
        mut self,
        timeout: Option<Millis>,
        passive: Passive<'_>,
    ) -> Request<'d, Created<I>, Done> {
        // SAFETY: the request is ours, and formatted for this target.
        let (status, transferred) =
            unsafe { send_and_wait(self.raw(), self.state.0.raw(), timeout, passive) };
        let done = self.origin.finish(Done {
            status,
            transferred,
        });
        self.into_state(done)
    }
}

impl<'d, O: Origin> Request<'d, O, Armed> {
    /// `WdfRequestSend`, to the target that the request was formatted for. Hold no lock.
    ///
    /// Either the routine gets the request, or it comes back here and no routine runs. When
    /// `timeout` passes, the request is cancelled and ends with [`Status::IO_TIMEOUT`].
    #[inline(always)]
    pub fn send(self, timeout: Option<Millis>) -> Result<(), Request<'d, O, Done>> {
        let mut timed;
        let options = match timeout {
            None => null_mut(),
            Some(timeout) => {
                timed = options(WDF_REQUEST_SEND_OPTION_TIMEOUT);
                timed.Timeout = timeout.relative();
                &raw mut timed
            }
        };
        let (request, target) = (self.raw(), self.state.0.raw());
        // From the call on, the routine may own the request on another CPU.
        let this = ManuallyDrop::new(self);
        // SAFETY: the request is formatted for this target, and has its routine.
        let Err(status) = (unsafe { send(request, target, options) }) else {
            return Ok(());
        };
        Err(ManuallyDrop::into_inner(this).abandon(status))
    }
}

/// `WDF_REQUEST_SEND_OPTIONS_INIT`
pub(super) fn options(flags: WDF_REQUEST_SEND_OPTIONS_FLAGS) -> WDF_REQUEST_SEND_OPTIONS {
    WDF_REQUEST_SEND_OPTIONS {
        Size: size::<WDF_REQUEST_SEND_OPTIONS>(),
        Flags: flags as u32,
        Timeout: 0,
    }
}

/// # Safety
/// The driver owns `request`, which is prepared as `options` require. It stays the driver's on
/// an error.
#[inline(always)]
pub(super) unsafe fn send(
    request: WDFREQUEST,
    target: WDFIOTARGET,
    options: *mut WDF_REQUEST_SEND_OPTIONS,
) -> Result<()> {
    // SAFETY: the caller vouches for the arguments.
    if unsafe { wdf!(WdfRequestSend, request, target, options) } != 0 {
        return Ok(());
    }
    // SAFETY: the request was not sent, so it is still ours.
    Err(Status(unsafe { wdf!(WdfRequestGetStatus, request) }))
}

/// Returns the status and the information that the request ended with.
///
/// # Safety
/// The driver owns `request`, which is formatted for `target`. It is the driver's again afterwards.
pub(crate) unsafe fn send_and_wait(
    request: WDFREQUEST,
    target: WDFIOTARGET,
    timeout: Option<Millis>,
    _: Passive<'_>,
) -> (Status, usize) {
    let mut options = options(WDF_REQUEST_SEND_OPTION_SYNCHRONOUS);
    if let Some(timeout) = timeout {
        options.Flags |= WDF_REQUEST_SEND_OPTION_TIMEOUT as u32;
        options.Timeout = timeout.relative();
    }
    // SAFETY: the caller vouches for the arguments, and this thread may block.
    if let Err(status) = unsafe { send(request, target, &mut options) } {
        return (status, 0);
    }
    // A successful send says only that the request went down, not how it ended.
    // SAFETY: the request is ours again.
    let status = Status(unsafe { wdf!(WdfRequestGetStatus, request) });
    // SAFETY: as above.
    (status, unsafe { wdf!(WdfRequestGetInformation, request) }
        as usize)
}
