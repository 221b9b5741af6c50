//! Queues, which deliver requests from above. Each holds one [`Kind`] of request.
//!
//! None is power-managed: above the driver that owns the power policy, a request held for D0
//! would never wake the device.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicBool, Ordering};

#[cfg(driver_model__driver_type = "KMDF")]
use wdk_sys::IO_STACK_LOCATION;
use wdk_sys::{
    _WDF_IO_QUEUE_DISPATCH_TYPE, _WDF_REQUEST_TYPE, _WDF_TRI_STATE, NTSTATUS, WDF_IO_QUEUE_CONFIG,
    WDF_IO_QUEUE_DISPATCH_TYPE, WDF_REQUEST_TYPE, WDFQUEUE, WDFQUEUE__, WDFREQUEST,
};

use crate::device::Context;
use crate::object::{Handle, size};
use crate::request::{ControlCode, Incoming};
use crate::{Device, File, Passive, Result, Status, wdf};

/// `IRP_MJ_READ`. Its handler is told the length.
pub struct Read;
/// `IRP_MJ_WRITE`. Its handler is told the length.
pub struct Write;
/// `IRP_MJ_DEVICE_CONTROL`. Its handler is told the control code.
pub struct Control;

/// [`Read`], [`Write`] or [`Control`].
#[expect(private_bounds, reason = "sealed")]
pub trait Kind: Route + Sized {
    /// What a handler is told along with the request.
    type Detail;
}

trait Route {
    const TYPE: WDF_REQUEST_TYPE;

    fn set_handler<'d, H: Handler<'d, T, Self>, T>(config: &mut WDF_IO_QUEUE_CONFIG)
    where
        Self: Kind;

    #[cfg(driver_model__driver_type = "KMDF")]
    fn detail(location: &IO_STACK_LOCATION) -> <Self as Kind>::Detail
    where
        Self: Kind;
}

/// A request's type is numbered as its IRP's major function.
#[cfg(driver_model__driver_type = "KMDF")]
pub(crate) const fn major_function<K: Kind>() -> u8 {
    K::TYPE as u8
}

/// What the stack location of an IRP of kind `K` asks for.
#[cfg(driver_model__driver_type = "KMDF")]
#[inline(always)]
pub(crate) fn detail<K: Kind>(location: &IO_STACK_LOCATION) -> K::Detail {
    K::detail(location)
}

/// Receives requests of kind `K` for a device whose state is a `T`.
pub trait Handler<'d, T, K: Kind> {
    /// `EvtIoRead`, `EvtIoWrite` or `EvtIoDeviceControl`. IRQL <= `DISPATCH_LEVEL`.
    fn handle(state: &T, request: Incoming<'d, K>, detail: K::Detail);
}

/// Receives the requests that are cancelled while they wait in a [`ManualQueue`].
pub trait OnCancelled<'d, T, K: Kind> {
    /// `EvtIoCanceledOnQueue`: the request is the driver's again, to complete now or later, but
    /// not to queue. IRQL <= `DISPATCH_LEVEL`.
    ///
    /// A request that was dispatched straight to the queue, and has never been taken out, does not
    /// come here: the framework completes it.
    fn cancelled(state: &T, request: Incoming<'d, K>);
}

impl Kind for Read {
    type Detail = usize;
}

impl Route for Read {
    const TYPE: WDF_REQUEST_TYPE = _WDF_REQUEST_TYPE::WdfRequestTypeRead;

    fn set_handler<'d, H: Handler<'d, T, Self>, T>(config: &mut WDF_IO_QUEUE_CONFIG) {
        config.EvtIoRead = Some(evt_io::<H, T, Self>);
    }

    #[cfg(driver_model__driver_type = "KMDF")]
    fn detail(location: &IO_STACK_LOCATION) -> usize {
        // SAFETY: this is the member of the union for this kind.
        unsafe { location.Parameters.Read }.Length as usize
    }
}

impl Kind for Write {
    type Detail = usize;
}

impl Route for Write {
    const TYPE: WDF_REQUEST_TYPE = _WDF_REQUEST_TYPE::WdfRequestTypeWrite;

    fn set_handler<'d, H: Handler<'d, T, Self>, T>(config: &mut WDF_IO_QUEUE_CONFIG) {
        config.EvtIoWrite = Some(evt_io::<H, T, Self>);
    }

    #[cfg(driver_model__driver_type = "KMDF")]
    fn detail(location: &IO_STACK_LOCATION) -> usize {
        // SAFETY: this is the member of the union for this kind.
        unsafe { location.Parameters.Write }.Length as usize
    }
}

impl Kind for Control {
    type Detail = ControlCode;
}

impl Route for Control {
    const TYPE: WDF_REQUEST_TYPE = _WDF_REQUEST_TYPE::WdfRequestTypeDeviceControl;

    fn set_handler<'d, H: Handler<'d, T, Self>, T>(config: &mut WDF_IO_QUEUE_CONFIG) {
        config.EvtIoDeviceControl = Some(evt_io_control::<H, T>);
    }

    #[cfg(driver_model__driver_type = "KMDF")]
    fn detail(location: &IO_STACK_LOCATION) -> ControlCode {
        // SAFETY: this is the member of the union for this kind.
        ControlCode(unsafe { location.Parameters.DeviceIoControl }.IoControlCode)
    }
}

/// # Safety
/// A callback of a queue of `K` that a `Device<T>` created, which hands `request` to the driver.
#[inline(always)]
unsafe fn deliver<'d, T, K>(
    queue: WDFQUEUE,
    request: WDFREQUEST,
    to: impl FnOnce(&T, Incoming<'d, K>),
) {
    // SAFETY: the caller says that the request is the driver's, and of this kind.
    let request = unsafe { Incoming::from_raw(request) };
    // SAFETY: the caller says whose callback this is.
    if let Some(state) = unsafe { Context::state_of_child(queue.cast()) } {
        to(state, request);
    }
}

unsafe extern "C" fn evt_io<'d, H: Handler<'d, T, K>, T, K: Kind<Detail = usize>>(
    queue: WDFQUEUE,
    request: WDFREQUEST,
    length: usize,
) {
    // SAFETY: `Route` set this callback on a queue of `K`.
    unsafe {
        deliver(queue, request, |state, request| {
            H::handle(state, request, length)
        })
    }
}

unsafe extern "C" fn evt_io_control<'d, H: Handler<'d, T, Control>, T>(
    queue: WDFQUEUE,
    request: WDFREQUEST,
    _output_length: usize,
    _input_length: usize,
    code: u32,
) {
    let code = ControlCode(code);
    // SAFETY: `Route` set this callback on a queue of control requests.
    unsafe {
        deliver(queue, request, |state, request| {
            H::handle(state, request, code)
        })
    }
}

unsafe extern "C" fn evt_cancelled<'d, H: OnCancelled<'d, T, K>, T, K: Kind>(
    queue: WDFQUEUE,
    request: WDFREQUEST,
) {
    // SAFETY: `ManualQueue<K>` set this callback, and holds only requests of that kind.
    unsafe { deliver(queue, request, H::cancelled) }
}

/// `WDF_IO_QUEUE_CONFIG_INIT`
pub(crate) fn config(dispatch: WDF_IO_QUEUE_DISPATCH_TYPE) -> WDF_IO_QUEUE_CONFIG {
    WDF_IO_QUEUE_CONFIG {
        Size: size::<WDF_IO_QUEUE_CONFIG>(),
        DispatchType: dispatch,
        PowerManaged: _WDF_TRI_STATE::WdfFalse,
        AllowZeroLengthRequests: 1,
        ..Default::default()
    }
}

fn create<'d, T>(
    device: Device<'d, T>,
    config: &mut WDF_IO_QUEUE_CONFIG,
) -> Result<Handle<'d, WDFQUEUE__>> {
    // SAFETY: both structures are complete, and the callbacks match the child's context.
    device.create_child(|attributes, out| unsafe {
        wdf!(WdfIoQueueCreate, device.raw(), config, attributes, out)
    })
}

/// How many requests a handler is given at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dispatch {
    /// Each as it arrives.
    Parallel,
    /// The next once the last has been completed or queued elsewhere.
    Sequential,
}

/// Sends every request of kind `K` that reaches `device` to `H`. A filter passes on the kinds that
/// it does not route; any other driver fails them. `PASSIVE_LEVEL`.
///
/// The framework allocates a `WDFREQUEST` for each arrival. Sixteen are set aside here, so that
/// requests keep arriving when it cannot. They keep their order while fewer than that are pending.
pub fn route<'d, K: Kind, H: Handler<'d, T, K>, T>(
    device: Device<'d, T>,
    dispatch: Dispatch,
    passive: Passive<'_>,
) -> Result<()> {
    let queue = Queue::<K>::new::<H, T>(device, dispatch, passive)?.0.raw();
    // SAFETY: the queue is this device's, and has a handler for the type.
    Status(unsafe {
        wdf!(
            WdfDeviceConfigureRequestDispatching,
            device.raw(),
            queue,
            K::TYPE
        )
    })
    .ok()
}

/// A queue whose handler gets only what a router sends to it (see `dispatch`).
pub struct Queue<'d, K>(Handle<'d, WDFQUEUE__>, PhantomData<K>);

impl<'d, K: Kind> Queue<'d, K> {
    /// A queue that calls `H`, with sixteen requests set aside as by [`route`].
    pub fn new<H: Handler<'d, T, K>, T>(
        device: Device<'d, T>,
        dispatch: Dispatch,
        passive: Passive<'_>,
    ) -> Result<Self> {
        let mut config = config(match dispatch {
            Dispatch::Parallel => _WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchParallel,
            Dispatch::Sequential => _WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchSequential,
        });
        if dispatch == Dispatch::Parallel {
            config.Settings.Parallel.NumberOfPresentedRequests = u32::MAX;
        }
        K::set_handler::<H, T>(&mut config);
        let queue = create(device, &mut config)?;
        reserve_requests(queue.raw(), passive)?;
        Ok(Self(queue, PhantomData))
    }
}

/// A [`Queue`] or a [`ManualQueue`].
#[cfg(driver_model__driver_type = "KMDF")]
#[expect(private_bounds, reason = "sealed")]
pub trait Destination<'d, K>: HasHandle {}

#[cfg(driver_model__driver_type = "KMDF")]
trait HasHandle {
    fn handle(&self) -> WDFQUEUE;
}

#[cfg(driver_model__driver_type = "KMDF")]
pub(crate) fn handle_of<'d, K>(queue: &impl Destination<'d, K>) -> WDFQUEUE {
    queue.handle()
}

#[cfg(driver_model__driver_type = "KMDF")]
impl<'d, K> Destination<'d, K> for Queue<'d, K> {}

#[cfg(driver_model__driver_type = "KMDF")]
impl<K> HasHandle for Queue<'_, K> {
    fn handle(&self) -> WDFQUEUE {
        self.0.raw()
    }
}

#[cfg(driver_model__driver_type = "KMDF")]
impl<'d, K> Destination<'d, K> for ManualQueue<'d, K> {}

#[cfg(driver_model__driver_type = "KMDF")]
impl<K> HasHandle for ManualQueue<'_, K> {
    fn handle(&self) -> WDFQUEUE {
        self.handle.raw()
    }
}

#[cfg(driver_model__driver_type = "KMDF")]
fn reserve_requests(queue: WDFQUEUE, _: Passive<'_>) -> Result<()> {
    use wdk_sys::_WDF_IO_FORWARD_PROGRESS_RESERVED_POLICY::WdfIoForwardProgressReservedPolicyAlwaysUseReservedRequest as ALWAYS;
    use wdk_sys::WDF_IO_QUEUE_FORWARD_PROGRESS_POLICY as Policy;

    let mut policy = Policy {
        Size: size::<Policy>(),
        TotalForwardProgressRequests: 16,
        ForwardProgressReservedPolicy: ALWAYS,
        ..Default::default()
    };
    // SAFETY: the queue is alive, and receives requests straight from the device.
    Status(unsafe { wdf!(WdfIoQueueAssignForwardProgressPolicy, queue, &mut policy) }).ok()
}

#[cfg(driver_model__driver_type = "UMDF")]
fn reserve_requests(_: WDFQUEUE, _: Passive<'_>) -> Result<()> {
    Ok(())
}

/// Holds requests, oldest first, and completes those that are cancelled meanwhile.
/// IRQL <= `DISPATCH_LEVEL`.
pub struct ManualQueue<'d, K> {
    handle: Handle<'d, WDFQUEUE__>,
    has_reserve: AtomicBool,
    kind: PhantomData<K>,
}

impl<'d, K: Kind> ManualQueue<'d, K> {
    const MANUAL: WDF_IO_QUEUE_DISPATCH_TYPE =
        _WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchManual;

    /// An empty queue.
    pub fn new<T>(device: Device<'d, T>) -> Result<Self> {
        Self::create(device, &mut config(Self::MANUAL))
    }

    /// An empty queue that leaves cancelled requests to `H`.
    pub fn with_cancel_handler<H: OnCancelled<'d, T, K>, T>(device: Device<'d, T>) -> Result<Self> {
        let mut config = config(Self::MANUAL);
        config.EvtIoCanceledOnQueue = Some(evt_cancelled::<H, T, K>);
        Self::create(device, &mut config)
    }

    fn create<T>(device: Device<'d, T>, config: &mut WDF_IO_QUEUE_CONFIG) -> Result<Self> {
        Ok(Self {
            handle: create(device, config)?,
            has_reserve: AtomicBool::new(false),
            kind: PhantomData,
        })
    }

    /// Sets sixteen requests aside, as [`route`] does, for a queue that a router sends IRPs to.
    ///
    /// When memory is short and all sixteen are in use, a further IRP waits inside the framework.
    /// It enters the queue, unannounced, when one of them is completed.
    pub fn reserve_requests(&self, passive: Passive<'_>) -> Result<()> {
        if self.has_reserve.swap(true, Ordering::Relaxed) {
            return Err(Status::INVALID_DEVICE_STATE);
        }
        reserve_requests(self.handle.raw(), passive)
    }

    /// How many requests are waiting at this moment.
    pub fn len(&self) -> usize {
        let mut waiting = 0;
        // SAFETY: the queue lives for `'d`.
        let _ = unsafe {
            wdf!(
                WdfIoQueueGetState,
                self.handle.raw(),
                &mut waiting,
                null_mut()
            )
        };
        waiting as usize
    }

    /// Whether none is.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds `request`. It may be completed inside this call, because it was already cancelled or
    /// because the queue refuses it, so hold no lock.
    ///
    /// A request that was last taken from this same queue goes back to its front, since the
    /// framework cannot forward a request to the queue that it came from.
    pub fn push(&self, request: Incoming<'d, K>) {
        // SAFETY: the request is the driver's.
        if unsafe { wdf!(WdfRequestGetIoQueue, request.raw()) } == self.handle.raw() {
            return request.requeue();
        }
        let raw = request.into_raw();
        // SAFETY: the request is the driver's, and both it and the queue belong to `'d`.
        let status = Status(unsafe { wdf!(WdfRequestForwardToIoQueue, raw, self.handle.raw()) });
        if !status.is_success() {
            // SAFETY: a request that was refused is still the driver's.
            unsafe { Incoming::<K>::from_raw(raw) }.complete(status);
        }
    }

    /// Takes the oldest request. Cancelled ones may be completed inside this call, so hold no lock.
    pub fn pop(&self) -> Option<Incoming<'d, K>> {
        // SAFETY: the queue lives for `'d`.
        Self::retrieve(|out| unsafe { wdf!(WdfIoQueueRetrieveNextRequest, self.handle.raw(), out) })
    }

    /// Takes the oldest request of `file`, as [`ManualQueue::pop`] does.
    #[inline(always)]
    pub fn pop_for(&self, file: &File<'d>) -> Option<Incoming<'d, K>> {
        // SAFETY: the queue lives for `'d`, and the file is held.
        Self::retrieve(|out| unsafe {
            wdf!(
                WdfIoQueueRetrieveRequestByFileObject,
                self.handle.raw(),
                file.raw(),
                out
            )
        })
    }

    #[inline(always)]
    fn retrieve(call: impl FnOnce(*mut WDFREQUEST) -> NTSTATUS) -> Option<Incoming<'d, K>> {
        let mut raw = MaybeUninit::uninit();
        Status(call(raw.as_mut_ptr())).ok().ok()?;
        // SAFETY: the call writes the handle when it succeeds.
        let raw = unsafe { raw.assume_init() };
        // SAFETY: a retrieved request is the driver's, and the queue holds only this kind.
        Some(unsafe { Incoming::from_raw(raw) })
    }
}

impl<K> Incoming<'_, K> {
    /// Puts the request back at the front of the [`ManualQueue`] that it was taken from. As
    /// with [`ManualQueue::push`], it may be completed inside this call.
    pub fn requeue(self) {
        let raw = self.into_raw();
        // SAFETY: the request is the driver's. One that is not from a manual queue is refused.
        let status = Status(unsafe { wdf!(WdfRequestRequeue, raw) });
        if !status.is_success() {
            // SAFETY: a request that was refused is still the driver's.
            unsafe { Self::from_raw(raw) }.complete(status);
        }
    }
}
