//! Queues in which requests wait until the driver takes them.

use core::marker::PhantomData;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicBool, Ordering};

use wdk_sys::{
    _WDF_IO_QUEUE_DISPATCH_TYPE, WDF_IO_QUEUE_CONFIG, WDF_IO_QUEUE_DISPATCH_TYPE, WDFQUEUE,
    WDFQUEUE__, WDFREQUEST,
};

use super::{Kind, OnCancelled, config, create, deliver, reserve_requests};
use crate::device::Link;
use crate::object::{self, Handle};
use crate::request::Incoming;
use crate::{Device, File, Passive, Result, Status, wdf};

unsafe extern "C" fn evt_cancelled<'d, H: OnCancelled<'d, T, K>, T, K: Kind>(
    queue: WDFQUEUE,
    request: WDFREQUEST,
) {
    // SAFETY: `ManualQueue<K>` set this callback, and holds only requests of that kind.
    unsafe { deliver(queue, request, H::cancelled) }
}

/// Holds requests, oldest first, and completes those that are cancelled meanwhile.
/// IRQL <= `DISPATCH_LEVEL`.
pub struct ManualQueue<'d, K> {
    pub(super) handle: Handle<'d, WDFQUEUE__>,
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
        let handle = create(device, config)?;
        // SAFETY: `create` gave it this context.
        let mut link = unsafe { object::context::<Link>(handle.raw().cast()) };
        // SAFETY: nobody else has the queue yet.
        unsafe { link.as_mut() }.is_manual_queue = true;
        Ok(Self {
            handle,
            has_reserve: AtomicBool::new(false),
            kind: PhantomData,
        })
    }

    /// Sets sixteen requests aside, as [`route`](super::route) does, for a queue that a router sends IRPs to.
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
        if let Err((refused, status)) = self.try_push(request) {
            refused.complete(status);
        }
    }

    /// As [`ManualQueue::push`], but a request that the queue refuses comes back, with the reason.
    /// One that was already cancelled is not refused.
    pub fn try_push(&self, request: Incoming<'d, K>) -> Result<(), (Incoming<'d, K>, Status)> {
        let raw = request.into_raw();
        // SAFETY: the request is the driver's, and both it and the queue belong to `'d`.
        unsafe { enqueue(raw, self.handle.raw()) }.map_err(|status| {
            // SAFETY: a request that was refused is still the driver's.
            (unsafe { Incoming::from_raw(raw) }, status)
        })
    }

    /// Takes the oldest request. Cancelled ones may be completed inside this call, so hold no lock.
    pub fn pop(&self) -> Option<Incoming<'d, K>> {
        let mut raw = null_mut();
        // SAFETY: the queue lives for `'d`.
        Status(unsafe { wdf!(WdfIoQueueRetrieveNextRequest, self.handle.raw(), &mut raw) })
            .ok()
            .ok()?;
        // SAFETY: a retrieved request is the driver's, and the queue holds only this kind.
        Some(unsafe { Incoming::from_raw(raw) })
    }

    /// Takes the oldest request of `file`, as [`ManualQueue::pop`] does.
    #[inline(always)]
    pub fn pop_for(&self, file: &File<'d>) -> Option<Incoming<'d, K>> {
        let (queue, file, mut raw) = (self.handle.raw(), file.raw(), null_mut());
        // SAFETY: the queue lives for `'d`, and the file is held.
        Status(unsafe { wdf!(WdfIoQueueRetrieveRequestByFileObject, queue, file, &mut raw) })
            .ok()
            .ok()?;
        // SAFETY: as for `pop`.
        Some(unsafe { Incoming::from_raw(raw) })
    }
}

impl<K> Incoming<'_, K> {
    /// Puts the request back at the front of the [`ManualQueue`] that it was taken from. As
    /// with [`ManualQueue::push`], it may be completed inside this call.
    ///
    /// A request that is not from a `ManualQueue` fails with [`Status::INVALID_DEVICE_REQUEST`].
    pub fn requeue(self) {
        // SAFETY: the request is the driver's.
        let queue = unsafe { wdf!(WdfRequestGetIoQueue, self.raw()) };
        // SAFETY: a queue outlives its requests, and this crate gives queues no other context.
        let link = unsafe { object::try_context::<Link>(queue.cast()) };
        // SAFETY: the link is not written once the queue is in use.
        if !link.is_some_and(|link| unsafe { link.as_ref() }.is_manual_queue) {
            // The framework would refuse it too, but its verifier would break first.
            return self.complete(Status::INVALID_DEVICE_REQUEST);
        }
        let raw = self.into_raw();
        // SAFETY: the request is the driver's, and that is its own queue.
        if let Err(status) = unsafe { enqueue(raw, queue) } {
            // SAFETY: a request that was refused is still the driver's.
            unsafe { Self::from_raw(raw) }.complete(status);
        }
    }
}

/// # Safety
/// The driver owns `request`, and `queue` is a manual queue of the same device. The request stays
/// the driver's on an error.
unsafe fn enqueue(request: WDFREQUEST, queue: WDFQUEUE) -> Result<()> {
    // SAFETY: the caller vouches for the request.
    let status = if unsafe { wdf!(WdfRequestGetIoQueue, request) } == queue {
        // SAFETY: as above.
        unsafe { wdf!(WdfRequestRequeue, request) }
    } else {
        // SAFETY: the caller vouches for both.
        unsafe { wdf!(WdfRequestForwardToIoQueue, request, queue) }
    };
    Status(status).ok()
}
