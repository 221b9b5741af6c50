//! The client's control requests, one at a time. None takes effect unless the port agrees.

use crate::contract::{Asker, Resizer};
use crate::reads::Place;
use crate::sync::Ticket;
use crate::wire::{ERROR_ABORT, ERRORS_WORD, IN_QUEUE_WORD, PURGE_RXABORT, PURGE_RXCLEAR};
use crate::{Answer, Call, Code, Contract, Host, ReadTimeouts, Slot, Status};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Control {
    call: Call,
    phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The bytes and the reads that came before it are to be dealt with first.
    CatchingUp(Ticket, Place),
    /// A purge waits for the pool's reads: some ports refuse `RXCLEAR` while any are pending.
    Recalling,
    /// The filter's own request is carrying it.
    Sent,
    /// A purge waits for the reads that it has aborted.
    Aborting,
    /// A resize is with the port. If it is still there after this sync, the port has queued it.
    OnTrial(Ticket),
}

impl Contract {
    pub(crate) fn is_purging(&self) -> bool {
        self.control.is_some_and(|Control { call, phase }| {
            call.code == Code::Purge && matches!(phase, Phase::Recalling | Phase::Sent)
        })
    }

    pub(crate) fn client_awaits_comm_status(&self) -> bool {
        self.control.is_some_and(|Control { call, phase }| {
            call.code == Code::GetCommStatus
                && matches!(phase, Phase::CatchingUp(ticket, _) if !self.sync.is_answered(ticket))
        })
    }

    pub(crate) fn step_control(&mut self, host: &mut impl Host) -> bool {
        let Some(Control { call, phase }) = self.control else {
            return self.begin_control(host);
        };
        match phase {
            Phase::CatchingUp(ticket, place) => {
                self.sync.has_caught_up(host, ticket)
                    && !self.reads.lags_before(place)
                    && self.perform(host, call)
            }
            Phase::Recalling => host.pool().in_flight == 0 && self.forward(host, call),
            Phase::Aborting if !self.reads.is_aborting() => {
                self.finish_control(host, Status::SUCCESS.into());
                true
            }
            Phase::OnTrial(ticket) if self.sync.is_answered(ticket) => {
                host.cancel(Slot::Resize);
                self.enter(call, Phase::Sent);
                true
            }
            Phase::Sent | Phase::Aborting | Phase::OnTrial(_) => false,
        }
    }

    fn begin_control(&mut self, host: &mut impl Host) -> bool {
        match host.next_control() {
            None => return false,
            Some(Err(status)) => _ = host.finish_control(status.into()),
            // A wait catches up when it has something to report, and not before.
            Some(Ok(call)) if call.code == Code::WaitOnMask && self.reads.failure.is_none() => {
                self.begin_wait(host);
            }
            Some(Ok(call)) => {
                let phase = Phase::CatchingUp(self.sync.request(), self.reads.last_place(host));
                self.enter(call, phase);
            }
        }
        true
    }

    /// Says whether it could go on.
    fn perform(&mut self, host: &mut impl Host, call: Call) -> bool {
        match call.code {
            Code::GetCommStatus => self.report_comm_status(host),
            Code::WaitOnMask => match self.sync.failure.filter(|_| self.reads.failure.is_some()) {
                Some(failure) => self.finish_control(host, failure.into()),
                None => {
                    self.control = None;
                    self.begin_wait(host);
                }
            },
            Code::SetTimeouts if !ReadTimeouts::of(&call.input).are_valid() => {
                self.finish_control(host, Status::INVALID_PARAMETER.into());
            }
            Code::Purge => {
                self.enter(call, Phase::Recalling);
                self.recall_pool(host);
            }
            // Whether a resize waits for the client's reads is the port's to say.
            Code::SetQueueSize if self.reads.is_reading() => {
                self.resize = Some(Resizer::Trial);
                host.send(Slot::Resize, call);
                let ticket = self.sync.request();
                self.enter(call, Phase::OnTrial(ticket));
            }
            Code::SetQueueSize => {
                self.control = None;
                host.queue_control_behind_reads();
            }
            _ => return self.forward(host, call),
        }
        true
    }

    fn forward(&mut self, host: &mut impl Host, call: Call) -> bool {
        let input = match call.code {
            Code::SetTimeouts => ReadTimeouts::FIRST_BYTE.over(call.input),
            Code::SetWaitMask => self.events.mask_for_port(call.input.word(0)),
            _ => call.input,
        };
        let sent = self.ask(host, Asker::Control, Call { input, ..call });
        if sent {
            self.enter(call, Phase::Sent);
        }
        sent
    }

    pub(crate) fn control_answered(&mut self, host: &mut impl Host, mut answer: Answer) {
        let Some(Control { call, .. }) = self.control else {
            return;
        };
        if !answer.status.is_success() {
            return self.finish_control(host, answer);
        }
        match call.code {
            Code::SetTimeouts => self.timeouts = call.input,
            Code::GetTimeouts => {
                answer.output = ReadTimeouts::of(&self.timeouts).over(answer.output);
            }
            Code::SetWaitMask => self.set_mask(host, call.input.word(0)),
            Code::GetWaitMask => answer.output = self.events.mask_for_client(answer.output),
            Code::SetChars => self.events.set_chars(&call.input),
            Code::SetHandflow => self.aborts_on_error = call.input.word(0) & ERROR_ABORT != 0,
            Code::Purge => {
                self.purge(host, call.input.word(0));
                return self.enter(call, Phase::Aborting);
            }
            _ => {}
        }
        self.finish_control(host, answer);
    }

    pub(crate) fn trial_answered(&mut self, host: &mut impl Host, answer: Answer) {
        match self.control.map(|control| control.phase) {
            Some(Phase::Sent) if answer.status == Status::CANCELLED => {
                self.control = None;
                host.queue_control_behind_reads();
            }
            Some(_) => self.finish_control(host, answer),
            None => {}
        }
    }

    fn purge(&mut self, host: &mut impl Host, mask: u32) {
        if mask & PURGE_RXABORT != 0 {
            self.reads.abort(host);
        }
        if mask & PURGE_RXCLEAR != 0 {
            // What is in the client's read is no longer the port's to clear.
            self.reads.fill(host, self.reads.claimed(host));
            host.clear();
            self.reads.pool_was_cleared();
            self.sync.forget_unreceived();
            self.events.rewind(self.sync.received);
        }
    }

    fn report_comm_status(&mut self, host: &mut impl Host) {
        let mut answer = self.sync.comm_status.unwrap_or(Status::CANCELLED.into());
        let unclaimed = (host.buffered() - self.reads.claimed(host)) as u64;
        let count = unclaimed + (self.sync.arrived - self.sync.received);
        let output = &mut answer.output;
        output.set_word(IN_QUEUE_WORD, count.try_into().unwrap_or(u32::MAX));
        output.set_word(ERRORS_WORD, self.sync.errors);
        self.control = None;
        if host.finish_control(answer) && answer.status.is_success() {
            self.sync.errors = 0;
        }
    }

    pub(crate) fn notice_cancelled_control(&mut self, host: &mut impl Host) {
        let Some(control) = self.control.filter(|_| !host.has_control()) else {
            return;
        };
        // A call that is with the port is seen to its end, since the port may yet agree to it.
        match control.phase {
            Phase::Sent | Phase::OnTrial(_) if control.call.code == Code::SetQueueSize => {
                host.cancel(Slot::Resize);
            }
            Phase::Sent => host.cancel(Slot::Prompt),
            _ => self.control = None,
        }
    }

    fn enter(&mut self, call: Call, phase: Phase) {
        self.control = Some(Control { call, phase });
    }

    fn finish_control(&mut self, host: &mut impl Host, answer: Answer) {
        self.control = None;
        host.finish_control(answer);
    }
}
