//! A stream's controls. Each tells the state machine what has happened, and then does the
//! work that follows unless another thread is the sender (`sender.rs`).

use alloc::boxed::Box;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use kmdf::request::{ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT};
use kmdf::{
    Device, Event, File, Millis, Passive, Result, SpinLock, Status, Timer, WorkItem, try_box,
};
use pool_state::{Machine, Outstanding, Snapshot};

use crate::sender::{PooledRequest, Sender, Shared, StreamMachine};
use crate::{Config, Consumer};

/// In [`Stream::owner`]: no session is open.
const NOBODY: usize = 0;

fn owner_id(file: Option<&File<'_>>) -> usize {
    file.map_or(usize::MAX, File::id)
}

/// Requests kept pending on a target, whose results reach the consumer `C` in order.
///
/// It sends while it is open and not paused. It starts closed and paused: call [`Stream::resume`]
/// when the device starts, and [`Stream::pause`] or [`Stream::suspend`] when it stops.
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
    /// The sender is free, and could do nothing for a client before the next completion.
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
    pub fn new(device: Device<'d, C::State>, config: Config<'d>, consumer: C) -> Result<Box<Self>> {
        let shared = Shared {
            free: Some(Sender::new(consumer)?),
            machine: Machine::new(config.create_requests(device, PooledRequest::new)?)?,
            interrupted: None,
        };
        try_box(Self {
            device,
            config,
            back_off: Timer::new::<Self, _>(device)?,
            continuation: WorkItem::new::<Self, _>(device)?,
            stopped: Event::new()?,
            drained: Event::new()?,
            shared: SpinLock::new(device, shared)?,
            counters: Counters::default(),
            owner: AtomicUsize::new(NOBODY),
            awaiting_data: AtomicBool::new(false),
        })
    }

    /// Makes again the allocations of [`Stream::new`] that depend on how the target takes its
    /// buffers, for a target that settles that only when it starts. Call it before the first
    /// [`Stream::resume`]. `PASSIVE_LEVEL`.
    pub fn prime(&self, _: Passive<'_>) -> Result<()> {
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        (0..self.config.depth).try_for_each(|_| {
            let lent = self.shared.with(|shared| shared.machine.lend());
            let request = lent.ok_or(Status::INVALID_DEVICE_STATE)?.request;
            let reused = request.reuse(&params).map_err(|error| error.request);
            let (Ok(request) | Err(request)) = reused.and_then(|fresh| self.config.prime(fresh));
            let status = request.status();
            self.shared
                .with(|shared| shared.machine.come_home(PooledRequest::new(request)));
            status.ok()
        })
    }

    /// Opens a session whose requests carry `file`, and says whether the stream is now that file's.
    /// It is not while another's session is open or draining, after the file's cleanup, or if the
    /// target's requests cannot carry a file.
    pub fn open(&self, state: &C::State, file: Option<&File<'d>>) -> bool {
        self.owner.load(Relaxed) == owner_id(file) || self.claim(state, file)
    }

    /// Whether the session that is open is that of the file with this [`File::id`].
    pub fn is_open_for(&self, file_id: usize) -> bool {
        file_id != NOBODY && self.owner.load(Relaxed) == file_id
    }

    fn claim(&self, state: &C::State, file: Option<&File<'d>>) -> bool {
        if file.is_some() && !self.config.target.carries_files() {
            return false;
        }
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

    /// A client is waiting. If the stream is backing off, one request goes out at once.
    ///
    /// Call it after putting the client where the consumer looks, such as in a queue.
    pub fn demand(&self, state: &C::State) {
        // A sender clears this flag before it looks for clients. If it looked before this one was
        // there, the lock of the place where it looked makes the cleared flag visible here.
        if !self.awaiting_data.load(Relaxed) {
            self.update(state, &mut |machine| {
                machine.demand();
                machine.hurry();
            });
        }
    }

    /// Stops sending, and leaves the requests that are pending with the target. What they bring is
    /// taken as usual. It does not wait, so a send that is under way on another thread still goes.
    /// It adds up with pauses, and [`Stream::resume`] undoes it.
    ///
    /// This is the stop for a filter: a cancel can lose a partly filled read, and some devices give
    /// a read back only once they have heard of the stop themselves.
    pub fn suspend(&self, state: &C::State) {
        self.update(state, &mut Machine::suspend);
    }

    /// Cancels the requests that are pending, and keeps what they bring. It does not wait.
    pub fn recall(&self, state: &C::State) {
        self.update(state, &mut Machine::recall);
    }

    /// Cancels the requests that are pending. Once they are back, drops their results and calls
    /// [`Consumer::discard`]. Until then nothing is sent or served. It does not wait.
    pub fn discard(&self, state: &C::State) {
        self.update(state, &mut Machine::discard);
    }

    /// Stops sending, cancels the stream's own requests, and waits until they are all back. What
    /// they bring is kept. Pauses add up. `PASSIVE_LEVEL`.
    ///
    /// It does not stop the target. That would cancel a filter's forwarded requests as well, park
    /// a resend instead of refusing it, and return with routines still running (rows d01, d30, d39).
    pub fn pause(&self, state: &C::State, passive: Passive<'_>) {
        self.wait_for_stop(state, passive, Machine::pause);
    }

    /// Undoes one pause or suspend.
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

    /// What has been sent, and not yet taken by the consumer.
    pub fn outstanding(&self) -> Outstanding {
        self.shared.with(|shared| shared.machine.outstanding())
    }

    /// How often the consumer has run out of room, so that the stream had to wait for it.
    pub fn times_full(&self) -> u64 {
        self.shared.with(|shared| shared.machine.times_full())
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
