//! The client's reads, one at a time, and the pool's results that fill them.

use crate::contract::Resizer;
use crate::session::Session;
use crate::sync::Ticket;
use crate::timeouts::Early;
use crate::{Answer, Call, Contract, Host, Micros, Presence, Queued, ReadTimeouts, Slot, Status};

/// See [`Reads::watch_removed_port`].
const REMOVAL_DELAY: Micros = Micros::from_millis(1);

/// The read whose turn it is. Its bytes stay in the buffer until it ends, or the buffer is full.
#[derive(Clone, Copy, Debug)]
struct Read {
    /// How many more bytes it can be given.
    room: usize,
    is_partly_filled: bool,
    /// How many bytes of the buffer are known to have come while it was waiting. A port would have
    /// put them into it, so they go with it if it is cancelled.
    claimed: usize,
    early: Early,
    /// The sync that must be complete before it can end short, or begin to wait.
    awaiting: Option<Ticket>,
    total_ends: Option<Micros>,
    interval: Option<Micros>,
    /// None until it has a byte.
    interval_ends: Option<Micros>,
    /// When to ask a port that is removed how it fails requests.
    asks_at: Option<Micros>,
}

impl Read {
    fn has_bytes(&self, host: &dyn Host) -> bool {
        self.is_partly_filled || host.buffered() != 0
    }
}

#[derive(Clone, Copy, Debug, Default)]
enum Turn {
    #[default]
    Nobody,
    Read(Read),
    /// The call is here until it has been sent.
    Resize(Option<Call>),
}

#[derive(Debug, Default)]
pub(crate) struct Reads {
    turn: Turn,
    /// The queue of reads has not been found empty since one was put in it.
    may_have_queued: bool,
    /// How many of the queued reads are to be cancelled.
    doomed: usize,
    /// How many of the pool's next results have a failure that has been dealt with already.
    stale_results: usize,
    /// How the pool's last read failed, until the port is seen to work.
    pub(crate) failure: Option<Status>,
    /// A failure that has yet to end the client's read.
    untold: Option<Status>,
    /// A failure has led to a sync since the last byte or line error.
    has_asked_why: bool,
}

impl Reads {
    pub(crate) fn is_reading(&self) -> bool {
        matches!(self.turn, Turn::Read(_))
    }

    pub(crate) fn is_resizing(&self) -> bool {
        matches!(self.turn, Turn::Resize(_))
    }

    pub(crate) fn follow_the_pool(&self) -> bool {
        !matches!(self.turn, Turn::Nobody) || self.untold.is_some()
    }

    pub(crate) fn is_aborting(&self) -> bool {
        self.doomed != 0
    }

    /// Whether the read has been given bytes that a port would have returned at once.
    pub(crate) fn is_ending(&self) -> bool {
        matches!(self.turn, Turn::Read(read) if read.awaiting.is_some() && read.is_partly_filled)
    }

    /// Whether a port would by now have ended the turn, or have begun to wait.
    pub(crate) fn is_lagging(&self) -> bool {
        match self.turn {
            Turn::Nobody => false,
            Turn::Read(read) => read.awaiting.is_some(),
            Turn::Resize(_) => true,
        }
    }

    /// How many bytes of the buffer a port would already have put into the read.
    pub(crate) fn claimed(&self) -> usize {
        match self.turn {
            Turn::Read(read) => read.claimed,
            _ => 0,
        }
    }

    pub(crate) fn deadline(&self) -> Option<Micros> {
        match self.turn {
            Turn::Read(read) if read.awaiting.is_none() => {
                let deadlines = [read.total_ends, read.interval_ends, read.asks_at];
                deadlines.into_iter().flatten().min()
            }
            _ => None,
        }
    }

    /// No pool read is left with a removed port to fail in place of the client's. So a sync asks the
    /// port, once it has had time to hear of the removal.
    pub(crate) fn watch_removed_port(&mut self, host: &dyn Host) {
        if let Turn::Read(read) = &mut self.turn
            && host.presence() == Presence::Removed
        {
            read.asks_at.get_or_insert(host.now().plus(REMOVAL_DELAY));
        }
    }

    /// Moves the bytes that the read has claimed out of the buffer.
    pub(crate) fn fill(&mut self, host: &mut dyn Host, count: usize) {
        let Turn::Read(read) = &mut self.turn else {
            return;
        };
        if host.fill_read(count) {
            (read.room, read.claimed) = (read.room - count, 0);
            read.is_partly_filled |= count != 0;
        } else {
            self.turn = Turn::Nobody;
        }
    }

    fn finish(&mut self, host: &mut dyn Host, status: Status, count: usize) {
        self.turn = Turn::Nobody;
        host.finish_read(status, count);
    }

    /// Cancels the reads that the client has issued so far. A port's cancelled read takes its bytes
    /// with it.
    pub(crate) fn abort(&mut self, host: &mut dyn Host) {
        self.doomed = host.queued_reads();
        if self.is_ending() {
            self.finish(host, Status::SUCCESS, 0);
        } else if self.is_reading() {
            host.drop_bytes(self.claimed());
            self.finish(host, Status::CANCELLED, 0);
        }
    }

    /// Keeps the failures of the pool's reads so far from the client.
    pub(crate) fn excuse_pool(&mut self, host: &dyn Host) {
        self.stale_results = host.pool().requests;
    }

    pub(crate) fn pool_was_cleared(&mut self) {
        self.stale_results = 0;
    }
}

impl Contract {
    /// A read of the pool has ended with `status`, and its `bytes` have been put in the buffer.
    ///
    /// This only takes note: it sends and completes nothing.
    pub fn received(&mut self, host: &mut dyn Host, status: Status, bytes: &[u8]) {
        if self.session != Session::Open {
            return;
        }
        let is_stale = self.reads.stale_results != 0;
        self.reads.stale_results -= usize::from(is_stale);
        if !bytes.is_empty() {
            (self.reads.failure, self.reads.has_asked_why) = (None, false);
            self.events.note_bytes(self.sync.received, bytes);
            self.sync.receive(bytes.len());
            if let Turn::Read(read) = &mut self.reads.turn {
                read.interval_ends = read.interval.map(|interval| host.now().plus(interval));
            }
        } else if is_stale {
            // Not even its success means anything: Microsoft's sample ends a queued read that is
            // cancelled with the status that it came with.
            if self.reads.failure.is_none() {
                host.hurry_pool();
            }
        } else if status.is_success() {
            self.events.port_does_not_wait();
        } else {
            self.pool_failed(host, status);
        }
    }

    /// The rest of the pool fails with this read, which must not reach the reads that the client
    /// issues next.
    fn pool_failed(&mut self, host: &mut dyn Host, status: Status) {
        (self.reads.failure, self.reads.untold) = (Some(status), Some(status));
        self.reads.excuse_pool(host);
        // If the port is in error, the pool can rest until the client has cleared that.
        if self.aborts_on_error && !core::mem::replace(&mut self.reads.has_asked_why, true) {
            self.sync.request();
        }
    }

    /// The client's read would have failed in the pool's place.
    fn tell_failure(&mut self, host: &mut dyn Host) -> bool {
        let Some(status) = self.reads.untold.take() else {
            return false;
        };
        match self.reads.turn {
            _ if status == Status::CANCELLED => self.reads.abort(host),
            // It may be about to return what came before the failure.
            Turn::Read(read) if read.awaiting.is_some() && read.has_bytes(host) => {}
            Turn::Read(_) => self.reads.finish(host, status, 0),
            Turn::Nobody | Turn::Resize(_) => {}
        }
        true
    }

    /// The port has answered a sync, which `cleared_an_abort` if it reported an error that aborts.
    pub(crate) fn port_works(&mut self, host: &mut dyn Host, cleared_an_abort: bool) {
        if cleared_an_abort && self.reads.failure.is_none() {
            self.reads.failure = Some(Status::CANCELLED);
            self.reads.abort(host);
        }
        self.reads.has_asked_why &= !cleared_an_abort;
        if self.reads.failure.take() == Some(Status::CANCELLED) {
            self.reads.excuse_pool(host);
        }
    }

    pub(crate) fn step_reads(&mut self, host: &mut dyn Host) -> bool {
        self.step_turn(host) || self.tell_failure(host)
    }

    fn step_turn(&mut self, host: &mut dyn Host) -> bool {
        match self.reads.turn {
            Turn::Nobody => self.next_turn(host),
            Turn::Read(read) => self.step_read(host, read),
            Turn::Resize(Some(call)) if self.resize.is_none() => {
                // The port queues a resize behind its reads, and only the pool's are left there.
                (self.reads.turn, self.resize) = (Turn::Resize(None), Some(Resizer::Turn));
                self.update_gate(host);
                host.send(Slot::Resize, call);
                true
            }
            Turn::Resize(_) => false,
        }
    }

    fn next_turn(&mut self, host: &mut dyn Host) -> bool {
        if !self.reads.may_have_queued {
            return false;
        }
        match host.next_read() {
            None => (self.reads.may_have_queued, self.reads.doomed) = (false, 0),
            Some(_) if self.reads.is_aborting() => {
                self.reads.doomed -= 1;
                host.finish_read(Status::CANCELLED, 0);
            }
            Some(queued) => self.begin_turn(host, queued),
        }
        true
    }

    /// The newcomer, a read or a resize, joins the reads.
    pub(crate) fn join_reads(&mut self, host: &mut dyn Host) {
        if !matches!(self.reads.turn, Turn::Nobody) || self.reads.may_have_queued {
            self.reads.may_have_queued = true;
            host.queue_newcomer();
        } else if let Some(queued) = host.hold_newcomer_as_read() {
            self.begin_turn(host, queued);
        }
    }

    fn begin_turn(&mut self, host: &dyn Host, queued: Queued) {
        self.reads.turn = match queued {
            Queued::Resize(call) => Turn::Resize(Some(call)),
            Queued::Read(length) => Turn::Read(self.new_read(host, length)),
        };
    }

    fn new_read(&mut self, host: &dyn Host, length: usize) -> Read {
        let limits = ReadTimeouts::of(&self.timeouts).for_length(length);
        let after = |delay: Micros| host.now().plus(delay);
        let may_end_short = limits.early != Early::Never || self.reads.failure.is_some();
        let needs_sync = may_end_short && host.buffered() < length;
        Read {
            room: length,
            is_partly_filled: false,
            claimed: 0,
            asks_at: None,
            early: limits.early,
            awaiting: needs_sync.then(|| self.sync.request()),
            total_ends: limits.total.map(after),
            interval: limits.interval,
            interval_ends: limits.interval.filter(|_| host.buffered() != 0).map(after),
        }
    }

    fn step_read(&mut self, host: &mut dyn Host, read: Read) -> bool {
        let buffered = host.buffered();
        let enough = read.room.min(host.message_length().unwrap_or(usize::MAX));
        let is_answered = (read.awaiting).is_none_or(|ticket| self.sync.is_answered(ticket));
        if read.awaiting.is_none() && buffered < enough && buffered != read.claimed {
            self.notice_cancelled_read(host);
            if let Turn::Read(read) = &mut self.reads.turn {
                read.claimed = buffered;
            }
        } else if buffered >= enough {
            self.reads.finish(host, Status::SUCCESS, enough);
        } else if buffered != 0 && is_answered && host.is_pool_blocked() {
            self.reads.fill(host, buffered);
        } else if (read.awaiting).is_some_and(|ticket| self.sync.has_caught_up(host, ticket)) {
            self.end_early_or_wait(host, read);
        } else {
            return false;
        }
        true
    }

    /// The buffer now has all that a port would have had when the read's turn began.
    fn end_early_or_wait(&mut self, host: &mut dyn Host, mut read: Read) {
        let buffered = host.buffered();
        let has_bytes = read.has_bytes(host);
        match (read.early, self.sync.failure) {
            (early, Some(failure)) if !has_bytes || early == Early::Never => {
                return self.reads.finish(host, failure, 0);
            }
            (Early::Never, _) => {}
            (Early::IfAnyElseTimeout, _) if !has_bytes => {
                return self.reads.finish(host, Status::TIMEOUT, 0);
            }
            (Early::IfAnyElseFull, _) if !has_bytes => {}
            (Early::IfAnyElseOne, _) if !has_bytes => read.room = 1,
            _ => return self.reads.finish(host, Status::SUCCESS, buffered),
        }
        read.awaiting = None;
        self.reads.turn = Turn::Read(read);
    }

    pub(crate) fn expire_read(&mut self, host: &mut dyn Host, now: Micros) {
        let is_due = |deadline: Option<Micros>| deadline.is_some_and(|due| due <= now);
        let Turn::Read(read) = &mut self.reads.turn else {
            return;
        };
        if read.awaiting.is_some() {
            return;
        }
        if is_due(read.total_ends) || is_due(read.interval_ends) {
            let count = read.claimed;
            self.reads.finish(host, Status::TIMEOUT, count);
        } else if is_due(read.asks_at) {
            (read.early, read.asks_at) = (Early::Never, None);
            read.awaiting = Some(self.sync.request());
        }
    }

    pub(crate) fn notice_cancelled_read(&mut self, host: &mut dyn Host) {
        if let Turn::Read(read) = self.reads.turn
            && !host.has_read()
        {
            host.drop_bytes(read.claimed);
            self.reads.turn = Turn::Nobody;
        }
    }

    pub(crate) fn resize_answered(&mut self, host: &mut dyn Host, answer: Answer) {
        if self.reads.is_resizing() {
            self.reads.finish(host, answer.status, 0);
        }
    }
}
