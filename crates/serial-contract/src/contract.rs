//! The contract's state, and what it does first.

use core::mem;

use crate::events::Events;
use crate::newcomers::Admission;
use crate::reads::Reads;
use crate::session::Session;
use crate::sync::Sync;
use crate::{Answer, Call, Host, Message, Micros, Presence, Slot, Status};

/// Whose call is in [`Slot::Prompt`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asker {
    Session,
    /// A sync, to learn whether the port is in error.
    Probe,
    Sync,
    Control,
    Events,
}

/// Whose call is in [`Slot::Resize`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Resizer {
    /// A control request, to learn whether the port queues it.
    Trial,
    /// A request whose turn among the reads has come.
    Turn,
}

/// One port's contract with its client, from one open to the next.
#[derive(Debug, Default)]
pub struct Contract {
    pub(crate) session: Session,
    /// The client's `SERIAL_TIMEOUTS`.
    pub(crate) timeouts: Message,
    /// The last close could not give the port those time-outs back.
    pub(crate) owes_timeouts: bool,
    pub(crate) aborts_on_error: bool,
    pub(crate) reads: Reads,
    pub(crate) admission: Option<Admission>,
    pub(crate) events: Events,
    pub(crate) sync: Sync,
    pub(crate) prompt: Option<Asker>,
    pub(crate) resize: Option<Resizer>,
    is_gate_open: bool,
    /// When the timer is due, if it is running.
    timer: Option<Micros>,
}

impl Contract {
    /// Does one thing, and says whether there was one to do.
    pub fn step(&mut self, host: &mut dyn Host) -> bool {
        if self.session != Session::Open {
            return self.step_session(host);
        }
        // A sync comes last, so that one serves all who are asking.
        let stepped = self.step_reads(host)
            || self.step_newcomers(host)
            || self.step_events(host)
            || self.step_sync(host);
        if !stepped {
            self.update_gate(host);
            self.reads.watch_removed_port(host);
            self.update_timer(host);
        }
        stepped
    }

    /// The filter's own request in `slot` has ended.
    pub fn answered(&mut self, host: &mut dyn Host, slot: Slot, answer: Answer) {
        match slot {
            Slot::Wait => {
                self.wait_answered(host, answer);
                host.hurry_pool();
            }
            Slot::Resize => match self.resize.take() {
                Some(Resizer::Trial) => self.trial_answered(host, answer),
                Some(Resizer::Turn) => self.resize_answered(host, answer),
                None => {}
            },
            Slot::Prompt => match self.prompt.take() {
                Some(Asker::Session) => self.session_answered(host, answer),
                Some(Asker::Probe) => self.probe_answered(answer),
                Some(Asker::Sync) => self.comm_status_answered(host, answer),
                Some(Asker::Control) => self.control_answered(host, answer),
                Some(Asker::Events) => self.events.hint_mask_answered(answer),
                None => {}
            },
        }
    }

    /// Whether a move of the pool's may give [`Contract::step`] something to do. For a client that
    /// is busy elsewhere it does not.
    pub fn follows_the_pool(&self) -> bool {
        self.session != Session::Open
            || self.admission.is_some()
            || self.reads.follow_the_pool()
            || self.events.follow_the_pool()
    }

    /// Whether the client may cancel the read that the host holds. If not, it ends within a few
    /// milliseconds, with bytes that a cancel would lose.
    pub fn is_read_cancellable(&self) -> bool {
        !self.reads.is_ending()
    }

    /// The client may have cancelled a request that the host was holding.
    pub fn cancelled(&mut self, host: &mut dyn Host) {
        self.notice_cancelled_read(host);
        self.notice_cancelled_newcomer(host);
        self.events.is_client_waiting &= host.has_wait();
    }

    /// The timer has fired, perhaps early, late or for a read that has ended.
    ///
    /// Time-outs are judged here alone. So a byte that comes between a deadline and the clock tick
    /// after it still counts, as it does for a port.
    pub fn timer_fired(&mut self, host: &mut dyn Host) {
        let now = host.now();
        self.timer = None;
        self.sync.expire(now);
        self.expire_read(host, now);
    }

    /// Sends `call` unless the slot is taken, and says whether it did.
    pub(crate) fn ask(&mut self, host: &mut dyn Host, asker: Asker, call: Call) -> bool {
        let is_free = self.prompt.is_none();
        if is_free {
            self.prompt = Some(asker);
            host.send(Slot::Prompt, call);
        }
        is_free
    }

    /// Lets the pool read, or takes its reads back. They hold no bytes, so that loses nothing.
    ///
    /// A port that is stopped is read only for a client that would be reading it, and one that is
    /// removed not at all. Microsoft's sample never ends the read that it has when it is unplugged,
    /// and then cannot be closed.
    pub(crate) fn update_gate(&mut self, host: &mut dyn Host) {
        let is_needed = self.reads.is_reading() || self.sync.expects_bytes();
        let is_in_error = self.aborts_on_error && self.sync.failure == Some(Status::CANCELLED);
        let is_held = self.reads.is_resizing() || self.is_purging();
        let is_useful = match host.presence() {
            Presence::Running => is_needed || !is_in_error,
            Presence::Stopped => is_needed,
            Presence::Removed => false,
        };
        let open = self.session == Session::Open && is_useful && !is_held;
        if mem::replace(&mut self.is_gate_open, open) == open {
            return;
        }
        if open {
            host.start_pool();
        } else {
            self.reads.excuse_pool(host);
            host.stop_pool();
        }
    }

    /// A timer that is due too soon is left to fire, which costs less than moving it for each byte.
    fn update_timer(&mut self, host: &mut dyn Host) {
        let deadlines = [self.reads.deadline(), self.sync.deadline()];
        if let Some(deadline) = deadlines.into_iter().flatten().min()
            && self.timer.is_none_or(|due| deadline < due)
        {
            self.timer = Some(deadline);
            host.start_timer(Micros(deadline.0.saturating_sub(host.now().0)));
        }
    }
}
