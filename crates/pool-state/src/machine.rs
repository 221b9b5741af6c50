//! Where each request is, and what to do next.

use alloc::collections::{TryReserveError, VecDeque};
use alloc::vec::Vec;
use core::mem;

use crate::pace::Pace;
use crate::{Pooled, Sink, Step, Ticket};

/// A request that has been sent, and whose result has not been taken.
enum Slot<R: Pooled> {
    Away(R::Canceller),
    /// Away, and cancelled by us.
    Recalled,
    /// Back, and waiting for those before it, or for room.
    Done {
        request: R,
        recalled: bool,
    },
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
    /// In the order of sending. Neither this nor `home` ever outgrows its first allocation.
    sent: VecDeque<Slot<R>>,
    /// The ticket of the front of `sent`.
    oldest: usize,
    home: Vec<R>,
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
    /// A machine for the requests in `home`.
    pub fn new(home: Vec<R>) -> Result<Self, TryReserveError> {
        let mut sent = VecDeque::new();
        sent.try_reserve_exact(home.len())?;
        Ok(Self {
            sent,
            oldest: 0,
            home,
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
        }
    }

    /// Stops sending and recalls every request, keeping what they bring. Pauses add up.
    pub fn pause(&mut self) {
        self.pauses += 1;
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
    #[inline(always)]
    pub fn complete(&mut self, ticket: Ticket, request: R) {
        if let Some(slot) = self.sent.get_mut(ticket.0.wrapping_sub(self.oldest)) {
            let recalled = matches!(slot, Slot::Recalled);
            *slot = Slot::Done { request, recalled };
        }
    }

    /// The request of a [`Step::Take`] with no ticket.
    pub fn come_home(&mut self, request: R) {
        self.home.push(request);
    }

    /// The next thing to do, or `None` until something else happens.
    #[inline(always)]
    pub fn next(&mut self, sink: &impl Sink) -> Option<Step<R, S>> {
        if self.is_sending() && self.opening.is_none() {
            self.deliver(sink, true).or_else(|| self.refill())
        } else {
            self.wind_down(sink)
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

    /// Whether a session is open and no pause holds it.
    pub fn is_sending(&self) -> bool {
        self.session == Session::Open && self.pauses == 0
    }

    /// The state at this moment.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            open: self.session == Session::Open,
            paused: self.pauses != 0,
            backing_off: self.pace != Pace::Full && !self.home.is_empty(),
            in_flight: self.in_flight(),
        }
    }

    fn in_flight(&self) -> usize {
        let away = |slot: &&Slot<R>| !matches!(slot, Slot::Done { .. });
        self.sent.iter().filter(away).count()
    }

    /// Serves a client, or else takes the oldest result if it is back and fits.
    #[inline(always)]
    fn deliver(&mut self, sink: &impl Sink, sending: bool) -> Option<Step<R, S>> {
        if self.demand && sink.has_backlog() {
            self.demand = false;
            return Some(Step::Serve);
        }
        let Slot::Done { request, .. } = self.sent.front()? else {
            return None;
        };
        let transferred = request.transferred();
        if transferred.max(1) > sink.room() {
            return None;
        }
        let Slot::Done {
            mut request,
            recalled,
        } = self.sent.pop_front()?
        else {
            return None;
        };
        self.oldest = self.oldest.wrapping_add(1);
        // Our own cancel says nothing about the device.
        if !recalled {
            self.pace.observe(transferred);
        }
        let again = (sending && self.pace == Pace::Full).then(|| self.depart(&mut request));
        Some(Step::Take(request, again))
    }

    #[inline(always)]
    fn refill(&mut self) -> Option<Step<R, S>> {
        self.home.last()?;
        match self.pace.admit() {
            Ok(()) => {
                let mut request = self.home.pop()?;
                let ticket = self.depart(&mut request);
                Some(Step::Send(request, ticket))
            }
            Err(delay) => {
                (!mem::replace(&mut self.timer_running, true)).then_some(Step::Wait(delay))
            }
        }
    }

    /// Counts the request as away before it is sent, since it may be back before the send returns.
    #[inline(always)]
    fn depart(&mut self, request: &mut R) -> Ticket {
        let ticket = Ticket(self.oldest.wrapping_add(self.sent.len()));
        self.sent.push_back(Slot::Away(request.canceller()));
        ticket
    }

    /// Everything but streaming: a session's start and end, and pauses.
    #[cold]
    fn wind_down(&mut self, sink: &impl Sink) -> Option<Step<R, S>> {
        if let Some(session) = self.opening.take() {
            return Some(Step::Begin(session));
        }
        // Newest first, so that the device does not start on a read that is about to be cancelled.
        for slot in self.sent.iter_mut().rev() {
            if let Slot::Away(canceller) = *slot {
                *slot = Slot::Recalled;
                return Some(Step::Cancel(canceller));
            }
        }
        let all_back = self.in_flight() == 0;
        if self.session == Session::Closing || self.stop == Stop::Discarding {
            return all_back.then(|| self.drop_results());
        }
        let step = self.deliver(sink, false);
        if step.is_some() || !all_back {
            return step;
        }
        if self.stop == Stop::Awaited {
            self.stop = Stop::Reached;
        }
        let drained = self.session == Session::Open && self.sent.is_empty() && !sink.has_backlog();
        (drained && mem::take(&mut self.demand)).then_some(Step::PassOn)
    }

    fn drop_results(&mut self) -> Step<R, S> {
        while let Some(Slot::Done { request, .. }) = self.sent.pop_front() {
            self.home.push(request);
        }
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
