//! The `serial` profile: the glue between the kernel and the `serial-contract` crate.
//! IRQL <= `DISPATCH_LEVEL`.
//!
//! The contract lives in the stream's consumer, which has one thread at a time and no lock. Other
//! threads put a request in a queue, or a notice in the inbox, and then [`wake`] it.

mod host;
mod port;

use alloc::boxed::Box;
use core::mem::take;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use kmdf::dispatch::{Arrival, Dispatched};
use kmdf::queue::{Control, ManualQueue, OnCancelled, Read};
use kmdf::request::Incoming;
use kmdf::{Device, Event, File, OnDeferred, Passive, Result, SpinLock, Status, Timer, try_box};
use readahead_protocol::control::{SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR};
use readahead_protocol::status::Bypass;
use serial_contract::{Answer, Code, Slot};

pub use self::host::Client;
use self::port::Port;
use crate::device::{Filter, PATIENCE};

/// In [`Serial::owner`].
const NOBODY: usize = 0;

/// Something that the contract has to be told.
enum Notice {
    Opened,
    Closed,
    Cancelled,
    TimerFired,
    Stopping,
    Answered(Slot, Answer),
}

#[derive(Default)]
struct Inbox {
    opened: bool,
    closed: bool,
    cancelled: bool,
    timer_fired: bool,
    stopping: bool,
    /// By [`Slot`].
    answers: [Option<Answer>; Slot::ALL.len()],
}

impl Inbox {
    fn next(&mut self) -> Option<Notice> {
        let flags = [
            (&mut self.opened, Notice::Opened),
            (&mut self.closed, Notice::Closed),
            (&mut self.cancelled, Notice::Cancelled),
            (&mut self.timer_fired, Notice::TimerFired),
            (&mut self.stopping, Notice::Stopping),
        ];
        let mut answers = Slot::ALL.into_iter().zip(&mut self.answers);
        (flags.into_iter())
            .find_map(|(flag, notice)| take(flag).then_some(notice))
            .or_else(|| answers.find_map(|(slot, it)| Some(Notice::Answered(slot, it.take()?))))
    }
}

pub struct Serial<'d> {
    /// Reads and control requests in one order, until the contract comes to them.
    arrivals: ManualQueue<'d, Read>,
    /// The one that it has come to, while that waits for the port.
    newcomer: ManualQueue<'d, Read>,
    /// The client's `WAIT_ON_MASK`.
    wait: ManualQueue<'d, Read>,
    port: Port<'d>,
    timer: Timer<'d>,
    inbox: SpinLock<'d, Inbox>,
    /// The file whose open began the session. It is written under the inbox's lock.
    owner: AtomicUsize,
    /// The contract has dealt with the open, or with the close.
    settled: Event,
    /// The contract has dealt with a stop.
    stopped: Event,
}

/// Has the contract look at its queues and its inbox.
pub fn wake(filter: &Filter<'_>) {
    filter.stream.demand(filter);
}

fn notify(filter: &Filter<'_>, note: impl FnOnce(&mut Inbox) + Send) {
    if let Some(serial) = &filter.serial {
        serial.inbox.with(note);
        wake(filter);
    }
}

impl<'d> Serial<'d> {
    pub fn new(device: Device<'d, Filter<'d>>, passive: Passive<'_>) -> Result<Box<Self>> {
        let arrivals = ManualQueue::new(device)?;
        arrivals.reserve_requests(passive)?;
        try_box(Self {
            arrivals,
            newcomer: ManualQueue::with_cancel_handler::<Self, _>(device)?,
            wait: ManualQueue::with_cancel_handler::<Self, _>(device)?,
            port: Port::new(device)?,
            timer: Timer::new::<Self, _>(device)?,
            inbox: SpinLock::new(device, Inbox::default())?,
            owner: AtomicUsize::new(NOBODY),
            settled: Event::new()?,
            stopped: Event::new()?,
        })
    }

    fn is_open(&self) -> bool {
        self.owner.load(SeqCst) != NOBODY
    }

    /// The port has accepted a create. By the time that its client can ask for a reply, the pool is
    /// reading. `PASSIVE_LEVEL`.
    pub fn open(&self, filter: &Filter<'d>, file: &File<'d>, passive: Passive<'_>) {
        let is_first = !filter.gauges.is_switched_off()
            && self.inbox.with(|_| {
                let claimed = self
                    .owner
                    .compare_exchange(NOBODY, file.id(), SeqCst, SeqCst);
                claimed.inspect(|_| self.settled.clear()).is_ok()
            });
        if is_first {
            self.port.set_file(Some(file.clone()));
            notify(filter, |inbox| inbox.opened = true);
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
        self.port.set_file(None);
        self.inbox.with(|inbox| {
            inbox.closed = false;
            self.owner.store(NOBODY, SeqCst);
            self.settled.set();
        });
        self.port.release_leftovers();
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
        // A session that has ended meanwhile has swept the queues without this request.
        match self.is_open() {
            true => wake(filter),
            false => self.port.release_leftovers(),
        }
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
