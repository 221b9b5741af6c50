//! A stream's controls. Each tells the state machine what has happened, and then takes a turn at
//! the work that follows (`turn.rs`).

use alloc::boxed::Box;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use kmdf::{
    Device, Event, File, Millis, Passive, Result, SpinLock, Timer, WorkItem, try_box_uninit,
};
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
    /// Set when a pause is complete.
    pub(crate) stopped: Event,
    /// Set when a closed session has let go of its file.
    pub(crate) drained: Event,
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
    ///
    /// It is boxed, and built in its box, to spare the kernel's small stack.
    #[inline(always)]
    pub fn new(device: Device<'d, C::State>, config: Config<'d>, consumer: C) -> Result<Box<Self>> {
        let baton = Baton::new(consumer)?;
        let requests = config.create_requests(device, Member)?;
        let back_off = Timer::new::<Self, _>(device)?;
        let continuation = WorkItem::new::<Self, _>(device)?;
        let (stopped, drained) = (Event::new()?, Event::new()?);
        let (lock, place) = (SpinLock::empty(device)?, try_box_uninit()?);
        let shared = Shared {
            machine: Machine::new(requests)?,
            free: Some(baton),
            interrupted: None,
        };
        let stream = Self {
            device,
            config,
            shared: lock.guarding(shared),
            back_off,
            continuation,
            stopped,
            drained,
            counters: Counters::default(),
            owner: AtomicUsize::new(NOBODY),
            awaiting_data: AtomicBool::new(false),
        };
        Ok(Box::write(place, stream))
    }

    /// Opens a session whose requests carry `file`, and says whether the stream is now that file's.
    /// It is not while another's session is open or draining, nor after the file's cleanup.
    #[inline(always)]
    pub fn open(&self, state: &C::State, file: Option<&File<'d>>) -> bool {
        self.owner.load(Relaxed) == owner_id(file) || self.claim(state, file)
    }

    #[cold]
    fn claim(&self, state: &C::State, file: Option<&File<'d>>) -> bool {
        let mut is_owner = false;
        self.update(state, &mut |machine| {
            // Checked under the lock: a cleanup either is seen here, or sees this session.
            if !file.is_some_and(File::is_cleaned_up) && machine.open(|| file.cloned()) {
                self.owner.store(owner_id(file), Relaxed);
            }
            is_owner = self.owner.load(Relaxed) == owner_id(file);
        });
        is_owner
    }

    /// Ends the session of `file`, and discards what it read. Says whether it had one.
    ///
    /// This does not wait. The file's close goes down after the last request that carries it.
    pub fn close(&self, state: &C::State, file: Option<&File<'d>>) -> bool {
        let mut was_owner = false;
        self.update(state, &mut |machine| {
            was_owner = self.owner.load(Relaxed) == owner_id(file);
            if was_owner {
                self.owner.store(NOBODY, Relaxed);
                self.drained.clear();
                machine.close();
            }
        });
        was_owner
    }

    /// After [`Stream::close`]: waits for the session's requests, for at most `timeout`.
    /// `PASSIVE_LEVEL`.
    pub fn wait_until_drained(&self, timeout: Millis, passive: Passive<'_>) {
        self.drained.wait_at_most(timeout, passive);
    }

    /// A client is waiting.
    ///
    /// Call it after putting the client where the consumer looks, such as in a queue. A turn that has
    /// looked there in vain cleared `awaiting_data` first, and that place's lock makes this see it.
    #[inline(always)]
    pub fn demand(&self, state: &C::State) {
        if !self.awaiting_data.load(Relaxed) {
            self.update(state, &mut Machine::demand);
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
        self.update(state, &mut Machine::resume);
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
        self.update(state, &mut |machine| {
            self.stopped.clear();
            ask(machine);
        });
        self.stopped.wait(passive);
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
