//! A reply that waits for more bytes.

use core::ptr::NonNull;

use wdk_sys::WDFREQUEST;

use super::{Arrived, Incoming, Reply, Request};
use crate::queue::{ManualQueue, OnCancelled, Read};
use crate::request::send::SealedOrigin;
use crate::{Device, Result, Status};

/// Keeps one half-written [`Reply`] where its sender can cancel it. IRQL <= `DISPATCH_LEVEL`.
///
/// Requests may be completed, and the cancel handler may run, inside `park` and `take`. So hold no
/// lock.
pub struct ReplySlot<'d> {
    queue: ManualQueue<'d, Read>,
    parked: Option<Parked>,
}

/// A reply apart from its request, which the queue owns.
struct Parked {
    request: WDFREQUEST,
    start: NonNull<u8>,
    capacity: usize,
    written: usize,
}

impl Parked {
    /// `request` must be the one that this was parted from.
    fn rejoin<'d>(self, request: Incoming<'d, Read>) -> Reply<'d> {
        Reply {
            request: request.origin,
            start: self.start,
            capacity: self.capacity,
            written: self.written,
            device: request.device,
        }
    }
}

// SAFETY: as for `Reply`.
unsafe impl Send for Parked {}
// SAFETY: nothing is done with it through a shared reference.
unsafe impl Sync for Parked {}

impl<'d> ReplySlot<'d> {
    /// An empty slot. A request that is cancelled while parked, or whose file is cleaned up, goes to
    /// `H` without the bytes that it had.
    pub fn new<H: OnCancelled<'d, T, Read>, T>(device: Device<'d, T>) -> Result<Self> {
        Ok(Self {
            queue: ManualQueue::with_cancel_handler::<H, T>(device)?,
            parked: None,
        })
    }

    /// Parks `reply`. One that is still here is dropped, which fails its request.
    pub fn park(&mut self, reply: Reply<'d>) {
        if let Err((refused, status)) = self.try_park(reply) {
            refused.fail(status);
        }
    }

    /// As [`ReplySlot::park`], but a reply that the queue refuses comes back, with the reason.
    pub fn try_park(&mut self, reply: Reply<'d>) -> Result<(), (Reply<'d>, Status)> {
        drop(self.take());
        let parked = Parked {
            request: reply.request.handle(),
            start: reply.start,
            capacity: reply.capacity,
            written: reply.written,
        };
        if let Err((refused, status)) = self.queue.try_push(Request::new(reply.request, Arrived)) {
            return Err((parked.rejoin(refused), status));
        }
        self.parked = Some(parked);
        Ok(())
    }

    /// The reply as it was parked. `None` if there is none, or if it has been cancelled.
    pub fn take(&mut self) -> Option<Reply<'d>> {
        let parked = self.parked.take()?;
        loop {
            let request = self.queue.pop()?;
            if request.raw() == parked.request {
                return Some(parked.rejoin(request));
            }
            // An earlier request, which the cancel handler has requeued. The buffer is not its own.
            request.complete(Status::CANCELLED);
        }
    }

    /// Whether a reply is parked and has not been cancelled.
    pub fn is_parked(&self) -> bool {
        self.parked.is_some() && !self.queue.is_empty()
    }
}
