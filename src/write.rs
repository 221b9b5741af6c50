//! `WriteRetries`: reusing a request that came from above.
//!
//! When that setting is not zero, writes go down one at a time, so that none
//! overtakes a retry, and from a work item, because a write routine may be pageable.

use core::mem;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use kmdf::dispatch::{Arrival, Dispatched, Router};
use kmdf::queue::{ManualQueue, Write};
use kmdf::request::{
    Delivered, Done, Formatted, OnCompletion, Request, ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT,
};
use kmdf::{
    Device, Millis, OnDeferred, OnWork, Passive, Result, SpinLock, Status, Timer, WorkItem,
};
use readahead_protocol::control::SERIAL_PURGE_TXABORT;

use crate::device::Filter;

/// The delay doubles from 1 ms up to this power of two. A cancel waits for it too.
const LONGEST_DELAY_LOG2: u32 = 5;

type ClientWrite<'d, S> = Request<'d, Delivered<Write>, S>;

/// The write whose turn it is.
enum Current<'d> {
    None,
    /// It is with the device, or on its way there or back.
    Sent,
    /// Likewise, and a purge has aborted it, so it is not to be retried.
    Aborted,
    /// It is waiting for the timer.
    Refused(ClientWrite<'d, Done>),
    /// It is waiting for the work item.
    Due(ClientWrite<'d, Done>),
}

struct State<'d> {
    current: Current<'d>,
    /// Resends of the current write.
    attempts: u32,
    /// A write may have been queued since the work item last looked.
    has_arrivals: bool,
    /// Purges that the device has yet to answer. No write goes down meanwhile.
    purges: usize,
}

pub struct Writes<'d> {
    waiting: ManualQueue<'d, Write>,
    state: SpinLock<'d, State<'d>>,
    timer: Timer<'d>,
    sender: WorkItem<'d>,
    pub retries: AtomicU64,
}

impl<'d> Writes<'d> {
    pub fn new(device: Device<'d, Filter<'d>>, passive: Passive<'_>) -> Result<Self> {
        let waiting = ManualQueue::new(device)?;
        waiting.reserve_requests(passive)?;
        let state = State {
            current: Current::None,
            attempts: 0,
            has_arrivals: false,
            purges: 0,
        };
        Ok(Self {
            waiting,
            state: SpinLock::new(device, state)?,
            timer: Timer::new::<Self, _>(device)?,
            sender: WorkItem::new::<Self, _>(device)?,
            retries: AtomicU64::new(0),
        })
    }

    fn send(&self, filter: &Filter<'d>, write: ClientWrite<'d, Formatted>) {
        let armed = write.set_completion_routine::<Self, _>(filter.device);
        if let Err(refused) = armed.send(None) {
            self.finish(refused);
        }
    }

    fn send_next(&self, filter: &Filter<'d>) {
        if let Some(write) = self.waiting.pop() {
            return self.send(filter, write.format(filter.device));
        }
        let look_again = self.state.with(|state| {
            state.current = Current::None;
            state.has_arrivals
        });
        if look_again {
            self.sender.enqueue();
        }
    }

    fn resend(&self, filter: &Filter<'d>, write: ClientWrite<'d, Done>) {
        // The device has seen that cleanup, and would not sweep this write away again.
        if write.file().is_some_and(|file| file.is_cleaned_up()) {
            return self.finish(write.abandon(Status::CANCELLED));
        }
        // The reuse is refused if the client has cancelled meanwhile.
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        match write.reuse(&params) {
            Ok(write) => {
                self.retries.fetch_add(1, Relaxed);
                self.send(filter, write.format(filter.device));
            }
            Err(error) => self.finish(error.request),
        }
    }

    fn finish(&self, write: ClientWrite<'d, Done>) {
        write.complete_as_it_ended();
        self.state.with(|state| state.current = Current::None);
        self.sender.enqueue();
    }

    /// Ends the writes that the device would have had, and aborted, with no filter.
    fn abort(&self) {
        let count = self.waiting.len();
        let current = self.state.with(|state| match state.current {
            Current::None => Current::None,
            _ => mem::replace(&mut state.current, Current::Aborted),
        });
        if let Current::Refused(write) | Current::Due(write) = current {
            self.finish(write.abandon(Status::CANCELLED));
        }
        for write in core::iter::from_fn(|| self.waiting.pop()).take(count) {
            write.complete(Status::CANCELLED);
        }
    }
}

impl Filter<'_> {
    /// A purge is about to go to the device. IRQL <= `DISPATCH_LEVEL`.
    pub fn before_purge(&self) {
        if let Some(writes) = &self.writes {
            writes.state.with(|state| state.purges += 1);
        }
    }

    /// It has come back. IRQL <= `DISPATCH_LEVEL`.
    pub fn after_purge(&self, mask: u32, agreed: bool) {
        if let Some(writes) = &self.writes {
            if agreed && mask & SERIAL_PURGE_TXABORT != 0 {
                writes.abort();
            }
            writes.state.with(|state| state.purges -= 1);
            writes.sender.enqueue();
        }
    }
}

impl<'d> Router<'d, Self, Write> for Filter<'d> {
    fn route(filter: &Self, write: Arrival<'d, Write>) -> Dispatched {
        if write.detail() != 0 && filter.serial.as_ref().is_some_and(|it| it.is_aborting()) {
            return write.complete(Status::CANCELLED);
        }
        // On a device that takes its caller's own addresses, a write must stay on its thread.
        let Some(writes) = (filter.writes.as_ref()).filter(|_| !filter.gauges.is_switched_off())
        else {
            return write.pass_down();
        };
        let dispatched = write.to_queue(&writes.waiting);
        writes.state.with(|state| state.has_arrivals = true);
        writes.sender.enqueue();
        dispatched
    }
}

impl<'d> OnWork<Filter<'d>> for Writes<'d> {
    fn work(filter: &Filter<'d>, _: Passive<'_>) {
        let Some(writes) = &filter.writes else { return };
        let turn = writes.state.with(|state| match state.current {
            _ if state.purges != 0 => None,
            Current::None => {
                (state.attempts, state.has_arrivals) = (0, false);
                Some(mem::replace(&mut state.current, Current::Sent))
            }
            Current::Due(_) => Some(mem::replace(&mut state.current, Current::Sent)),
            _ => None,
        });
        match turn {
            Some(Current::Due(write)) => writes.resend(filter, write),
            Some(_) => writes.send_next(filter),
            None => {}
        }
    }
}

impl<'d> OnCompletion<'d, Filter<'d>, Delivered<Write>> for Writes<'d> {
    fn completed(filter: &Filter<'d>, write: ClientWrite<'d, Done>) {
        let Some(writes) = &filter.writes else { return };
        // Sending again a write that was partly taken would repeat those bytes.
        let is_refused = write.status() == Status::DEVICE_BUSY && write.transferred() == 0;
        let most = filter.settings.write_retries;
        let delay = writes.state.with(|state| {
            if !is_refused || state.attempts >= most || matches!(state.current, Current::Aborted) {
                return Err(write);
            }
            let delay = Millis(1 << state.attempts.min(LONGEST_DELAY_LOG2));
            (state.current, state.attempts) = (Current::Refused(write), state.attempts + 1);
            Ok(delay)
        });
        match delay {
            Ok(delay) => writes.timer.start(delay),
            Err(write) => writes.finish(write),
        }
    }
}

impl<'d> OnDeferred<Filter<'d>> for Writes<'d> {
    fn run(filter: &Filter<'d>) {
        let Some(writes) = &filter.writes else { return };
        writes.state.with(|state| {
            state.current = match mem::replace(&mut state.current, Current::None) {
                Current::Refused(write) => Current::Due(write),
                other => other,
            };
        });
        writes.sender.enqueue();
    }
}
