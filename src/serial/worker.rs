//! The work item that runs the contract, and the inbox through which other threads reach it.
//!
//! The pool fills the buffer from its completion routine, whether or not this is running. All else
//! happens here, at `PASSIVE_LEVEL` and on one thread at a time. So the filter's own requests keep
//! their order, and a cancel cannot hit a later use of one.

use core::mem::{replace, take};
use core::sync::atomic::Ordering::SeqCst;

use kmdf::{File, OnWork, Passive};
use request_pool::Completed;
use serial_contract::Slot;

use super::Serial;
use crate::device::Filter;

/// Something that the contract has to be told.
pub enum Notice<'d> {
    Opened(File<'d>),
    Closed,
    Cancelled,
    TimerFired,
    Stopping,
    Returned(Slot, Completed<'d>),
}

#[derive(Default)]
pub struct Inbox<'d> {
    pub opened: Option<File<'d>>,
    pub closed: bool,
    pub cancelled: bool,
    pub timer_fired: bool,
    pub stopping: bool,
    /// The filter's own requests, by [`Slot`].
    pub returned: [Option<Completed<'d>>; Slot::ALL.len()],
    /// Something has happened since the worker last began to look.
    has_news: bool,
    is_working: bool,
}

impl<'d> Inbox<'d> {
    pub fn next(&mut self) -> Option<Notice<'d>> {
        if let Some(file) = self.opened.take() {
            Some(Notice::Opened(file))
        } else if take(&mut self.closed) {
            Some(Notice::Closed)
        } else if take(&mut self.cancelled) {
            Some(Notice::Cancelled)
        } else if take(&mut self.timer_fired) {
            Some(Notice::TimerFired)
        } else if take(&mut self.stopping) {
            Some(Notice::Stopping)
        } else {
            let mut returned = Slot::ALL.into_iter().zip(&mut self.returned);
            returned.find_map(|(slot, request)| Some(Notice::Returned(slot, request.take()?)))
        }
    }

    /// Says whether the worker is to look again. If not, it has finished.
    fn take_news(&mut self) -> bool {
        self.is_working = take(&mut self.has_news);
        self.is_working
    }
}

/// Has the contract look at its queues and its inbox. IRQL <= `DISPATCH_LEVEL`.
pub fn wake(filter: &Filter<'_>) {
    let Some(serial) = &filter.serial else { return };
    let was_working = serial.inbox.with(|inbox| {
        inbox.has_news = true;
        replace(&mut inbox.is_working, true)
    });
    if !was_working {
        serial.worker.enqueue();
    }
}

pub fn notify<'d>(filter: &Filter<'d>, note: impl FnOnce(&mut Inbox<'d>) + Send) {
    if let Some(serial) = &filter.serial {
        serial.inbox.with(note);
        wake(filter);
    }
}

impl<'d> OnWork<Filter<'d>> for Serial<'d> {
    fn work(filter: &Filter<'d>, passive: Passive<'_>) {
        let Some(serial) = &filter.serial else { return };
        while serial.inbox.with(Inbox::take_news) {
            while step(filter, serial, passive) {}
            release_leftovers(filter, serial);
        }
    }
}

/// Has the contract do one thing, and says whether it may have more to do.
fn step<'d>(filter: &Filter<'d>, serial: &Serial<'d>, passive: Passive<'_>) -> bool {
    let stepped = filter.stream.try_with_consumer(filter, |delivery| {
        let (client, buffer) = delivery.serial()?;
        Some((client.step(filter, buffer), client.take_orders()))
    });
    let Some((has_more, orders)) = stepped.flatten() else {
        // Another thread is the stream's sender. This has it wake the worker when it can.
        serial.is_worker_waiting.store(true, SeqCst);
        filter.stream.demand(filter);
        return false;
    };
    for order in orders.into_iter().flatten() {
        order.carry_out(filter, passive);
    }
    has_more
}

/// Hands the port the client requests that are queued when no session is open. The next session
/// cannot get as far as its first request meanwhile, because its open needs this thread.
fn release_leftovers<'d>(filter: &Filter<'d>, serial: &Serial<'d>) {
    while !serial.is_open()
        && let Some(request) = filter.waiting_reads.pop().or_else(|| serial.arrivals.pop())
    {
        filter.release(request);
    }
}
