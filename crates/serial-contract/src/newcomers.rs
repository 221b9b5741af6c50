//! The client's requests, taken in one at a time and in the order in which they arrive.
//!
//! A port deals with each request inside the call that brings it. Here that takes round trips to
//! the port, so the next request waits until the last is where the port would have left it.

use crate::sync::Ticket;
use crate::{Answer, Call, Code, Contract, Host, Newcomer, Presence, Slot, Status};

/// How far the newcomer has got.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Admission {
    /// The bytes that came before it are to be dealt with first.
    CatchingUp(Newcomer, Ticket),
    /// A purge waits for the pool's reads: some ports refuse `RXCLEAR` while any are pending.
    Recalling(Call),
    /// The filter's own request is carrying it.
    Sent(Call),
    /// A purge waits for the reads that it has aborted.
    Aborting,
    /// A resize is with the port. If it is still there after this sync, the port has queued it.
    OnTrial(Ticket),
    /// It was, and is being taken back.
    Withdrawing,
}

impl Contract {
    pub(crate) fn is_purging(&self) -> bool {
        matches!(
            self.admission,
            Some(Admission::Recalling(call) | Admission::Sent(call)) if call.code == Code::Purge
        )
    }

    pub(crate) fn client_awaits_comm_status(&self) -> bool {
        matches!(
            self.admission,
            Some(Admission::CatchingUp(Newcomer::Call(call), ticket))
                if call.code == Code::GetCommStatus && !self.sync.is_answered(ticket)
        )
    }

    pub(crate) fn step_newcomers(&mut self, host: &mut dyn Host) -> bool {
        match self.admission {
            None => !self.reads.is_lagging() && self.take_newcomer(host),
            Some(Admission::CatchingUp(newcomer, ticket)) => {
                self.sync.has_caught_up(host, ticket)
                    && !self.reads.is_lagging()
                    && !self.events.is_lagging()
                    && self.admit_after_sync(host, newcomer)
            }
            Some(Admission::Recalling(call)) => {
                host.pool().in_flight == 0 && self.forward(host, call)
            }
            Some(Admission::Aborting) if !self.reads.is_aborting() => {
                self.finish_newcomer(host, Status::SUCCESS.into());
                true
            }
            Some(Admission::OnTrial(ticket)) if self.sync.is_answered(ticket) => {
                host.cancel(Slot::Resize);
                self.admission = Some(Admission::Withdrawing);
                true
            }
            Some(_) => false,
        }
    }

    fn take_newcomer(&mut self, host: &mut dyn Host) -> bool {
        let Some(newcomer) = host.next_newcomer() else {
            return false;
        };
        host.hurry_pool();
        // A port that is asleep holds a new request, and one that is in error or gone fails it. The
        // sync's own request meets the same fate, and wakes an idle port as the client's would.
        let is_port_in_doubt = host.presence() != Presence::Running
            || self.aborts_on_error
            || self.reads.failure.is_some();
        let needs_sync = match newcomer {
            Newcomer::Call(call) => call.code != Code::WaitOnMask || self.events.is_client_waiting,
            Newcomer::Read | Newcomer::TooShort(_) => false,
        };
        if is_port_in_doubt || needs_sync {
            self.admission = Some(Admission::CatchingUp(newcomer, self.sync.request()));
        } else {
            self.admit(host, newcomer);
        }
        true
    }

    fn admit_after_sync(&mut self, host: &mut dyn Host, newcomer: Newcomer) -> bool {
        self.events.note_unscanned(&self.sync);
        let aborted = self.is_aborting_for_port().then_some(Status::CANCELLED);
        let refusal = self
            .sync
            .failure
            .or(aborted)
            .filter(|failure| match newcomer {
                Newcomer::Call(Call { code, .. }) | Newcomer::TooShort(code) => {
                    code != Code::GetCommStatus
                }
                // What was read before the port went away is still the client's.
                Newcomer::Read => *failure == Status::CANCELLED || host.buffered() == 0,
            });
        match refusal {
            Some(status) => self.finish_newcomer(host, status.into()),
            None => return self.admit(host, newcomer),
        }
        true
    }

    /// Says whether it could go on.
    fn admit(&mut self, host: &mut dyn Host, newcomer: Newcomer) -> bool {
        match newcomer {
            Newcomer::Call(call) => return self.perform(host, call),
            Newcomer::TooShort(_) => self.finish_newcomer(host, Status::BUFFER_TOO_SMALL.into()),
            Newcomer::Read => {
                self.admission = None;
                self.join_reads(host);
            }
        }
        true
    }

    pub(crate) fn notice_cancelled_newcomer(&mut self, host: &mut dyn Host) {
        // A call that is with the port is seen to its end, since the port may yet agree to it.
        match self.admission.filter(|_| !host.has_newcomer()) {
            None | Some(Admission::OnTrial(_) | Admission::Withdrawing) => {}
            Some(Admission::Sent(_)) => host.cancel(Slot::Prompt),
            Some(_) => self.admission = None,
        }
    }

    pub(crate) fn finish_newcomer(&mut self, host: &mut dyn Host, answer: Answer) {
        self.admission = None;
        host.finish_newcomer(answer);
    }
}
