//! Taking turns at a stream's work. IRQL <= `DISPATCH_LEVEL`.
//!
//! Whoever finds the baton free takes a turn: it performs the state machine's steps until there are
//! none. Whoever does not, such as a completion inside the turn's own send, leaves its news under
//! the lock and returns. So there is one sender, nothing waits, and nothing recurses.
//!
//! A function that takes [`Shared`] runs under the lock. One that returns a [`Turn`] has decided
//! the next step, which its caller performs with the lock dropped.

use alloc::boxed::Box;
use core::sync::atomic::Ordering::Relaxed;

use kmdf::request::Canceller;
use kmdf::{File, Millis, OnDeferred, OnWork, Passive, Result, Status, try_box};
use pool_state::{Machine, Pooled, Sink, Step, Ticket};

use crate::{Consumer, Served, Spent, Stream};

/// The steps in one turn, after which a work item carries on. A DPC would bound the stack but not
/// the time at `DISPATCH_LEVEL`.
const BURST: u32 = 16;

pub(crate) type StreamMachine<'d> = Machine<Member<'d>, Option<File<'d>>>;

/// The baton with a step in it, or `None` if this thread has nothing to do.
type Turn<'d, C> = Option<Box<Baton<'d, C>>>;

/// What the stream's lock guards.
pub(crate) struct Shared<'d, C> {
    pub(crate) machine: StreamMachine<'d>,
    /// The baton, between turns.
    pub(crate) free: Option<Box<Baton<'d, C>>>,
    /// The baton of a turn that used up its burst. The next turn starts with the step in it.
    pub(crate) interrupted: Turn<'d, C>,
}

/// What the one thread that has the turn may use without the lock.
pub(crate) struct Baton<'d, C> {
    pub(crate) consumer: C,
    pub(crate) file: Option<File<'d>>,
    step: Option<Step<Member<'d>, Option<File<'d>>>>,
}

impl<C> Baton<'_, C> {
    #[inline(always)]
    pub(crate) fn new(consumer: C) -> Result<Box<Self>> {
        try_box(Self {
            consumer,
            file: None,
            step: None,
        })
    }
}

/// How a completion routine goes on.
pub(crate) enum Start<'d, C> {
    /// It has the turn, and its own request is the one to take and resend.
    InOrder(Box<Baton<'d, C>>, Spent<'d>),
    /// Its request is with the state machine.
    Otherwise(Turn<'d, C>),
}

impl<'d, C: Consumer<'d>> Stream<'d, C> {
    #[inline(always)]
    pub(crate) fn start_turn(
        &self,
        shared: &mut Shared<'d, C>,
        request: Spent<'d>,
    ) -> Start<'d, C> {
        let (ticket, transferred) = (Ticket(request.tag()), request.transferred());
        let machine = &mut shared.machine;
        match shared
            .free
            .take_if(|baton| machine.try_rotate(ticket, transferred, &**baton))
        {
            Some(baton) => {
                self.awaiting_data.store(false, Relaxed);
                Start::InOrder(baton, request)
            }
            None => Start::Otherwise(self.leave_result(shared, request)),
        }
    }

    #[cold]
    fn leave_result(&self, shared: &mut Shared<'d, C>, request: Spent<'d>) -> Turn<'d, C> {
        shared.report(Served::Nobody, Some(request));
        self.join(shared)
    }

    /// After [`Start::InOrder`].
    #[inline(always)]
    pub(crate) fn end_turn(
        &self,
        shared: &mut Shared<'d, C>,
        baton: Box<Baton<'d, C>>,
        served: Served,
        refused: Option<Spent<'d>>,
    ) -> Turn<'d, C> {
        shared.report(served, refused);
        if !shared.machine.is_at_rest(&*baton) {
            return self.next_step(shared, baton, BURST);
        }
        self.awaiting_data.store(!baton.has_backlog(), Relaxed);
        // `None`, since there is one baton.
        shared.free.replace(baton)
    }

    /// Tells the state machine something, and does the work that follows unless another thread is
    /// already at it.
    #[inline(never)]
    pub(crate) fn update(
        &self,
        state: &C::State,
        news: &mut (dyn FnMut(&mut StreamMachine<'d>) + Send),
    ) {
        let turn = self.shared.with(|shared| {
            news(&mut shared.machine);
            self.join(shared)
        });
        if let Some(baton) = turn {
            self.perform_steps(state, baton);
        }
    }

    #[cold]
    #[inline(never)]
    fn join(&self, shared: &mut Shared<'d, C>) -> Turn<'d, C> {
        match shared.free.take() {
            Some(baton) => self.next_step(shared, baton, BURST),
            None => shared.interrupted.take(),
        }
    }

    #[cold]
    #[inline(never)]
    fn next_step(
        &self,
        shared: &mut Shared<'d, C>,
        mut baton: Box<Baton<'d, C>>,
        steps_left: u32,
    ) -> Turn<'d, C> {
        baton.step = shared.machine.next(&*baton);
        let at_rest = baton.step.is_none();
        let awaiting_data = at_rest && shared.machine.is_sending() && !baton.has_backlog();
        self.awaiting_data.store(awaiting_data, Relaxed);
        let mut turn = Some(baton);
        if at_rest {
            shared.free = turn.take();
        } else if steps_left == 0 {
            shared.interrupted = turn.take();
            self.continuation.enqueue();
        }
        // Last, because the waiter may go on to delete the work item.
        if shared.machine.take_stopped() {
            self.stopped.set();
        }
        turn
    }

    /// Each pass takes the lock once, both to report on a step and to get the next.
    #[cold]
    #[inline(never)]
    pub(crate) fn perform_steps(&self, state: &C::State, mut baton: Box<Baton<'d, C>>) {
        for steps_left in (0..BURST).rev() {
            let (served, refused) = self.perform(state, &mut baton);
            let turn = self.shared.with(|shared| {
                shared.report(served, refused);
                self.next_step(shared, baton, steps_left)
            });
            let Some(next) = turn else { return };
            baton = next;
        }
    }

    #[inline(always)]
    fn perform(&self, state: &C::State, baton: &mut Baton<'d, C>) -> (Served, Option<Spent<'d>>) {
        let (consumer, file) = (&mut baton.consumer, baton.file.as_ref());
        let (mut served, mut outgoing) = (Served::Nobody, None);
        match baton.step.take() {
            Some(Step::Take(Member(request), again)) => {
                if request.status().is_error() && request.status() != Status::CANCELLED {
                    self.counters.failures.fetch_add(1, Relaxed);
                }
                served = self.take_data(state, baton, &request);
                match again {
                    Some(ticket) => outgoing = Some((request, ticket)),
                    None => self
                        .shared
                        .with(|shared| shared.machine.come_home(Member(request))),
                }
            }
            Some(Step::Send(Member(mut request), ticket)) => {
                // Each request's first trip in a session starts here, with the last session's data.
                request.zero_output();
                outgoing = Some((request, ticket));
            }
            Some(Step::Cancel(canceller)) => canceller.cancel(),
            Some(Step::Serve) => served = consumer.serve(state, file),
            Some(Step::PassOn) => served = consumer.pass_on(state, file),
            Some(Step::Wait(delay)) => self.back_off.start(Millis(delay)),
            Some(Step::Discard) => consumer.discard(state),
            Some(Step::Begin(file)) => baton.file = file,
            Some(Step::End) => {
                consumer.discard(state);
                baton.file = None;
                self.drained.set();
            }
            None => {}
        }
        let refused = outgoing.and_then(|(mut request, ticket)| {
            request.set_tag(ticket.0);
            self.resend(baton, request).err()
        });
        (served, refused)
    }
}

impl<'d, C> Shared<'d, C> {
    #[inline(always)]
    fn report(&mut self, served: Served, back: Option<Spent<'d>>) {
        if served == Served::Somebody {
            self.machine.demand();
        }
        if let Some(request) = back {
            self.machine
                .complete(Ticket(request.tag()), Member(request));
        }
    }
}

impl<'d, C: Consumer<'d>> OnDeferred<C::State> for Stream<'d, C> {
    /// The back-off timer.
    fn run(state: &C::State) {
        C::stream(state).update(state, &mut Machine::tick);
    }
}

impl<'d, C: Consumer<'d>> OnWork<C::State> for Stream<'d, C> {
    /// The rest of an interrupted turn.
    fn work(state: &C::State, _: Passive<'_>) {
        C::stream(state).update(state, &mut |_| {});
    }
}

impl<'d, C: Consumer<'d>> Sink for Baton<'d, C> {
    #[inline(always)]
    fn room(&self) -> usize {
        self.consumer.room()
    }

    #[inline(always)]
    fn has_backlog(&self) -> bool {
        self.consumer.has_backlog()
    }
}

/// A request in the state machine's keeping.
pub(crate) struct Member<'d>(pub(crate) Spent<'d>);

impl<'d> Pooled for Member<'d> {
    type Canceller = Canceller<'d>;

    fn canceller(&mut self) -> Canceller<'d> {
        self.0.canceller()
    }

    fn transferred(&self) -> usize {
        self.0.transferred()
    }
}
