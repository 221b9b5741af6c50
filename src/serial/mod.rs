//! The `serial` profile: the glue between the kernel and the `serial-contract` crate.
//!
//! | File | Holds |
//! |---|---|
//! | this one | open, close and stop, and which requests go to the contract |
//! | `worker.rs` | the work item that runs the contract |
//! | `client.rs` | the contract, and the requests that it has |
//! | `host.rs` | what it asks of the kernel |
//! | `port.rs` | the filter's own control requests |

mod client;
mod host;
mod port;
mod worker;

use alloc::boxed::Box;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use kmdf::dispatch::{Arrival, Dispatched};
use kmdf::queue::{Control, ManualQueue, OnCancelled, Read};
use kmdf::request::Incoming;
use kmdf::{
    Device, Event, File, OnDeferred, Passive, Result, SpinLock, Status, Timer, WorkItem, try_box,
};
use readahead_protocol::control::{SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR};
use readahead_protocol::status::Bypass;
use serial_contract::Code;

pub use self::client::Client;
pub use self::worker::wake;
use self::worker::{Inbox, notify};
use crate::device::{Filter, PATIENCE};

/// In [`Serial::owner`].
const NOBODY: usize = 0;

pub struct Serial<'d> {
    /// Reads and control requests in one order, until the contract comes to them.
    arrivals: ManualQueue<'d, Read>,
    /// The one that it has come to, while that waits for the port.
    newcomer: ManualQueue<'d, Read>,
    /// The client's `WAIT_ON_MASK`.
    wait: ManualQueue<'d, Read>,
    worker: WorkItem<'d>,
    /// It found the stream's sender taken.
    is_worker_waiting: AtomicBool,
    timer: Timer<'d>,
    inbox: SpinLock<'d, Inbox<'d>>,
    /// The file whose open began the session. It is written under the inbox's lock.
    owner: AtomicUsize,
    is_aborting: AtomicBool,
    /// The contract has dealt with the open, or with the close.
    settled: Event,
    /// The contract has dealt with a stop.
    stopped: Event,
}

impl<'d> Serial<'d> {
    pub fn new(device: Device<'d, Filter<'d>>, passive: Passive<'_>) -> Result<Box<Self>> {
        let arrivals = ManualQueue::new(device)?;
        arrivals.reserve_requests(passive)?;
        try_box(Self {
            arrivals,
            newcomer: ManualQueue::with_cancel_handler::<Self, _>(device)?,
            wait: ManualQueue::with_cancel_handler::<Self, _>(device)?,
            worker: WorkItem::new::<Self, _>(device)?,
            is_worker_waiting: AtomicBool::new(false),
            timer: Timer::new::<Self, _>(device)?,
            inbox: SpinLock::new(device, Inbox::default())?,
            owner: AtomicUsize::new(NOBODY),
            is_aborting: AtomicBool::new(false),
            settled: Event::new()?,
            stopped: Event::new()?,
        })
    }

    fn is_open(&self) -> bool {
        self.owner.load(SeqCst) != NOBODY
    }

    /// Whether a request that the contract does not see is to be cancelled, as the port would cancel
    /// it if the contract had not cleared a line error.
    pub fn is_aborting(&self) -> bool {
        self.is_aborting.load(SeqCst)
    }

    /// The port has accepted a create. By the time that its client can ask for a reply, the pool is
    /// reading. `PASSIVE_LEVEL`.
    pub fn open(&self, filter: &Filter<'d>, file: &File<'d>, passive: Passive<'_>) {
        if filter.gauges.is_switched_off() {
            return;
        }
        let is_first = self.inbox.with(|inbox| {
            let is_first = !self.is_open();
            if is_first {
                self.owner.store(file.id(), SeqCst);
                inbox.opened = Some(file.clone());
                self.settled.clear();
            }
            is_first
        });
        if is_first {
            wake(filter);
            self.settled.wait_at_most(PATIENCE, passive);
        }
    }

    /// A file's cleanup. `PASSIVE_LEVEL`.
    pub fn close(&self, filter: &Filter<'d>, file: &File<'d>, passive: Passive<'_>) {
        let is_owner = self.inbox.with(|inbox| {
            let is_owner = self.owner.load(SeqCst) == file.id();
            if is_owner {
                inbox.closed = true;
                self.settled.clear();
            }
            is_owner
        });
        if is_owner {
            wake(filter);
            self.settled.wait_at_most(PATIENCE, passive);
        }
    }

    /// Has the contract cancel the reads that no client needs, before the port hears of the stop.
    /// It does not wait for them to come back. `PASSIVE_LEVEL`.
    pub fn stop(&self, filter: &Filter<'d>, passive: Passive<'_>) {
        self.stopped.clear();
        notify(filter, |inbox| inbox.stopping = true);
        self.stopped.wait_at_most(PATIENCE, passive);
    }

    /// The contract has let go of the port.
    fn end_session(&self, filter: &Filter<'d>, refused: bool) {
        if refused {
            filter.gauges.note_bypass(Some(Bypass::TimeoutsRefused));
        }
        self.inbox.with(|inbox| {
            inbox.closed = false;
            self.owner.store(NOBODY, SeqCst);
            self.settled.set();
        });
    }

    /// A port has one queue of reads and one set of time-outs, whoever asks. So while the port is
    /// open, every read is the contract's.
    pub fn route_read(&self, filter: &Filter<'d>, read: Arrival<'d, Read>) -> Dispatched {
        match read.detail() {
            _ if !self.is_open() => read.pass_down(),
            0 => read.complete(Status::SUCCESS),
            _ => self.admit(filter, read),
        }
    }

    /// Whether this control request is the contract's.
    pub fn wants(&self, request: &Arrival<'d, Control>) -> bool {
        const RECEIVE_SIDE: u32 = SERIAL_PURGE_RXABORT | SERIAL_PURGE_RXCLEAR;
        match Code::intercepted(request.detail().0).filter(|_| self.is_open()) {
            Some(Code::Purge) => request.input_word().unwrap_or(0) & RECEIVE_SIDE != 0,
            code => code.is_some(),
        }
    }

    pub fn route_control(&self, filter: &Filter<'d>, request: Arrival<'d, Control>) -> Dispatched {
        let request = request.into_read();
        request.map_or_else(Arrival::pass_down, |request| self.admit(filter, request))
    }

    fn admit(&self, filter: &Filter<'d>, request: Arrival<'d, Read>) -> Dispatched {
        let dispatched = request.to_queue(&self.arrivals);
        wake(filter);
        dispatched
    }
}

impl<'d> OnCancelled<'d, Filter<'d>, Read> for Serial<'d> {
    fn cancelled(filter: &Filter<'d>, request: Incoming<'d, Read>) {
        request.complete(Status::CANCELLED);
        notify(filter, |inbox| inbox.cancelled = true);
    }
}

impl<'d> OnDeferred<Filter<'d>> for Serial<'d> {
    fn run(filter: &Filter<'d>) {
        notify(filter, |inbox| inbox.timer_fired = true);
    }
}
