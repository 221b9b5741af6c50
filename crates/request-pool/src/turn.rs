//! The completion routine, and the reuse that follows it.
//!
//! Whoever finds the baton free takes a turn: it performs the state machine's steps until there are
//! none. Whoever does not, such as a completion inside the turn's own send, leaves its news under
//! the lock and returns. So there is one sender, nothing waits, and nothing recurses.

use alloc::boxed::Box;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use kmdf::request::{Canceller, Created, OnCompletion, ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT};
use kmdf::{File, Millis, OnDeferred, OnWork, Passive, Status};
use pool_state::{Machine, Pooled, Sink, Step, Ticket};

use crate::{Consumer, Outcome, Served, Spent, Stream};

/// The steps in one turn, after which a work item carries on. A DPC would bound the stack but not
/// the time at `DISPATCH_LEVEL`.
const BURST: u32 = 16;

impl<'d, C: Consumer<'d>> OnCompletion<'d, C::State, Created> for Stream<'d, C> {
    /// The completion routine. While data flows in order, its turn is one [`Step::Take`]: the
    /// consumer gets the data, and `resend` puts the same request back on the device.
    #[inline(always)]
    fn completed(state: &C::State, request: Spent<'d>) {
        C::stream(state).take_turn(state, Some(request), Served::Nobody);
    }
}

impl<'d, C: Consumer<'d>> Stream<'d, C> {
    /// Reuse wipes both the format and the completion routine, so both follow it, every time.
    #[inline(always)]
    fn resend(&self, baton: &mut Baton<'d, C>, request: Spent<'d>) -> Result<(), Spent<'d>> {
        // WdfRequestReuse
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        let mut request = request.reuse(&params).map_err(|error| error.request)?;
        self.counters.reuses.fetch_add(1, Relaxed);

        // WdfIoTargetFormatRequestForRead, or its sibling for the operation
        let operation = baton
            .consumer
            .prepare(request.input_mut(), self.config.operation);
        let request = request.format(self.config.target, operation, baton.file.as_ref())?;

        // WdfRequestSetCompletionRoutine
        let request = request.set_completion_routine::<Self, _>(self.device);

        // WdfRequestSend
        self.counters.sends.fetch_add(1, Relaxed);
        request.send(self.config.timeout)
    }

    pub(crate) fn work(&self, state: &C::State) {
        self.take_turn(state, None, Served::Nobody);
    }

    pub(crate) fn work_on_demand(&self, state: &C::State) {
        self.take_turn(state, None, Served::Somebody);
    }

    /// Each pass takes the lock once, both to report what happened and to get the next step.
    #[inline(never)]
    fn take_turn(&self, state: &C::State, mut back: Option<Spent<'d>>, mut served: Served) {
        let mut held = None;
        for steps_left in (0..=BURST).rev() {
            let next = self.shared.with(|shared| {
                if let Some(request) = back.take() {
                    shared
                        .machine
                        .complete(Ticket(request.tag()), Member(request));
                }
                if served == Served::Somebody {
                    shared.machine.demand();
                }
                let baton = held.take().or_else(|| shared.baton.take())?;
                self.next_step(shared, baton, steps_left)
            });
            let Some((baton, step)) = next else { return };
            (served, back) = self.perform(state, held.insert(baton), step);
        }
    }

    /// Under the lock: the next step, or else the baton goes back.
    #[inline(always)]
    fn next_step(
        &self,
        shared: &mut Shared<'d, C>,
        mut baton: Box<Baton<'d, C>>,
        steps_left: u32,
    ) -> Option<(Box<Baton<'d, C>>, StreamStep<'d>)> {
        let step = baton
            .put_off
            .take()
            .or_else(|| shared.machine.next(&*baton));
        let idle = step.is_none() && shared.machine.is_sending() && !baton.has_backlog();
        self.awaiting_data.store(idle, SeqCst);
        let next = match step {
            Some(step) if steps_left != 0 => Some((baton, step)),
            step => {
                if step.is_some() {
                    self.continuation.enqueue();
                    baton.put_off = step;
                }
                shared.baton = Some(baton);
                None
            }
        };
        // Last, because the waiter may go on to delete the work item.
        if shared.machine.take_stopped() {
            self.stopped.set();
        }
        next
    }

    /// With the lock dropped. A request that comes back from here was refused, and gets no routine.
    #[inline(always)]
    fn perform(
        &self,
        state: &C::State,
        baton: &mut Baton<'d, C>,
        step: StreamStep<'d>,
    ) -> (Served, Option<Spent<'d>>) {
        let (consumer, file) = (&mut baton.consumer, baton.file.as_ref());
        let mut served = Served::Nobody;
        let mut outgoing = None;
        match step {
            Step::Take(Member(request), again) => {
                served = consumer.take(state, file, self.count(&request));
                match again {
                    Some(ticket) => outgoing = Some((request, ticket)),
                    None => self
                        .shared
                        .with(|shared| shared.machine.come_home(Member(request))),
                }
            }
            Step::Send(Member(request), ticket) => outgoing = Some((request, ticket)),
            Step::Cancel(canceller) => canceller.cancel(),
            Step::Serve => served = consumer.serve(state, file),
            Step::PassOn => served = consumer.pass_on(state, file),
            Step::Wait(delay) => self.back_off.start(Millis(delay)),
            Step::Discard => consumer.discard(state),
            Step::Begin(file) => baton.file = file,
            Step::End => {
                consumer.discard(state);
                baton.file = None;
            }
        }
        let Some((mut request, ticket)) = outgoing else {
            return (served, None);
        };
        request.set_tag(ticket.0);
        (served, self.resend(baton, request).err())
    }

    #[inline(always)]
    fn count<'r>(&self, request: &'r Spent<'d>) -> Outcome<'r> {
        let (status, transferred) = (request.status(), request.transferred());
        self.counters.bytes.fetch_add(transferred as u64, Relaxed);
        if status.is_error() && status != Status::CANCELLED {
            self.counters.failures.fetch_add(1, Relaxed);
        }
        let data = request.output();
        Outcome {
            status,
            transferred,
            data,
        }
    }
}

impl<'d, C: Consumer<'d>> OnDeferred<C::State> for Stream<'d, C> {
    /// The back-off timer.
    fn run(state: &C::State) {
        let stream = C::stream(state);
        stream.shared.with(|shared| shared.machine.tick());
        stream.work(state);
    }
}

impl<'d, C: Consumer<'d>> OnWork<C::State> for Stream<'d, C> {
    /// The rest of a turn that ran out of steps.
    fn work(state: &C::State, _: Passive<'_>) {
        C::stream(state).work(state);
    }
}

pub(crate) type StreamMachine<'d> = Machine<Member<'d>, Option<File<'d>>>;
type StreamStep<'d> = Step<Member<'d>, Option<File<'d>>>;

/// What the stream's lock guards.
pub(crate) struct Shared<'d, C> {
    pub(crate) machine: StreamMachine<'d>,
    /// `None` during a turn.
    pub(crate) baton: Option<Box<Baton<'d, C>>>,
}

/// What the one thread that has the turn may use without the lock.
pub(crate) struct Baton<'d, C> {
    consumer: C,
    file: Option<File<'d>>,
    /// The step at which the last turn ran out. The next turn starts with it.
    put_off: Option<StreamStep<'d>>,
}

impl<C> Baton<'_, C> {
    pub(crate) const fn new(consumer: C) -> Self {
        Self {
            consumer,
            file: None,
            put_off: None,
        }
    }
}

impl<'d, C: Consumer<'d>> Sink for Baton<'d, C> {
    fn room(&self) -> usize {
        self.consumer.room()
    }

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
