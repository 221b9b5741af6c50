//! Open and close: giving the port the pool's time-outs, and giving it the client's back.

use crate::contract::Asker;
use crate::events::{Events, OwnWait};
use crate::reads::Reads;
use crate::sync::Sync;
use crate::wire::ERROR_ABORT;
use crate::{Answer, Call, Code, Contract, Host, ReadTimeouts, Slot, Status};

/// Where the handle is. Most states are named for the call that goes to the port in them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Session {
    #[default]
    Closed,
    GetTimeouts,
    SetTimeouts,
    GetHandflow,
    GetChars,
    Open,
    /// The filter's own requests and the pool's are on their way back.
    Closing,
    /// With abort-on-error, a port takes no time-outs until its error has been cleared.
    ClearError,
    RestoreTimeouts,
}

impl Contract {
    /// A handle has been opened. This leads to [`Host::open_pool`] or [`Host::session_ended`].
    pub fn open(&mut self) {
        if self.session == Session::Closed {
            self.session = Session::GetTimeouts;
            self.reads = Reads::default();
            self.events = Events::default();
            self.sync = Sync::default();
        }
    }

    /// Its last handle has been closed. This leads to [`Host::session_ended`].
    pub fn close(&mut self, host: &mut dyn Host) {
        match self.session {
            Session::Closed | Session::Closing | Session::ClearError | Session::RestoreTimeouts => {
            }
            // The port has yet to be given anything.
            Session::GetTimeouts if self.prompt.is_none() => self.end_session(host, false),
            _ => {
                self.session = Session::Closing;
                (self.reads, self.admission) = (Reads::default(), None);
                self.events.is_client_waiting = false;
                host.finish_read(Status::CANCELLED, 0);
                host.finish_newcomer(Status::CANCELLED.into());
                host.finish_wait(Status::CANCELLED.into());
                Slot::ALL.into_iter().for_each(|slot| host.cancel(slot));
                self.update_gate(host);
                host.close_pool();
            }
        }
    }

    pub(crate) fn step_session(&mut self, host: &mut dyn Host) -> bool {
        let set_timeouts = |input| Call {
            code: Code::SetTimeouts,
            input,
        };
        let call = match self.session {
            Session::Closed | Session::Open => return false,
            Session::GetTimeouts => Call::query(Code::GetTimeouts),
            Session::SetTimeouts => {
                self.owes_timeouts = true;
                set_timeouts(ReadTimeouts::FIRST_BYTE.over(self.timeouts))
            }
            Session::GetHandflow => Call::query(Code::GetHandflow),
            Session::GetChars => Call::query(Code::GetChars),
            Session::Closing => return self.step_closing(host),
            Session::ClearError => Call::query(Code::GetCommStatus),
            Session::RestoreTimeouts => set_timeouts(self.timeouts),
        };
        self.ask(host, Asker::Session, call)
    }

    fn step_closing(&mut self, host: &mut dyn Host) -> bool {
        let is_asking = self.prompt.is_some() || self.resize.is_some();
        if is_asking || self.events.own_wait != OwnWait::Idle || host.pool().requests != 0 {
            return false;
        }
        match (self.owes_timeouts, self.aborts_on_error) {
            (false, _) => self.end_session(host, false),
            (true, true) => self.session = Session::ClearError,
            (true, false) => self.session = Session::RestoreTimeouts,
        }
        true
    }

    pub(crate) fn session_answered(&mut self, host: &mut dyn Host, answer: Answer) {
        let has = |code: Code| {
            answer.status.is_success() && answer.output.bytes().len() >= code.output_length()
        };
        match self.session {
            Session::GetTimeouts if has(Code::GetTimeouts) => {
                let are_the_pools = ReadTimeouts::of(&answer.output) == ReadTimeouts::FIRST_BYTE;
                if !(self.owes_timeouts && are_the_pools) {
                    self.timeouts = answer.output;
                }
                self.session = Session::SetTimeouts;
            }
            Session::SetTimeouts if has(Code::SetTimeouts) => self.session = Session::GetHandflow,
            Session::GetTimeouts | Session::SetTimeouts => self.end_session(host, true),
            // A port keeps these two from one open to the next.
            Session::GetHandflow => {
                if has(Code::GetHandflow) {
                    self.aborts_on_error = answer.output.word(0) & ERROR_ABORT != 0;
                }
                self.session = Session::GetChars;
            }
            Session::GetChars => {
                if has(Code::GetChars) {
                    self.events.set_chars(&answer.output);
                }
                self.session = Session::Open;
                self.update_gate(host);
                host.open_pool();
            }
            Session::ClearError => self.session = Session::RestoreTimeouts,
            Session::RestoreTimeouts => {
                self.owes_timeouts = !answer.status.is_success();
                self.end_session(host, false);
            }
            Session::Closed | Session::Open | Session::Closing => {}
        }
    }

    fn end_session(&mut self, host: &mut dyn Host, refused: bool) {
        self.session = Session::Closed;
        host.set_aborting(false);
        host.session_ended(refused);
    }
}
