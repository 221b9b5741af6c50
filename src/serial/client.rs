//! The contract, and the requests that it is at work on. They live in the stream's consumer, beside
//! the buffer, where one thread at a time has them with no lock.

use alloc::boxed::Box;
use core::mem::take;
use core::sync::atomic::Ordering::SeqCst;

use kmdf::queue::{Control, Read};
use kmdf::request::{Incoming, Reply, ReplySlot};
use kmdf::{Device, File, Result, Status, try_box};
use serial_contract::{Contract, Slot};

use super::Serial;
use super::host::Kernel;
use super::port::{Carrier, Order};
use super::worker::{Inbox, Notice, wake};
use crate::buffer::Buffer;
use crate::device::Filter;

pub struct Client<'d> {
    contract: Contract,
    held: Held<'d>,
    /// A stop waits until the contract is next idle, by when its cancels have been made.
    is_stop_waiting: bool,
}

/// A client cannot cancel what is here, so a request that has to wait is parked in a queue.
pub struct Held<'d> {
    pub file: Option<File<'d>>,
    /// By [`Slot`].
    pub carriers: [Carrier<'d>; Slot::ALL.len()],
    pub newcomer: Option<Incoming<'d, Read>>,
    pub read: Option<Reply<'d>>,
    pub parked_read: ReplySlot<'d>,
    /// A resize whose turn has come. Only the recall of the pool can delay it.
    pub resize: Option<Incoming<'d, Control>>,
}

impl<'d> Client<'d> {
    pub fn new(device: Device<'d, Filter<'d>>) -> Result<Box<Self>> {
        let [wait, resize, prompt] = Slot::ALL;
        let carrier = |slot| Carrier::new(device, slot);
        try_box(Self {
            contract: Contract::default(),
            held: Held {
                file: None,
                carriers: [carrier(wait)?, carrier(resize)?, carrier(prompt)?],
                newcomer: None,
                read: None,
                parked_read: ReplySlot::new::<Serial<'d>, _>(device)?,
                resize: None,
            },
            is_stop_waiting: false,
        })
    }

    /// A result of the pool. IRQL <= `DISPATCH_LEVEL`.
    pub fn take(
        &mut self,
        filter: &Filter<'d>,
        buffer: &mut Buffer<Status>,
        status: Status,
        data: &[u8],
    ) {
        buffer.push(data);
        filter.gauges.note_buffered(buffer.len());
        if let Some(mut kernel) = Kernel::new(filter, buffer, &mut self.held) {
            let status = serial_contract::Status(status.0);
            self.contract.received(&mut kernel, status, data);
        }
    }

    /// The pool has moved. IRQL <= `DISPATCH_LEVEL`.
    pub fn wake_if_waiting(&self, filter: &Filter<'d>) {
        let is_worker_waiting = |serial: &Serial<'_>| serial.is_worker_waiting.swap(false, SeqCst);
        if filter.serial.as_deref().is_some_and(is_worker_waiting)
            || self.contract.follows_the_pool()
        {
            wake(filter);
        }
    }

    /// Has the contract do one thing, or else tells it one thing. Says whether there was either.
    pub fn step(&mut self, filter: &Filter<'d>, buffer: &mut Buffer<Status>) -> bool {
        let contract = &mut self.contract;
        let Some(kernel) = &mut Kernel::new(filter, buffer, &mut self.held) else {
            return false;
        };
        if contract.step(kernel) {
            return true;
        }
        match kernel.serial.inbox.with(Inbox::next) {
            Some(Notice::Opened(file)) => {
                kernel.held.file = Some(file);
                contract.open();
            }
            Some(Notice::Closed) => contract.close(kernel),
            Some(Notice::Cancelled) => contract.cancelled(kernel),
            Some(Notice::TimerFired) => contract.timer_fired(kernel),
            Some(Notice::Stopping) => self.is_stop_waiting = true,
            Some(Notice::Returned(slot, request)) => {
                if let Some(carrier) = kernel.held.carriers.get_mut(slot as usize) {
                    let answer = carrier.answer(filter, request);
                    contract.answered(kernel, slot, answer);
                }
            }
            None => {
                kernel.park(contract.is_read_cancellable());
                if take(&mut self.is_stop_waiting) {
                    kernel.serial.stopped.set();
                }
                return false;
            }
        }
        true
    }

    /// What that step has to send or cancel.
    pub fn take_orders(&mut self) -> [Option<Order<'d>>; Slot::ALL.len()] {
        (self.held.carriers.each_mut()).map(|carrier| carrier.order.take())
    }
}
