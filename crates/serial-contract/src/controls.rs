//! What each control request does. None takes effect unless the port agrees.

use crate::contract::{Asker, Resizer};
use crate::newcomers::Admission;
use crate::wire::{ERROR_ABORT, ERRORS_WORD, IN_QUEUE_WORD, PURGE_RXABORT, PURGE_RXCLEAR};
use crate::{Answer, Call, Code, Contract, Host, ReadTimeouts, Slot, Status};

impl Contract {
    /// Begins on the newcomer, and says whether it could.
    pub(crate) fn perform(&mut self, host: &mut dyn Host, call: Call) -> bool {
        match call.code {
            Code::GetCommStatus => self.report_comm_status(host),
            Code::WaitOnMask => {
                self.admission = None;
                self.begin_wait(host);
            }
            Code::SetTimeouts if !ReadTimeouts::of(&call.input).are_valid() => {
                self.finish_newcomer(host, Status::INVALID_PARAMETER.into());
            }
            Code::Purge => {
                self.admission = Some(Admission::Recalling(call));
                self.update_gate(host);
            }
            // Whether a resize waits for the client's reads is the port's to say.
            Code::SetQueueSize if self.reads.is_reading() => {
                self.resize = Some(Resizer::Trial);
                host.send(Slot::Resize, call);
                self.admission = Some(Admission::OnTrial(self.sync.request()));
            }
            Code::SetQueueSize => {
                self.admission = None;
                self.join_reads(host);
            }
            _ => return self.forward(host, call),
        }
        true
    }

    pub(crate) fn forward(&mut self, host: &mut dyn Host, call: Call) -> bool {
        let input = match call.code {
            Code::SetTimeouts => ReadTimeouts::FIRST_BYTE.over(call.input),
            Code::SetWaitMask => self.events.mask_for_port(call.input.word(0)),
            _ => call.input,
        };
        let sent = self.ask(host, Asker::Control, Call { input, ..call });
        if sent {
            self.admission = Some(Admission::Sent(call));
        }
        sent
    }

    pub(crate) fn control_answered(&mut self, host: &mut dyn Host, mut answer: Answer) {
        let Some(Admission::Sent(call)) = self.admission else {
            return;
        };
        if !answer.status.is_success() {
            return self.finish_newcomer(host, answer);
        }
        match call.code {
            Code::SetTimeouts => self.timeouts = call.input,
            Code::GetTimeouts => {
                answer.output = ReadTimeouts::of(&self.timeouts).over(answer.output);
            }
            Code::SetWaitMask => self.set_mask(host, call.input.word(0)),
            Code::GetWaitMask => answer.output = self.events.mask_for_client(answer.output),
            Code::SetChars => self.events.set_chars(&call.input),
            Code::SetHandflow => {
                self.aborts_on_error = call.input.word(0) & ERROR_ABORT != 0;
                host.set_aborting(self.is_aborting_for_port());
            }
            Code::Purge => {
                self.purge(host, call.input.word(0));
                self.admission = Some(Admission::Aborting);
                return;
            }
            _ => {}
        }
        self.finish_newcomer(host, answer);
    }

    pub(crate) fn trial_answered(&mut self, host: &mut dyn Host, answer: Answer) {
        match self.admission {
            Some(Admission::Withdrawing) if answer.status == Status::CANCELLED => {
                self.admission = None;
                self.join_reads(host);
            }
            Some(_) => self.finish_newcomer(host, answer),
            None => {}
        }
    }

    fn purge(&mut self, host: &mut dyn Host, mask: u32) {
        if mask & PURGE_RXABORT != 0 {
            self.reads.abort(host);
        }
        if mask & PURGE_RXCLEAR != 0 {
            // What is in the client's read is no longer the port's to clear.
            self.reads.fill(host, self.reads.claimed());
            host.clear();
            self.reads.pool_was_cleared();
            self.sync.forget_unreceived();
            self.events.rewind(self.sync.received);
        }
    }

    fn report_comm_status(&mut self, host: &mut dyn Host) {
        let mut answer = self.sync.comm_status.unwrap_or(Status::CANCELLED.into());
        let unclaimed = (host.buffered() - self.reads.claimed()) as u64;
        let count = unclaimed + (self.sync.arrived - self.sync.received);
        let output = &mut answer.output;
        output.set_word(IN_QUEUE_WORD, count.try_into().unwrap_or(u32::MAX));
        output.set_word(ERRORS_WORD, self.sync.errors);
        self.admission = None;
        // The client's next request may come inside the completion.
        host.set_aborting(false);
        if host.finish_newcomer(answer) && answer.status.is_success() {
            self.sync.errors = 0;
        }
        host.set_aborting(self.is_aborting_for_port());
    }
}
