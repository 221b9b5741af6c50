//! Catching up with the port.
//!
//! A byte that has arrived may still be in the port's own queue: a pool read ends with the first
//! byte of a burst, and the next one brings the rest. A client with no filter would find them all.
//! So before a read returns short, an event is reported or a control request takes effect, the
//! contract asks the port how many bytes it holds, and waits for that many.

use crate::contract::Asker;
use crate::wire::{ERRORS_WORD, IN_QUEUE_WORD};
use crate::{Answer, Call, Code, Contract, Host, Micros, Status};

/// How long to wait for bytes that the port says it has. They normally come at once.
const PATIENCE: Micros = Micros::from_millis(2);

/// How often to ask in one sync, while bytes keep moving between the question and its answer.
const MOST_TRIES: u8 = 8;

/// A claim on the next sync to begin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

/// Counts are of bytes since the open.
#[derive(Debug, Default)]
pub(crate) struct Sync {
    wanted: Ticket,
    begun: Ticket,
    done: Ticket,
    /// What the pool had brought before the question went down.
    brought_before: u64,
    /// The port has just been seen not to be in error.
    has_probed: bool,
    tries: u8,
    /// What has reached the buffer.
    pub(crate) received: u64,
    /// What is known to have reached the port.
    pub(crate) arrived: u64,
    /// When to stop waiting for the difference.
    give_up_at: Option<Micros>,
    /// How the port failed the last question, as it would have failed the client's own request.
    pub(crate) failure: Option<Status>,
    /// The port's last answer to `GET_COMMSTATUS`.
    pub(crate) comm_status: Option<Answer>,
    /// The line errors that it reported, which cleared them. They are kept for the client.
    pub(crate) errors: u32,
}

impl Sync {
    pub(crate) fn request(&mut self) -> Ticket {
        self.wanted = Ticket(self.begun.0 + 1);
        self.wanted
    }

    pub(crate) fn is_answered(&self, ticket: Ticket) -> bool {
        self.done >= ticket
    }

    /// Whether the buffer has every byte that had arrived when `ticket` was given, or all that fit.
    pub(crate) fn has_caught_up(&self, host: &dyn Host, ticket: Ticket) -> bool {
        self.is_answered(ticket) && !self.is_receiving(host)
    }

    fn is_receiving(&self, host: &dyn Host) -> bool {
        self.expects_bytes() && !host.is_pool_blocked()
    }

    pub(crate) fn expects_bytes(&self) -> bool {
        self.give_up_at.is_some()
    }

    pub(crate) fn deadline(&self) -> Option<Micros> {
        self.give_up_at
    }

    pub(crate) fn expire(&mut self, now: Micros) {
        self.give_up_at.take_if(|deadline| *deadline <= now);
    }

    pub(crate) fn receive(&mut self, count: usize) {
        self.received += count as u64;
        if self.received >= self.arrived {
            self.forget_unreceived();
        }
    }

    pub(crate) fn forget_unreceived(&mut self) {
        (self.arrived, self.give_up_at) = (self.received, None);
    }

    /// What the pool's reads have brought, whether or not it has reached the buffer.
    fn brought(&self, host: &dyn Host) -> u64 {
        self.received + host.pool().bytes as u64
    }
}

impl Contract {
    pub(crate) fn step_sync(&mut self, host: &mut dyn Host) -> bool {
        if self.sync.is_answered(self.sync.wanted) || self.prompt.is_some() {
            return false;
        }
        // Asking again is of no use until the bytes of the last answer have stopped moving.
        if self.sync.tries != 0 && self.sync.is_receiving(host) {
            return false;
        }
        // With abort-on-error, clearing an error is the client's to do. So another call goes first,
        // which the port cancels if it is in error.
        let is_safe = self.sync.tries != 0 || self.sync.has_probed;
        let (asker, code) =
            match self.aborts_on_error && !is_safe && !self.client_awaits_comm_status() {
                true => (Asker::Probe, Code::GetTimeouts),
                false => (Asker::Sync, Code::GetCommStatus),
            };
        self.sync.brought_before = self.sync.brought(host);
        self.sync.begun = self.sync.wanted;
        self.ask(host, asker, Call::query(code))
    }

    pub(crate) fn probe_answered(&mut self, answer: Answer) {
        let sync = &mut self.sync;
        sync.failure = failure_of(answer);
        sync.has_probed = sync.failure.is_none();
        if !sync.has_probed {
            sync.done = sync.begun;
            self.events.lose_sight();
        }
    }

    pub(crate) fn comm_status_answered(&mut self, host: &mut dyn Host, answer: Answer) {
        let sync = &mut self.sync;
        (sync.failure, sync.comm_status) = (failure_of(answer), Some(answer));
        let output = Some(answer.output).filter(|_| answer.status.is_success());
        let output = output.unwrap_or_default();
        let (in_port, errors) = (output.word(IN_QUEUE_WORD), output.word(ERRORS_WORD));
        sync.errors |= errors;

        // Bytes that came up while the question was below may or may not be in its answer. Adding
        // them to it could promise the client bytes that do not exist.
        let brought = sync.brought(host);
        sync.arrived = brought.max(sync.brought_before + u64::from(in_port));
        sync.give_up_at = (sync.arrived > sync.received).then(|| host.now().plus(PATIENCE));
        (sync.tries, sync.has_probed) = (sync.tries + 1, false);
        let is_exact = in_port == 0 || brought == sync.brought_before;
        self.events.note_arrivals(sync.arrived);
        if is_exact || sync.tries == MOST_TRIES {
            (sync.done, sync.tries) = (sync.begun, 0);
            self.events.regain_sight();
        }

        if sync.failure.is_none() {
            host.hurry_pool();
            host.set_aborting(self.is_aborting_for_port());
            self.port_works(host, self.aborts_on_error && errors != 0);
        }
    }

    /// Whether the port would be cancelling every request, had a sync not cleared its error.
    pub(crate) fn is_aborting_for_port(&self) -> bool {
        self.aborts_on_error && self.sync.errors != 0
    }
}

fn failure_of(answer: Answer) -> Option<Status> {
    Some(answer.status).filter(|status| !status.is_success() && !status.is_unknown_code())
}
