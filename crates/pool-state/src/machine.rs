//! Where each request is, and what to do next.

use alloc::collections::TryReserveError;
use alloc::vec::Vec;
use core::mem;

use crate::pace::Pace;
use crate::{Pooled, Sink, Step, Ticket};

/// Where one request is.
enum Slot<R: Pooled> {
    Idle(R),
    Pending(R::Canceller),
    /// Pending, and cancelled by us.
    Recalled,
    /// Waiting for those sent before it, or for room in the sink.
    Completed {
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
    Reached,
}

/// Whether results are waiting for room in the sink.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pressure {
    None,
    /// The oldest does not fit.
    Blocked,
    /// One that did not fit has been taken, and others were waiting behind it.
    Easing,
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

/// The requests that have been sent, and whose results the sink has yet to take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outstanding {
    /// How many there are.
    pub requests: usize,
    /// How many of them are with the target.
    pub in_flight: usize,
    /// The bytes that the others have brought.
    pub bytes: usize,
    /// The room that the oldest needs in the sink, or zero while it is in flight.
    pub room_needed: usize,
}

/// The requests `R` of one stream. It starts paused and closed, and sends while it is neither.
pub struct Machine<R: Pooled, S> {
    /// A ring. From `oldest` on, `sent` slots are in the order of sending; the rest are idle.
    slots: Vec<Slot<R>>,
    oldest: usize,
    sent: usize,
    /// How many of those are `Pending` or `Recalled`.
    in_flight: usize,
    /// Sending, with every request in flight. [`Machine::next`] works it out, and whatever could
    /// change it clears it.
    all_in_flight: bool,
    session: Session,
    /// A session that has been opened, until its [`Step::Begin`].
    opening: Option<S>,
    pauses: u32,
    /// The requests that are pending are to be cancelled, and have not all come back.
    recalling: bool,
    /// Once they are back, their results and the sink are to be emptied.
    discarding: bool,
    stop: Stop,
    pace: Pace,
    timer_running: bool,
    /// A client may be waiting.
    demand: bool,
    pressure: Pressure,
    times_full: u64,
}

impl<R: Pooled, S> Machine<R, S> {
    /// A machine for `requests`.
    pub fn new(requests: Vec<R>) -> Result<Self, TryReserveError> {
        let mut slots = Vec::new();
        slots.try_reserve_exact(requests.len())?;
        slots.extend(requests.into_iter().map(Slot::Idle));
        Ok(Self {
            slots,
            oldest: 0,
            sent: 0,
            in_flight: 0,
            all_in_flight: false,
            session: Session::Closed,
            opening: None,
            pauses: 1,
            recalling: false,
            discarding: false,
            stop: Stop::Unwatched,
            pace: Pace::Full,
            timer_running: false,
            demand: false,
            pressure: Pressure::None,
            times_full: 0,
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
            self.recall();
        }
    }

    /// Stops sending, and leaves the requests that are pending where they are. It adds up with
    /// pauses, and [`Machine::resume`] undoes it.
    pub fn suspend(&mut self) {
        self.pauses += 1;
        self.all_in_flight = false;
        // A client that was waiting for data may now have to be passed on.
        self.demand = true;
    }

    /// Cancels the requests that are pending, keeping what they bring. Nothing is sent until they
    /// are all back.
    pub fn recall(&mut self) {
        self.recalling = true;
        self.all_in_flight = false;
    }

    /// Suspends and recalls, and reports the stop once every request is back. Pauses add up.
    pub fn pause(&mut self) {
        self.suspend();
        self.recall();
        self.stop = Stop::Awaited;
    }

    /// Recalls, and drops every result up to the last of those requests. Nothing is sent or taken
    /// meanwhile. During a pause, the stop is then reported again.
    pub fn discard(&mut self) {
        self.recall();
        self.discarding = true;
        self.stop = Stop::Awaited;
    }

    /// Undoes one pause or suspend.
    pub fn resume(&mut self) {
        self.pauses = self.pauses.saturating_sub(1);
        self.pace = Pace::Full;
    }

    /// A client may be waiting for what the sink has.
    pub fn demand(&mut self) {
        self.demand = true;
    }

    /// Ends a back-off's wait, so that one request goes out now.
    pub fn hurry(&mut self) {
        self.pace.hurry();
    }

    /// The delay of a [`Step::Wait`] has passed.
    pub fn tick(&mut self) {
        self.timer_running = false;
        self.pace.tick();
    }

    /// The request that was sent with `ticket` is back, or was refused.
    pub fn complete(&mut self, ticket: Ticket, request: R) {
        let recalled = matches!(self.slots.get(ticket.0), Some(Slot::Recalled));
        self.replace(ticket.0, Slot::Completed { request, recalled });
        self.in_flight -= 1;
        self.all_in_flight = false;
        // Whoever closed the gate may be waiting for this, even if the result does not fit.
        self.demand |= self.in_flight == 0 && self.pauses != 0;
    }

    /// The usual case of [`Machine::complete`] and [`Machine::next`] in one: the oldest request of a
    /// full pool is back with data that fits. If so, the ring turns by one, and the step is to take
    /// that request and send it again with the same ticket. If not, nothing changes.
    ///
    /// Only for a caller that takes the turn with it, after a `next` that returned `None`.
    #[inline(always)]
    pub fn try_rotate(&mut self, ticket: Ticket, transferred: usize, sink: &impl Sink) -> bool {
        let usual = ticket.0 == self.oldest
            && self.all_in_flight
            && (1..=sink.room()).contains(&transferred);
        if usual {
            self.oldest = if ticket.0 + 1 == self.slots.len() {
                0
            } else {
                ticket.0 + 1
            };
            self.pace = Pace::Full;
            // The caller renews the demand if the take leaves a client to be served.
            self.demand = false;
        }
        usual
    }

    /// A quick way to know that [`Machine::next`] would return `None`.
    #[inline(always)]
    pub fn is_at_rest(&self, sink: &impl Sink) -> bool {
        self.all_in_flight && !(self.demand && sink.has_backlog())
    }

    /// Takes out each request in turn, while the stream is paused and none is outstanding. It must
    /// [come home](Machine::come_home) before the next is taken, and before the stream resumes.
    pub fn lend(&mut self) -> Option<R> {
        if self.pauses == 0 || self.sent != 0 {
            return None;
        }
        let Slot::Idle(request) = self.replace(self.oldest, Slot::Taken) else {
            return None;
        };
        self.oldest = self.after(self.oldest, 1);
        Some(request)
    }

    /// The request of a [`Step::Take`] with no ticket.
    pub fn come_home(&mut self, request: R) {
        self.replace(
            self.after(self.oldest, self.slots.len() - 1),
            Slot::Idle(request),
        );
    }

    /// The next thing to do, or `None` until something else happens.
    pub fn next(&mut self, sink: &impl Sink) -> Option<Step<R, S>> {
        self.recalling &= self.in_flight != 0;
        self.all_in_flight = self.is_sending() && self.in_flight == self.slots.len();
        if let Some(session) = self.opening.take() {
            return Some(Step::Begin(session));
        }
        if self.recalling
            && let Some(canceller) = self.recall_newest()
        {
            return Some(Step::Cancel(canceller));
        }
        if self.session == Session::Closing || self.discarding {
            return (self.in_flight == 0).then(|| self.drop_results());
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

    /// The gate: whether a session is open, and neither a pause nor a recall holds it.
    pub fn is_sending(&self) -> bool {
        self.session == Session::Open && self.pauses == 0 && !self.recalling && !self.discarding
    }

    /// Whether a pause or a suspend has yet to be undone.
    pub fn is_paused(&self) -> bool {
        self.pauses != 0
    }

    /// Whether requests are being held back because they bring no bytes.
    pub fn is_backing_off(&self) -> bool {
        self.is_sending() && self.pace != Pace::Full && self.sent < self.slots.len()
    }

    /// Whether it is backing off with nothing outstanding, so that nobody is reading the target.
    pub fn is_starved(&self) -> bool {
        self.is_backing_off() && self.sent == 0
    }

    /// How often results have had to wait for room. Those that wait in one spell count once.
    pub fn times_full(&self) -> u64 {
        self.times_full
    }

    /// What has been sent and not yet taken.
    pub fn outstanding(&self) -> Outstanding {
        let brought = |age: usize| match self.slots.get(self.after(self.oldest, age))? {
            Slot::Completed { request, .. } => Some(request.transferred()),
            _ => None,
        };
        let completed = (0..self.sent).filter_map(brought);
        Outstanding {
            requests: self.sent,
            in_flight: self.in_flight,
            bytes: completed.take(self.sent - self.in_flight).sum(),
            room_needed: brought(0).map_or(0, |bytes| bytes.max(1)),
        }
    }

    /// The state at this moment.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            open: self.session == Session::Open,
            paused: self.is_paused(),
            backing_off: self.is_backing_off(),
            in_flight: self.in_flight,
        }
    }

    /// The index `steps` further round the ring, for at most one lap.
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

    /// Takes the oldest result, if it is back and fits.
    fn take_oldest(&mut self, sink: &impl Sink) -> Option<Step<R, S>> {
        let Slot::Completed { request, .. } = self.slots.get(self.oldest)? else {
            self.pressure = Pressure::None;
            return None;
        };
        if request.transferred().max(1) > sink.room() {
            let before = mem::replace(&mut self.pressure, Pressure::Blocked);
            self.times_full += u64::from(before == Pressure::None);
            // A sink that was saving up for a client's long read can now see that it must not.
            return (before != Pressure::Blocked && sink.has_backlog()).then_some(Step::Serve);
        }
        if self.pressure == Pressure::Blocked {
            self.pressure = Pressure::Easing;
        }
        let vacated = self.oldest;
        let Slot::Completed {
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
            // It goes out ahead of any idle request, which moves to the slot that it has left.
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
        let Slot::Idle(mut request) = self.replace(self.after(self.oldest, self.sent), Slot::Taken)
        else {
            return None;
        };
        let ticket = self.depart(&mut request);
        Some(Step::Send(request, ticket))
    }

    /// Counts the request as pending before it is sent, since it may be back before the send returns.
    fn depart(&mut self, request: &mut R) -> Ticket {
        let index = self.after(self.oldest, self.sent);
        self.replace(index, Slot::Pending(request.canceller()));
        self.sent += 1;
        self.in_flight += 1;
        Ticket(index)
    }

    /// Newest first, so that the device does not start on a read that is about to be cancelled.
    fn recall_newest(&mut self) -> Option<R::Canceller> {
        (0..self.sent).rev().find_map(|age| {
            let index = self.after(self.oldest, age);
            let Slot::Pending(canceller) = *self.slots.get(index)? else {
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
                Slot::Completed { request, .. } => Slot::Idle(request),
                idle => idle,
            };
        }
        self.sent = 0;
        self.discarding = false;
        if self.session == Session::Closing {
            self.session = Session::Closed;
            return Step::End;
        }
        Step::Discard
    }
}
