//! The wait mask.
//!
//! The filter's own wait fetches every event from the port. But a port may signal a byte before it
//! has completed the read that took it, and a client that then asks finds nothing. So `EV_RXCHAR`
//! and `EV_RXFLAG` are reported only for bytes that can be counted and read. A signal that came too
//! soon is dropped, and the byte raises the event itself when it is here.

use crate::contract::Asker;
use crate::sync::{Sync, Ticket};
use crate::wire::{EV_RXCHAR, EV_RXFLAG, EVENT_CHAR_BYTE};
use crate::{Answer, Call, Code, Contract, Host, Message, Slot, Status};

const RECEIVE_EVENTS: u32 = EV_RXCHAR | EV_RXFLAG;

/// After this many of the filter's waits in a row have brought nothing new, the port is taken to
/// signal without cause. Waiting again for it would be a spin.
const MOST_FALSE_ALARMS: u8 = 4;

/// Whether the filter wants `EV_RXCHAR` for itself, to end the pool's back-off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Hint {
    /// The pool's reads stay pending, so it has no need.
    #[default]
    Unwanted,
    Wanted,
    /// It is in the port's mask.
    InForce,
    Refused,
}

/// The filter's own `WAIT_ON_MASK`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum OwnWait {
    #[default]
    Idle,
    Pending,
    /// Pending, and cancelled because nobody needs it.
    Withdrawn,
}

/// Positions count bytes since the open.
#[derive(Debug, Default)]
pub(crate) struct Events {
    /// The client's.
    mask: u32,
    /// What the port has signalled, and the client has yet to hear.
    signalled: u32,
    /// The receive events that have their bytes here, and have not been reported since.
    earned: u32,
    /// Those of them that more than one byte has earned.
    earned_twice: u32,
    /// Events that the port may have in store, though no byte here has earned them. The first byte
    /// of a burst ends a wait, for one, and the rest end the next at once.
    plausible: u32,
    /// The bytes before this position have earned their `EV_RXCHAR`.
    counted: u64,
    /// The bytes before this position are too old to earn `EV_RXFLAG`.
    scanned: u64,
    event_char: Option<u8>,
    /// Bytes arrive unseen, so the port's receive events have to be believed.
    is_blind: bool,
    pub(crate) is_client_waiting: bool,
    pub(crate) own_wait: OwnWait,
    /// That has ended since the client's wait began, or was last looked at.
    has_heard: bool,
    /// The sync that must be complete before events are reported.
    awaiting: Option<Ticket>,
    false_alarms: u8,
    hint: Hint,
}

impl Events {
    pub(crate) fn set_chars(&mut self, chars: &Message) {
        self.event_char = chars.bytes().get(EVENT_CHAR_BYTE).copied();
        self.scanned = self.counted;
    }

    /// `bytes` have reached the buffer, from `position` on.
    pub(crate) fn note_bytes(&mut self, position: u64, bytes: &[u8]) {
        let old = usize::try_from(self.scanned.saturating_sub(position)).unwrap_or(usize::MAX);
        let new = bytes.get(old..).unwrap_or_default();
        if self.mask & EV_RXFLAG != 0 {
            let flags = new.iter().filter(|byte| Some(**byte) == self.event_char);
            self.earn(EV_RXFLAG, flags.take(2).count() as u64);
        }
        self.note_arrivals(position + bytes.len() as u64);
    }

    /// This many bytes are known to have reached the port.
    pub(crate) fn note_arrivals(&mut self, arrived: u64) {
        if arrived > self.counted {
            self.earn(EV_RXCHAR & self.mask, arrived - self.counted);
            (self.counted, self.false_alarms) = (arrived, 0);
        }
    }

    /// After a sync. Bytes that have not fitted in the buffer may hold the event character.
    pub(crate) fn note_unscanned(&mut self, sync: &Sync) {
        if sync.arrived > sync.received || self.event_char.is_none() {
            self.plausible |= self.mask & EV_RXFLAG;
        }
    }

    /// The port is in error, and will neither be read nor say how many bytes it has.
    pub(crate) fn lose_sight(&mut self) {
        self.is_blind = true;
    }

    /// The port has its own record of what arrived meanwhile.
    pub(crate) fn regain_sight(&mut self) {
        if core::mem::take(&mut self.is_blind) {
            self.scanned = self.counted;
            self.plausible = self.mask & RECEIVE_EVENTS;
        }
    }

    pub(crate) fn follow_the_pool(&self) -> bool {
        self.is_client_waiting || self.hint != Hint::Unwanted
    }

    /// Whether a port might by now have ended the client's wait.
    pub(crate) fn is_lagging(&self) -> bool {
        self.is_client_waiting && (self.has_news() || self.own_wait != OwnWait::Pending)
    }

    fn earn(&mut self, event: u32, times: u64) {
        if self.is_blind {
            return;
        }
        for _ in 0..times.min(2) {
            self.earned_twice |= self.earned & event;
            self.earned |= event;
        }
    }

    /// Forgets every event but these.
    fn keep_only(&mut self, events: u32) {
        self.signalled &= events;
        self.earned &= events;
        self.earned_twice &= events;
        self.plausible &= events;
    }

    fn has_news(&self) -> bool {
        self.has_heard || self.signalled | self.earned | self.plausible != 0
    }

    /// The bytes after `position` have been purged, and the next to arrive will take their place.
    pub(crate) fn rewind(&mut self, position: u64) {
        (self.counted, self.scanned) = (position, position);
    }

    /// A read of the pool has succeeded with no bytes, in spite of its time-outs.
    pub(crate) fn port_does_not_wait(&mut self) {
        if self.hint == Hint::Unwanted {
            self.hint = Hint::Wanted;
        }
    }

    pub(crate) fn hint_mask_answered(&mut self, answer: Answer) {
        self.hint = match answer.status.is_success() {
            true => Hint::InForce,
            false => Hint::Refused,
        };
    }

    /// The bit that the port's mask has for the filter's sake.
    fn hint_bit(&self) -> u32 {
        match self.hint {
            Hint::InForce => EV_RXCHAR,
            _ => 0,
        }
    }

    pub(crate) fn mask_for_port(&self, mask: u32) -> Message {
        Message::of_word(mask | self.hint_bit())
    }

    pub(crate) fn mask_for_client(&self, mut mask: Message) -> Message {
        mask.set_word(0, mask.word(0) & !(self.hint_bit() & !self.mask));
        mask
    }
}

fn reported(events: u32) -> Answer {
    Answer {
        status: Status::SUCCESS,
        output: Message::of_word(events),
    }
}

impl Contract {
    /// The newcomer is a wait.
    pub(crate) fn begin_wait(&mut self, host: &mut dyn Host) {
        if self.events.mask == 0 || host.has_wait() {
            host.finish_newcomer(Status::INVALID_PARAMETER.into());
            return;
        }
        host.hold_newcomer_as_wait();
        let events = &mut self.events;
        (events.is_client_waiting, events.has_heard) = (true, false);
        (events.awaiting, events.false_alarms) = (None, 0);
    }

    /// The port has taken the client's new mask.
    pub(crate) fn set_mask(&mut self, host: &mut dyn Host, mask: u32) {
        let events = &mut self.events;
        events.mask = mask;
        events.keep_only(mask);
        events.scanned = events.counted;
        events.is_client_waiting = false;
        host.finish_wait(reported(0));
    }

    pub(crate) fn step_events(&mut self, host: &mut dyn Host) -> bool {
        let events = &mut self.events;
        if events.hint == Hint::Wanted && self.prompt.is_none() {
            let input = Message::of_word(events.mask | EV_RXCHAR);
            let code = Code::SetWaitMask;
            return self.ask(host, Asker::Events, Call { code, input });
        }
        let should_listen = match events.is_client_waiting {
            true => !events.has_heard,
            false => events.hint == Hint::InForce && events.false_alarms < MOST_FALSE_ALARMS,
        };
        match events.own_wait {
            OwnWait::Idle if should_listen => {
                events.own_wait = OwnWait::Pending;
                host.send(Slot::Wait, Call::query(Code::WaitOnMask));
                return true;
            }
            OwnWait::Pending if !should_listen => {
                events.own_wait = OwnWait::Withdrawn;
                host.cancel(Slot::Wait);
                return true;
            }
            OwnWait::Withdrawn => return false,
            OwnWait::Idle | OwnWait::Pending => {}
        }
        match events.awaiting {
            _ if !events.is_client_waiting => return false,
            None if events.has_news() => {
                events.awaiting = Some(self.sync.request());
            }
            Some(ticket) if self.sync.has_caught_up(host, ticket) => self.report_events(host),
            _ => return false,
        }
        true
    }

    /// The port has seen the filter's wait, and has answered a sync since.
    fn report_events(&mut self, host: &mut dyn Host) {
        let events = &mut self.events;
        events.note_unscanned(&self.sync);
        let is_crying_wolf = events.false_alarms >= MOST_FALSE_ALARMS;
        if !is_crying_wolf && !events.is_blind {
            events.signalled &= !RECEIVE_EVENTS | events.earned | events.plausible;
        }
        let report = match events.signalled {
            0 => events.earned,
            signalled => signalled,
        };
        if events.own_wait == OwnWait::Pending {
            events.plausible = 0;
        }
        // The port will signal for the bytes that have not fitted, and they must not do so again.
        events.scanned = events.counted;
        (events.awaiting, events.has_heard) = (None, false);
        if report != 0 || is_crying_wolf {
            events.is_client_waiting = false;
            if host.finish_wait(reported(report)) {
                let plausible = report & events.earned_twice;
                events.keep_only(!report);
                events.plausible |= plausible;
                events.note_unscanned(&self.sync);
            }
        }
    }

    pub(crate) fn wait_answered(&mut self, host: &mut dyn Host, answer: Answer) {
        let events = &mut self.events;
        if core::mem::take(&mut events.own_wait) == OwnWait::Withdrawn {
            events.signalled |= answer.output.word(0) & events.mask;
            return;
        }
        if !answer.status.is_success() {
            (events.is_client_waiting, events.false_alarms) = (false, MOST_FALSE_ALARMS);
            host.finish_wait(answer.status.into());
            return;
        }
        events.signalled |= answer.output.word(0) & events.mask;
        events.has_heard = true;
        events.false_alarms = events.false_alarms.saturating_add(1);
    }
}
