//! One sender at a time. IRQL <= `DISPATCH_LEVEL`.
//!
//! A stream has one [`Sender`]. The thread that finds it free takes it, and performs the state
//! machine's steps until there are none. A thread that does not, such as a completion inside the
//! sender's own send, tells the state machine what happened and returns. So the order of sending
//! is known, nothing waits, and nothing recurses.
//!
//! A function that takes [`Shared`] runs under the lock. If it returns the sender, that holds the
//! next step, which the caller performs with the lock dropped.

use alloc::boxed::Box;
use core::sync::atomic::Ordering::Relaxed;

use kmdf::request::Canceller;
use kmdf::{File, Millis, OnDeferred, OnWork, Passive, Result, Status, try_box};
use pool_state::{Machine, Pooled, Sink, Step, Ticket};

use crate::{Completed, Consumer, Returned, Served, Stream};

/// The steps that one thread performs in a row, after which a work item carries on. A DPC would
/// bound the stack but not the time at `DISPATCH_LEVEL`.
const BURST: u32 = 16;

pub(crate) type StreamMachine<'d> = Machine<PooledRequest<'d>, Option<File<'d>>>;

/// What the stream's lock guards.
pub(crate) struct Shared<'d, C> {
    pub(crate) machine: StreamMachine<'d>,
    /// The sender, while it has nothing to do.
    pub(crate) free: Option<Box<Sender<'d, C>>>,
    /// The sender, after a burst. Whoever takes it starts with the step that it holds.
    pub(crate) interrupted: Option<Box<Sender<'d, C>>>,
}

/// The right to send, to cancel and to call the consumer, none of which needs the lock.
pub(crate) struct Sender<'d, C> {
    pub(crate) consumer: C,
    pub(crate) file: Option<File<'d>>,
    step: Option<Step<PooledRequest<'d>, Option<File<'d>>>>,
}

impl<'d, C: Consumer<'d>> Sender<'d, C> {
    pub(crate) fn new(consumer: C) -> Result<Box<Self>> {
        try_box(Self {
            consumer,
            file: None,
            step: None,
        })
    }

    /// Whether the consumer is to look for a client, after a take that has `served`.
    pub(crate) fn wants_serving(&self, served: Served) -> bool {
        served == Served::Somebody || !self.consumer.serves_as_it_takes()
    }
}

/// What became of a request that has reached its completion routine.
pub(crate) enum Arrival<'d, C> {
    /// It is the oldest of a full pool and has data, so the routine takes and resends it itself.
    InOrder(Box<Sender<'d, C>>, Completed<'d>),
    /// The state machine has it. The routine has the sender, if that was free and has work.
    Queued(Option<Box<Sender<'d, C>>>),
}

impl<'d, C: Consumer<'d>> Stream<'d, C> {
    pub(crate) fn arrive(
        &self,
        shared: &mut Shared<'d, C>,
        request: Completed<'d>,
    ) -> Arrival<'d, C> {
        let (ticket, transferred) = (Ticket(request.tag()), request.transferred());
        let machine = &mut shared.machine;
        match shared
            .free
            .take_if(|sender| machine.try_rotate(ticket, transferred, &**sender))
        {
            Some(sender) => {
                self.awaiting_data.store(false, Relaxed);
                Arrival::InOrder(sender, request)
            }
            None => {
                shared.report(false, Some(request));
                Arrival::Queued(self.take_sender(shared))
            }
        }
    }

    /// After [`Arrival::InOrder`].
    #[inline(always)]
    pub(crate) fn finish_in_order(
        &self,
        shared: &mut Shared<'d, C>,
        sender: Box<Sender<'d, C>>,
        wants_serving: bool,
        refused: Option<Completed<'d>>,
    ) -> Option<Box<Sender<'d, C>>> {
        shared.report(wants_serving, refused);
        if !shared.machine.is_at_rest(&*sender) {
            return self.next_step(shared, sender, BURST);
        }
        self.awaiting_data.store(!sender.has_backlog(), Relaxed);
        shared.free = Some(sender);
        None
    }

    /// Tells the state machine something, and does the work that follows unless another thread is
    /// already at it.
    pub(crate) fn update(
        &self,
        state: &C::State,
        news: &mut (dyn FnMut(&mut StreamMachine<'d>) + Send),
    ) {
        let sender = self.shared.with(|shared| {
            news(&mut shared.machine);
            self.take_sender(shared)
        });
        if let Some(sender) = sender {
            self.perform_steps(state, sender);
        }
    }

    /// Lends the consumer to `visit`, and then does any work that has come up. `None` if another
    /// thread is using it: [`Stream::demand`] then has that thread call [`Consumer::serve`].
    pub fn try_with_consumer<R>(
        &self,
        state: &C::State,
        visit: impl FnOnce(&mut C) -> R,
    ) -> Option<R> {
        let mut sender = self.shared.with(|shared| {
            let sender = shared.free.take()?;
            self.awaiting_data.store(false, Relaxed);
            Some(sender)
        })?;
        let result = visit(&mut sender.consumer);
        let next = (self.shared).with(|shared| self.next_step(shared, sender, BURST));
        if let Some(sender) = next {
            self.perform_steps(state, sender);
        }
        Some(result)
    }

    fn take_sender(&self, shared: &mut Shared<'d, C>) -> Option<Box<Sender<'d, C>>> {
        match shared.free.take() {
            Some(sender) => self.next_step(shared, sender, BURST),
            None => shared.interrupted.take(),
        }
    }

    fn next_step(
        &self,
        shared: &mut Shared<'d, C>,
        mut sender: Box<Sender<'d, C>>,
        steps_left: u32,
    ) -> Option<Box<Sender<'d, C>>> {
        let machine = &mut shared.machine;
        sender.step = machine.next(&*sender);
        let at_rest = sender.step.is_none();
        let is_streaming = machine.is_sending() && !machine.is_backing_off();
        let awaiting_data = at_rest && is_streaming && !sender.has_backlog();
        self.awaiting_data.store(awaiting_data, Relaxed);
        let mut sender = Some(sender);
        if at_rest {
            shared.free = sender.take();
        } else if steps_left == 0 {
            shared.interrupted = sender.take();
            self.continuation.enqueue();
        }
        // Last, because the waiter may go on to delete the work item.
        if shared.machine.take_stopped() {
            self.stopped.set();
        }
        sender
    }

    /// Each pass takes the lock once, both to report on a step and to get the next.
    pub(crate) fn perform_steps(&self, state: &C::State, mut sender: Box<Sender<'d, C>>) {
        for steps_left in (0..BURST).rev() {
            let (wants_serving, refused) = self.perform(state, &mut sender);
            let next = self.shared.with(|shared| {
                shared.report(wants_serving, refused);
                self.next_step(shared, sender, steps_left)
            });
            let Some(next) = next else { return };
            sender = next;
        }
    }

    /// Returns whether to look for another client, and the request if its send was refused.
    fn perform(
        &self,
        state: &C::State,
        sender: &mut Sender<'d, C>,
    ) -> (bool, Option<Completed<'d>>) {
        let (consumer, file) = (&mut sender.consumer, sender.file.as_ref());
        let (mut wants_serving, mut outgoing) = (false, None);
        match sender.step.take() {
            Some(Step::Take(pooled, again)) => {
                let request = pooled.request;
                if request.status().is_error() && request.status() != Status::CANCELLED {
                    self.counters.failures.fetch_add(1, Relaxed);
                }
                wants_serving = if request.transferred() == 0 {
                    let served =
                        consumer.take_empty(state, file, request.status(), pooled.returned);
                    sender.wants_serving(served)
                } else {
                    self.take_result(state, sender, &request)
                };
                match again {
                    Some(ticket) => outgoing = Some((request, ticket)),
                    None => self.retire(state, sender, request),
                }
            }
            Some(Step::Send(PooledRequest { mut request, .. }, ticket)) => {
                // Each request's first trip in a session starts here, with the last session's data.
                request.zero_output();
                outgoing = Some((request, ticket));
            }
            Some(Step::Cancel(canceller)) => canceller.cancel(),
            Some(Step::Serve) => wants_serving = consumer.serve(state, file) == Served::Somebody,
            Some(Step::PassOn) => wants_serving = consumer.pass_on(state, file) == Served::Somebody,
            Some(Step::Wait(delay)) => self.back_off.start(Millis(delay)),
            Some(Step::Discard) => consumer.discard(state),
            Some(Step::Begin(file)) => sender.file = file,
            Some(Step::End) => {
                consumer.discard(state);
                sender.file = None;
                self.drained.set();
            }
            None => {}
        }
        let refused = outgoing.and_then(|(mut request, ticket)| {
            request.set_tag(ticket.0);
            self.resend(sender, request).err()
        });
        (wants_serving, refused)
    }

    /// Puts away a request whose result has been taken, and that is not to go out again yet.
    fn retire(&self, state: &C::State, sender: &mut Sender<'d, C>, request: Completed<'d>) {
        let status = request.status();
        let is_starved = self.shared.with(|shared| {
            shared.machine.come_home(PooledRequest::new(request));
            shared.machine.is_starved()
        });
        if is_starved {
            sender.consumer.starved(state, sender.file.as_ref(), status);
        }
    }
}

impl<'d, C> Shared<'d, C> {
    #[inline(always)]
    fn report(&mut self, wants_serving: bool, back: Option<Completed<'d>>) {
        if wants_serving {
            self.machine.demand();
        }
        if let Some(request) = back {
            let ticket = Ticket(request.tag());
            let returned = if self.machine.is_paused() {
                Returned::WhilePaused
            } else {
                Returned::WhileRunning
            };
            self.machine
                .complete(ticket, PooledRequest { request, returned });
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
    /// The steps after a burst.
    fn work(state: &C::State, _: Passive<'_>) {
        C::stream(state).update(state, &mut |_| {});
    }
}

impl<'d, C: Consumer<'d>> Sink for Sender<'d, C> {
    fn room(&self) -> usize {
        self.consumer.room()
    }

    #[inline(always)]
    fn has_backlog(&self) -> bool {
        self.consumer.has_backlog()
    }
}

/// A request in the state machine's keeping.
pub(crate) struct PooledRequest<'d> {
    pub(crate) request: Completed<'d>,
    returned: Returned,
}

impl<'d> PooledRequest<'d> {
    /// One with no result to be taken.
    pub(crate) fn new(request: Completed<'d>) -> Self {
        Self {
            request,
            returned: Returned::WhileRunning,
        }
    }
}

impl<'d> Pooled for PooledRequest<'d> {
    type Canceller = Canceller<'d>;

    fn canceller(&mut self) -> Canceller<'d> {
        self.request.canceller()
    }

    fn transferred(&self) -> usize {
        self.request.transferred()
    }
}
