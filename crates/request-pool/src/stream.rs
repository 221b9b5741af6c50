//! A stream's controls. Each tells the state machine what has happened, and then takes a turn at
//! the work that follows (`turn.rs`).

use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use kmdf::{Device, Event, File, Passive, Result, SpinLock, Timer, WorkItem, try_box};
use pool_state::{Machine, Snapshot};

use crate::turn::{Baton, Member, Shared, StreamMachine};
use crate::{Config, Consumer};

/// In [`Stream::owner`]: no session is open.
const NOBODY: usize = 0;

fn owner_id(file: Option<&File<'_>>) -> usize {
    file.map_or(usize::MAX, File::id)
}

/// Requests kept pending on a target, whose results reach the consumer `C` in order.
///
/// It sends while it is open and not paused. It starts closed and paused: call [`Stream::resume`]
/// when the device starts and [`Stream::pause`] when it stops.
///
/// Every method runs at IRQL <= `DISPATCH_LEVEL` unless it takes a [`Passive`], and may call the
/// consumer, so hold no lock. `state` is the state that holds this stream.
pub struct Stream<'d, C: Consumer<'d>> {
    pub(crate) device: Device<'d, C::State>,
    pub(crate) config: Config<'d>,
    pub(crate) shared: SpinLock<'d, Shared<'d, C>>,
    pub(crate) back_off: Timer<'d>,
    pub(crate) continuation: WorkItem<'d>,
    pub(crate) stopped: Event,
    pub(crate) counters: Counters,
    /// Whose session is open. This and `awaiting_data` are written under the lock, and read
    /// without it so that a client that keeps up with the device takes no lock.
    owner: AtomicUsize,
    /// No turn is running, and none would have anything for a client before the next completion.
    pub(crate) awaiting_data: AtomicBool,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) reuses: AtomicU64,
    pub(crate) sends: AtomicU64,
    pub(crate) bytes: AtomicU64,
    pub(crate) failures: AtomicU64,
}

/// A stream's state, and its counts since it was created.
#[derive(Clone, Copy, Debug)]
pub struct Statistics {
    /// The state at this moment.
    pub now: Snapshot,
    /// How many requests it has.
    pub requests: u32,
    /// Calls of `WdfRequestReuse`.
    pub reuses: u64,
    /// Calls of `WdfRequestSend`.
    pub sends: u64,
    /// Bytes in the results that the consumer has taken.
    pub bytes: u64,
    /// Those of the results that were errors other than a cancel.
    pub failures: u64,
}

impl<'d, C: Consumer<'d>> Stream<'d, C> {
    /// Creates the requests and their memory, as children of `device`.
    #[inline(never)]
    pub fn new(device: Device<'d, C::State>, config: Config<'d>, consumer: C) -> Result<Self> {
        let baton = Some(try_box(Baton::new(consumer))?);
        let machine = Machine::new(config.create_requests(device, Member)?)?;
        Ok(Self {
            device,
            config,
            shared: SpinLock::new(device, Shared { machine, baton })?,
            back_off: Timer::new::<Self, _>(device)?,
            continuation: WorkItem::new::<Self, _>(device)?,
            stopped: Event::new()?,
            counters: Counters::default(),
            owner: AtomicUsize::new(NOBODY),
            awaiting_data: AtomicBool::new(false),
        })
    }

    /// Opens a session whose requests carry `file`, and says whether the stream is now that file's.
    /// It is not while another's session is open or draining, nor after the file's cleanup.
    #[inline(always)]
    pub fn open(&self, state: &C::State, file: Option<&File<'d>>) -> bool {
        self.owner.load(SeqCst) == owner_id(file) || self.claim(state, file)
    }

    #[cold]
    fn claim(&self, state: &C::State, file: Option<&File<'d>>) -> bool {
        let owner = &self.owner;
        let opened = self.shared.with(|shared| {
            // Checked under the lock: a cleanup either is seen here, or sees this session.
            if !file.is_some_and(File::is_cleaned_up) && shared.machine.open(|| file.cloned()) {
                owner.store(owner_id(file), SeqCst);
            }
            owner.load(SeqCst) == owner_id(file)
        });
        if opened {
            self.work(state);
        }
        opened
    }

    /// Ends the session of `file`, if it has one, and discards what it read. This does not wait:
    /// the file's close does, for the last request that carries it.
    pub fn close(&self, state: &C::State, file: Option<&File<'d>>) {
        let owner = &self.owner;
        self.shared.with(|shared| {
            if owner.load(SeqCst) == owner_id(file) {
                owner.store(NOBODY, SeqCst);
                shared.machine.close();
            }
        });
        self.work(state);
    }

    /// A client is waiting, or the consumer has more room.
    ///
    /// Call it after the client can be found. Then either this sees `awaiting_data` clear and asks,
    /// or the next turn starts after that load and finds the client by itself.
    #[inline(always)]
    pub fn demand(&self, state: &C::State) {
        if !self.awaiting_data.load(SeqCst) {
            self.work_on_demand(state);
        }
    }

    /// Stops sending, cancels the stream's own requests, and waits until they are all back. What
    /// they bring is kept. Pauses add up. `PASSIVE_LEVEL`.
    ///
    /// It does not stop the target. That would cancel a filter's forwarded requests as well, park
    /// a resend instead of refusing it, and return with routines still running (rows d01, d30, d39).
    pub fn pause(&self, state: &C::State, passive: Passive<'_>) {
        self.wait_for_stop(state, passive, Machine::pause);
    }

    /// Undoes one pause.
    pub fn resume(&self, state: &C::State) {
        self.shared.with(|shared| shared.machine.resume());
        self.work(state);
    }

    /// Pauses, and calls `purge_target`. If that returns true, drops everything read so far. Then
    /// resumes. `PASSIVE_LEVEL`.
    pub fn purge(
        &self,
        state: &C::State,
        passive: Passive<'_>,
        purge_target: impl FnOnce() -> bool,
    ) {
        self.pause(state, passive);
        if purge_target() {
            self.wait_for_stop(state, passive, Machine::discard);
        }
        self.resume(state);
    }

    fn wait_for_stop(
        &self,
        state: &C::State,
        passive: Passive<'_>,
        ask: fn(&mut StreamMachine<'d>),
    ) {
        let stopped = &self.stopped;
        self.shared.with(|shared| {
            stopped.clear();
            ask(&mut shared.machine);
        });
        self.work(state);
        stopped.wait(passive);
    }

    /// The state and the counts.
    pub fn statistics(&self) -> Statistics {
        Statistics {
            now: self.shared.with(|shared| shared.machine.snapshot()),
            requests: self.config.depth,
            reuses: self.counters.reuses.load(Relaxed),
            sends: self.counters.sends.load(Relaxed),
            bytes: self.counters.bytes.load(Relaxed),
            failures: self.counters.failures.load(Relaxed),
        }
    }
}
