//! Where each request is, and what to do next.

use alloc::collections::TryReserveError;
use alloc::vec::Vec;
use core::mem;

use crate::pace::Pace;
use crate::{Pooled, Sink, Step, Ticket};

/// Where one request is.
enum Slot<R: Pooled> {
    Home(R),
    Away(R::Canceller),
    /// Away, and cancelled by us.
    Recalled,
    /// Back, and waiting for those before it, or for room.
    Done {
        request: R,
        recalled: bool,
    },
    /// With the step that is being performed.
    Taken,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Session {
    Closed,
    Open,
    /// Its requests are being recalled, and what they bring is dropped.
    Closing,
}

/// What a waiter in a pause is owed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stop {
    Unwatched,
    Awaited,
    /// Awaited, and the results and the sink are to be emptied first.
    Discarding,
    Reached,
}

/// The state at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// Whether a session is open.
    pub open: bool,
    /// Whether the stream is paused.
    pub paused: bool,
    /// Whether requests are being held back because they bring no bytes.
    pub backing_off: bool,
    /// How many requests are with the target.
    pub in_flight: usize,
}

/// The requests `R` of one stream. It starts paused and closed, and sends while it is neither.
pub struct Machine<R: Pooled, S> {
    /// A ring. From `oldest` on, `sent` slots are in the order of sending; the rest are at home.
    slots: Vec<Slot<R>>,
    oldest: usize,
    sent: usize,
    /// How many of those are `Away` or `Recalled`.
    in_flight: usize,
    /// Sending, with every request away: worked out by [`Machine::next`], and cleared by whatever
    /// could change that.
    full: bool,
    session: Session,
    /// A session that has been opened, until its [`Step::Begin`].
    opening: Option<S>,
    pauses: u32,
    stop: Stop,
    pace: Pace,
    timer_running: bool,
    /// A client may be waiting.
    demand: bool,
}

impl<R: Pooled, S> Machine<R, S> {
    /// A machine for `requests`.
    #[inline(always)]
    pub fn new(requests: Vec<R>) -> Result<Self, TryReserveError> {
        let mut slots = Vec::new();
        slots.try_reserve_exact(requests.len())?;
        slots.extend(requests.into_iter().map(Slot::Home));
        Ok(Self {
            slots,
            oldest: 0,
            sent: 0,
            in_flight: 0,
            full: false,
            session: Session::Closed,
            opening: None,
            pauses: 1,
            stop: Stop::Unwatched,
            pace: Pace::Full,
            timer_running: false,
            demand: false,
        })
    }

    /// Opens a session, unless the last one is still open or has requests away.
    pub fn open(&mut self, session: impl FnOnce() -> S) -> bool {
        let free = self.session == Session::Closed;
        if free {
            self.session = Session::Open;
            self.opening = Some(session());
            self.pace = Pace::Full;
        }
        free
    }

    /// Ends the session that is open. Nothing more of it reaches the sink.
    pub fn close(&mut self) {
        if self.session == Session::Open {
            self.session = Session::Closing;
            self.full = false;
        }
    }

    /// Stops sending and recalls every request, keeping what they bring. Pauses add up.
    pub fn pause(&mut self) {
        self.pauses += 1;
        self.full = false;
        // A client that was waiting for data must now be passed on.
        self.demand = true;
        if self.stop != Stop::Discarding {
            self.stop = Stop::Awaited;
        }
    }

    /// During a pause: drops every result so far, and then reports the stop again.
    pub fn discard(&mut self) {
        self.stop = Stop::Discarding;
    }

    /// Undoes one pause.
    pub fn resume(&mut self) {
        self.pauses = self.pauses.saturating_sub(1);
        self.pace = Pace::Full;
    }

    /// A client may be waiting for what the sink has.
    pub fn demand(&mut self) {
        self.demand = true;
    }

    /// The delay of a [`Step::Wait`] has passed.
    pub fn tick(&mut self) {
        self.timer_running = false;
        self.pace.tick();
    }

    /// The request that was sent with `ticket` is back, or was refused.
    pub fn complete(&mut self, ticket: Ticket, request: R) {
        let recalled = matches!(self.slots.get(ticket.0), Some(Slot::Recalled));
        self.replace(ticket.0, Slot::Done { request, recalled });
        self.in_flight -= 1;
        self.full = false;
    }

    /// The usual case of [`Machine::complete`] and [`Machine::next`] in one: the oldest request of a
    /// full pool is back with data that fits. If so, the ring turns by one, and the step is to take
    /// that request and send it again with the same ticket. If not, nothing changes.
    ///
    /// Only for a caller that takes the turn with it, after a `next` that returned `None`.
    #[inline(always)]
    pub fn try_rotate(&mut self, ticket: Ticket, transferred: usize, sink: &impl Sink) -> bool {
        let usual =
            ticket.0 == self.oldest && self.full && (1..=sink.room()).contains(&transferred);
        if usual {
            self.oldest = if ticket.0 + 1 == self.slots.len() {
                0
            } else {
                ticket.0 + 1
            };
            self.pace = Pace::Full;
            // Whoever takes the data looks for a client itself.
            self.demand = false;
        }
        usual
    }

    /// A quick way to know that [`Machine::next`] would return `None`.
    #[inline(always)]
    pub fn is_at_rest(&self, sink: &impl Sink) -> bool {
        self.full && !(self.demand && sink.has_backlog())
    }

    /// The request of a [`Step::Take`] with no ticket.
    pub fn come_home(&mut self, request: R) {
        self.replace(
            self.after(self.oldest, self.slots.len() - 1),
            Slot::Home(request),
        );
    }

    /// The next thing to do, or `None` until something else happens.
    pub fn next(&mut self, sink: &impl Sink) -> Option<Step<R, S>> {
        self.full = self.is_sending() && self.in_flight == self.slots.len();
        if let Some(session) = self.opening.take() {
            return Some(Step::Begin(session));
        }
        if !self.is_sending() {
            if let Some(canceller) = self.recall_newest() {
                return Some(Step::Cancel(canceller));
            }
            if self.session == Session::Closing || self.stop == Stop::Discarding {
                return (self.in_flight == 0).then(|| self.drop_results());
            }
        }
        if self.demand && sink.has_backlog() {
            self.demand = false;
            return Some(Step::Serve);
        }
        if let Some(step) = self.take_oldest(sink) {
            return Some(step);
        }
        if self.is_sending() {
            self.refill()
        } else {
            self.come_to_rest(sink)
        }
    }

    /// True, once, after the [`Machine::next`] that found a pause complete: nothing is away, and
    /// nothing will be sent before the resume.
    pub fn take_stopped(&mut self) -> bool {
        let reached = self.stop == Stop::Reached;
        if reached {
            self.stop = Stop::Unwatched;
        }
        reached
    }

    /// Whether a session is open and no pause holds it: the gate.
    #[inline(always)]
    pub fn is_sending(&self) -> bool {
        self.session == Session::Open && self.pauses == 0
    }

    /// The state at this moment.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            open: self.session == Session::Open,
            paused: self.pauses != 0,
            backing_off: self.is_sending()
                && self.pace != Pace::Full
                && self.sent < self.slots.len(),
            in_flight: self.in_flight,
        }
    }

    /// The index `steps` further round the ring, for at most one lap.
    #[inline(always)]
    fn after(&self, index: usize, steps: usize) -> usize {
        (index + steps)
            .checked_sub(self.slots.len())
            .unwrap_or(index + steps)
    }

    fn replace(&mut self, index: usize, new: Slot<R>) -> Slot<R> {
        self.slots
            .get_mut(index)
            .map_or(Slot::Taken, |slot| mem::replace(slot, new))
    }

    /// The oldest result, if it is back and fits.
    fn take_oldest(&mut self, sink: &impl Sink) -> Option<Step<R, S>> {
        let Slot::Done { request, .. } = self.slots.get(self.oldest)? else {
            return None;
        };
        if request.transferred().max(1) > sink.room() {
            return None;
        }
        let vacated = self.oldest;
        let Slot::Done {
            mut request,
            recalled,
        } = self.replace(vacated, Slot::Taken)
        else {
            return None;
        };
        self.oldest = self.after(vacated, 1);
        self.sent -= 1;
        // Our own cancel says nothing about the device.
        if !recalled {
            self.pace.observe(request.transferred());
        }
        let again = (self.is_sending() && self.pace == Pace::Full).then(|| {
            // It goes out ahead of any request at home, which moves to the slot that it has left.
            let displaced = self.replace(self.after(self.oldest, self.sent), Slot::Taken);
            self.replace(vacated, displaced);
            self.depart(&mut request)
        });
        Some(Step::Take(request, again))
    }

    fn refill(&mut self) -> Option<Step<R, S>> {
        if self.sent == self.slots.len() {
            return None;
        }
        if let Err(delay) = self.pace.admit() {
            return (!mem::replace(&mut self.timer_running, true)).then_some(Step::Wait(delay));
        }
        let Slot::Home(mut request) = self.replace(self.after(self.oldest, self.sent), Slot::Taken)
        else {
            return None;
        };
        let ticket = self.depart(&mut request);
        Some(Step::Send(request, ticket))
    }

    /// Counts the request as away before it is sent, since it may be back before the send returns.
    fn depart(&mut self, request: &mut R) -> Ticket {
        let index = self.after(self.oldest, self.sent);
        self.replace(index, Slot::Away(request.canceller()));
        self.sent += 1;
        self.in_flight += 1;
        Ticket(index)
    }

    /// Newest first, so that the device does not start on a read that is about to be cancelled.
    fn recall_newest(&mut self) -> Option<R::Canceller> {
        (0..self.sent).rev().find_map(|age| {
            let index = self.after(self.oldest, age);
            let Slot::Away(canceller) = *self.slots.get(index)? else {
                return None;
            };
            self.replace(index, Slot::Recalled);
            Some(canceller)
        })
    }

    /// Not sending, with nothing to cancel and nothing to take.
    fn come_to_rest(&mut self, sink: &impl Sink) -> Option<Step<R, S>> {
        if self.in_flight == 0 && self.stop == Stop::Awaited {
            self.stop = Stop::Reached;
        }
        let drained = self.session == Session::Open && self.sent == 0 && !sink.has_backlog();
        (drained && mem::take(&mut self.demand)).then_some(Step::PassOn)
    }

    /// With every request back.
    fn drop_results(&mut self) -> Step<R, S> {
        for slot in &mut self.slots {
            *slot = match mem::replace(slot, Slot::Taken) {
                Slot::Done { request, .. } => Slot::Home(request),
                home => home,
            };
        }
        self.sent = 0;
        if self.stop == Stop::Discarding {
            self.stop = Stop::Awaited;
        }
        if self.session == Session::Closing {
            self.session = Session::Closed;
            return Step::End;
        }
        Step::Discard
    }
}
