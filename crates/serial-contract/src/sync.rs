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

/// The question that is with the port.
#[derive(Clone, Copy, Debug)]
struct Question {
    code: Code,
    /// What the pool had brought before it went.
    brought: u64,
}

/// Counts are of bytes since the open.
#[derive(Debug, Default)]
pub(crate) struct Sync {
    wanted: Ticket,
    begun: Ticket,
    done: Ticket,
    question: Option<Question>,
    tries: u8,
    /// What has reached the buffer.
    pub(crate) received: u64,
    /// What is known to have reached the port.
    pub(crate) arrived: u64,
    /// When to stop waiting for the difference.
    give_up_at: Option<Micros>,
    /// Why the last question failed, if it did.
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
    pub(crate) fn has_caught_up(&self, host: &impl Host, ticket: Ticket) -> bool {
        self.is_answered(ticket) && !self.is_receiving(host)
    }

    fn is_receiving(&self, host: &impl Host) -> bool {
        self.expects_bytes() && !host.pool().is_blocked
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
    fn brought(&self, host: &impl Host) -> u64 {
        self.received + host.pool().bytes as u64
    }
}

impl Contract {
    pub(crate) fn step_sync(&mut self, host: &mut impl Host) -> bool {
        if self.sync.is_answered(self.sync.wanted) || self.prompt.is_some() {
            return false;
        }
        // Asking again is of no use until the bytes of the last answer have stopped moving.
        if self.sync.tries != 0 && self.sync.is_receiving(host) {
            return false;
        }
        // With abort-on-error, clearing an error is the client's to do. Another call then shows at
        // least that the port has finished what it was doing, and whether it is in error.
        let code = match self.aborts_on_error && !self.client_awaits_comm_status() {
            true => Code::GetTimeouts,
            false => Code::GetCommStatus,
        };
        let brought = self.sync.brought(host);
        self.sync.question = Some(Question { code, brought });
        self.sync.begun = self.sync.wanted;
        self.ask(host, Asker::Sync, Call::query(code))
    }

    pub(crate) fn sync_answered(&mut self, host: &mut impl Host, answer: Answer) {
        let sync = &mut self.sync;
        let Some(question) = sync.question.take() else {
            return;
        };
        sync.failure = Some(answer.status).filter(|status| !status.is_success());
        let (mut in_port, mut errors) = (0, 0);
        if question.code == Code::GetCommStatus {
            sync.comm_status = Some(answer);
            if sync.failure.is_none() {
                in_port = answer.output.word(IN_QUEUE_WORD);
                errors = answer.output.word(ERRORS_WORD);
            }
        }
        sync.errors |= errors;

        // Bytes that came up while the question was below may or may not be in its answer. Adding
        // them to it could promise the client bytes that do not exist.
        let brought = sync.brought(host);
        sync.arrived = brought.max(question.brought + u64::from(in_port));
        sync.give_up_at = (sync.arrived > sync.received).then(|| host.now().plus(PATIENCE));
        sync.tries += 1;
        if in_port == 0 || brought == question.brought || sync.tries == MOST_TRIES {
            (sync.done, sync.tries) = (sync.begun, 0);
        }

        self.events.note_arrivals(sync.arrived);
        if sync.failure.is_none() {
            self.port_works(host, self.aborts_on_error && errors != 0);
        }
    }
}
