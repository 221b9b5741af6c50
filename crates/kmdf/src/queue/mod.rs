//! Queues, which deliver requests from above. Each holds one [`Kind`] of request.
//!
//! None is power-managed: above the driver that owns the power policy, a request held for D0
//! would never wake the device.

mod kind;
mod manual;

use core::marker::PhantomData;

pub use kind::{Control, Kind, Read, Write};
#[cfg(driver_model__driver_type = "KMDF")]
pub(crate) use kind::{detail, major_function};
pub use manual::ManualQueue;
use wdk_sys::{
    _WDF_IO_QUEUE_DISPATCH_TYPE, _WDF_TRI_STATE, WDF_IO_QUEUE_CONFIG, WDF_IO_QUEUE_DISPATCH_TYPE,
    WDFQUEUE, WDFQUEUE__, WDFREQUEST,
};

use crate::device::Context;
use crate::object::{Handle, size};
use crate::request::{ControlCode, Incoming};
use crate::{Device, Passive, Result, Status, wdf};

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

/// # Safety
/// A callback of a queue of `K` that a `Device<T>` created, which hands `request` to the driver.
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
    // SAFETY: `Kind` set this callback on a queue of `K`.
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
    // SAFETY: `Kind` set this callback on a queue of control requests.
    unsafe {
        deliver(queue, request, |state, request| {
            H::handle(state, request, code)
        })
    }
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
