//! The state machine against a model of everything around it, under arbitrary events.

use std::collections::VecDeque;

use pool_state::{Machine, Pooled, Sink, Step, Ticket};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const CAPACITY: usize = 8;

#[derive(Debug)]
struct Request {
    id: usize,
    /// Counts the sends of all requests.
    send: usize,
    length: usize,
}

impl Pooled for Request {
    type Canceller = usize;

    fn canceller(&mut self) -> usize {
        self.id
    }

    fn transferred(&self) -> usize {
        self.length
    }
}

struct Away {
    request: Request,
    ticket: Ticket,
    cancelled: bool,
}

struct Backlog(usize);

impl Sink for Backlog {
    fn room(&self) -> usize {
        CAPACITY - self.0
    }

    fn has_backlog(&self) -> bool {
        self.0 != 0
    }
}

#[derive(Clone, Copy, Debug)]
enum Event {
    /// The thread with the turn decides a step, or performs the one that it has decided.
    Advance,
    Complete {
        nth: usize,
        length: usize,
    },
    ClientReads,
    Tick,
    Open,
    Close,
    Pause,
    Resume,
    Discard,
    Suspend,
    Recall,
    /// A discard for which nobody has paused, and nobody waits.
    Clear,
}

struct World {
    machine: Machine<Request, ()>,
    depth: usize,
    decided: Option<Step<Request, ()>>,
    /// The last turn has ended.
    resting: bool,
    away: Vec<Away>,
    backlog: Backlog,
    sends: usize,
    /// The sends whose results the sink must get, in this order.
    owed: VecDeque<usize>,
    waiting_clients: usize,
    timer: Option<u32>,
    open: bool,
    pauses: u32,
    /// Someone is blocked in a pause or a discard.
    stop_awaited: bool,
    /// A discard has been asked for, and its step has not been decided.
    discard_owed: bool,
}

impl World {
    fn new(depth: usize) -> Self {
        let requests = (0..depth).map(|id| Request {
            id,
            send: 0,
            length: 0,
        });
        Self {
            machine: Machine::new(requests.collect()).unwrap(),
            depth,
            decided: None,
            resting: true,
            away: Vec::new(),
            backlog: Backlog(0),
            sends: 0,
            owed: VecDeque::new(),
            waiting_clients: 0,
            timer: None,
            open: false,
            pauses: 1,
            stop_awaited: false,
            discard_owed: false,
        }
    }

    fn streaming(depth: usize) -> Self {
        let mut world = Self::new(depth);
        world.apply(Event::Resume);
        world.apply(Event::Open);
        world
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Advance => _ = self.advance(),
            Event::Complete { nth, length } if !self.away.is_empty() => {
                let mut back = self.away.remove(nth % self.away.len());
                back.request.length = length;
                if self.resting && self.machine.try_rotate(back.ticket, length, &self.backlog) {
                    assert!(self.open && self.pauses == 0, "a send passed the gate");
                    self.decided = Some(Step::Take(back.request, Some(back.ticket)));
                } else {
                    self.machine.complete(back.ticket, back.request);
                }
                self.resting = false;
            }
            Event::ClientReads if self.open => {
                self.waiting_clients += 1;
                self.machine.demand();
                self.machine.hurry();
            }
            Event::Tick if self.timer.take().is_some() => self.machine.tick(),
            Event::Open if self.machine.open(|| ()) => {
                assert!(!self.open && self.away.is_empty(), "two sessions overlap");
                self.open = true;
            }
            Event::Close => {
                self.machine.close();
                (self.open, self.waiting_clients) = (false, 0);
            }
            Event::Pause => {
                self.machine.pause();
                self.pauses += 1;
                self.stop_awaited = true;
            }
            Event::Resume if self.pauses != 0 && !self.stop_awaited => {
                self.machine.resume();
                self.pauses -= 1;
            }
            Event::Discard if self.pauses != 0 && !self.stop_awaited => {
                self.machine.discard();
                (self.stop_awaited, self.discard_owed) = (true, true);
            }
            Event::Suspend => {
                self.machine.suspend();
                self.pauses += 1;
            }
            Event::Recall => self.machine.recall(),
            Event::Clear => {
                self.machine.discard();
                self.discard_owed = true;
            }
            _ => {}
        }
    }

    fn advance(&mut self) -> bool {
        if let Some(step) = self.decided.take() {
            self.perform(step);
            return true;
        }
        let at_rest = self.machine.is_at_rest(&self.backlog);
        self.decided = self.machine.next(&self.backlog);
        self.resting = self.decided.is_none();
        assert!(self.resting || !at_rest, "a step would have been skipped");
        let sends = matches!(self.decided, Some(Step::Send(..) | Step::Take(_, Some(_))));
        assert!(
            !sends || (self.open && self.pauses == 0),
            "a send passed the gate"
        );
        let delivers = matches!(self.decided, Some(Step::Take(..) | Step::Serve));
        assert!(!delivers || self.open, "a closed session delivered");
        assert!(
            !self.discard_owed || !(sends || delivers),
            "a discard was overtaken"
        );
        if matches!(self.decided, Some(Step::Discard | Step::End)) {
            self.discard_owed = false;
        }
        if self.machine.take_stopped() {
            assert!(
                self.away.is_empty() && !sends && !self.discard_owed,
                "stopped with a request away"
            );
            self.stop_awaited = false;
        }
        self.decided.is_some()
    }

    fn perform(&mut self, step: Step<Request, ()>) {
        match step {
            Step::Take(request, again) => {
                assert_eq!(
                    self.owed.pop_front(),
                    Some(request.send),
                    "out of order, or lost"
                );
                assert!(request.length <= self.backlog.room());
                self.backlog.0 += request.length;
                self.serve();
                match again {
                    Some(ticket) => self.send(request, ticket),
                    None => self.machine.come_home(request),
                }
            }
            Step::Send(request, ticket) => self.send(request, ticket),
            Step::Cancel(id) => {
                if let Some(away) = self.away.iter_mut().find(|away| away.request.id == id) {
                    assert!(!away.cancelled, "cancelled twice");
                    away.cancelled = true;
                }
            }
            Step::Serve => self.serve(),
            Step::PassOn => {
                assert!(
                    self.owed.is_empty() && self.backlog.0 == 0,
                    "a client overtook data"
                );
                if self.waiting_clients != 0 {
                    self.waiting_clients -= 1;
                    self.machine.demand();
                }
            }
            Step::Wait(delay) => assert_eq!(self.timer.replace(delay), None),
            Step::Discard | Step::End => {
                assert!(self.away.is_empty());
                self.owed.clear();
                self.backlog.0 = 0;
            }
            Step::Begin(()) => assert!(self.owed.is_empty() && self.backlog.0 == 0),
        }
    }

    /// Each client takes one byte.
    fn serve(&mut self) {
        if self.waiting_clients != 0 && self.backlog.0 != 0 {
            self.waiting_clients -= 1;
            self.backlog.0 -= 1;
            self.machine.demand();
        }
    }

    fn send(&mut self, mut request: Request, ticket: Ticket) {
        self.sends += 1;
        request.send = self.sends;
        self.owed.push_back(self.sends);
        self.away.push(Away {
            request,
            ticket,
            cancelled: false,
        });
    }

    /// Runs until there is nothing to do, with a device that only hands back what is cancelled.
    fn settle(&mut self) {
        for _ in 0..10_000 {
            if self.advance() {
                continue;
            }
            match self.away.iter().position(|away| away.cancelled) {
                Some(nth) => self.apply(Event::Complete { nth, length: 0 }),
                None if self.timer.is_some() => self.apply(Event::Tick),
                None => return,
            }
        }
        panic!("the machine never comes to rest");
    }
}

fn event() -> impl Strategy<Value = Event> {
    let length = prop_oneof![Just(0), 1..=CAPACITY];
    prop_oneof![
        30 => Just(Event::Advance),
        10 => (0..8usize, length).prop_map(|(nth, length)| Event::Complete { nth, length }),
        10 => Just(Event::ClientReads),
        3 => Just(Event::Tick),
        3 => Just(Event::Open),
        1 => Just(Event::Close),
        1 => Just(Event::Pause),
        4 => Just(Event::Resume),
        1 => Just(Event::Discard),
        1 => Just(Event::Suspend),
        1 => Just(Event::Recall),
        1 => Just(Event::Clear),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn order_and_the_gate_hold_and_the_pool_recovers(
        depth in 1..6usize,
        events in prop::collection::vec(event(), 0..300),
    ) {
        let mut world = World::new(depth);
        events.into_iter().for_each(|event| world.apply(event));

        world.settle();
        prop_assert!(!world.stop_awaited, "a pause never returns");
        prop_assert!(!world.discard_owed, "a discard never happens");
        let could_be_served = world.backlog.0 != 0 || world.pauses != 0 && world.away.is_empty();
        prop_assert!(world.waiting_clients == 0 || !could_be_served, "a client was forgotten");

        world.apply(Event::Close);
        world.settle();
        prop_assert!(world.away.is_empty());
        (0..world.pauses).for_each(|_| world.apply(Event::Resume));
        world.apply(Event::Open);
        world.settle();
        prop_assert_eq!(world.away.len(), world.depth);
        prop_assert_eq!(world.machine.snapshot().in_flight, world.depth);
    }
}

#[test]
fn a_device_that_only_returns_nothing_gets_one_read_per_growing_delay() {
    let mut world = World::streaming(256);
    let mut delays = Vec::new();
    while delays.len() < 7 {
        while world.advance() {
            world.apply(Event::Complete { nth: 0, length: 0 });
        }
        delays.push(world.timer.expect("a retry is scheduled"));
        assert_eq!(world.sends, delays.len());
        world.apply(Event::Tick);
    }
    assert_eq!(delays, [1, 2, 4, 8, 16, 16, 16]);
}

#[test]
fn after_failures_the_pool_refills_without_any_data() {
    let mut world = World::streaming(5);
    world.settle();
    (0..5).for_each(|_| world.apply(Event::Complete { nth: 0, length: 0 }));
    while world.advance() {}
    assert!(world.away.is_empty() && world.machine.snapshot().backing_off);
    world.settle();
    assert_eq!(world.away.len(), 5);
}

#[test]
fn our_own_cancels_do_not_slow_the_restart() {
    let mut world = World::streaming(5);
    world.settle();
    // A full sink keeps the cancelled results waiting until after the resume.
    world.apply(Event::Complete {
        nth: 0,
        length: CAPACITY,
    });
    world.apply(Event::Pause);
    world.settle();
    world.apply(Event::Resume);
    world.apply(Event::ClientReads);
    while world.advance() {}
    assert_eq!((world.away.len(), world.timer), (5, None));
}

#[test]
fn a_client_ends_the_wait_for_one_request() {
    let mut world = World::streaming(3);
    world.settle();
    (0..3).for_each(|_| world.apply(Event::Complete { nth: 0, length: 0 }));
    while world.advance() {}
    assert!(world.machine.is_starved());
    world.apply(Event::ClientReads);
    while world.advance() {}
    assert_eq!((world.away.len(), world.machine.is_starved()), (1, false));
}

#[test]
fn a_suspend_cancels_nothing_and_sends_nothing() {
    let mut world = World::streaming(3);
    world.settle();
    world.apply(Event::Suspend);
    world.apply(Event::Complete { nth: 0, length: 1 });
    world.settle();
    assert_eq!((world.away.len(), world.backlog.0), (2, 1));
}

#[test]
fn results_that_wait_for_room_are_counted() {
    let mut world = World::streaming(4);
    world.settle();
    for length in [CAPACITY, 3, 2] {
        world.apply(Event::Complete { nth: 0, length });
        world.settle();
    }
    let left = world.machine.outstanding();
    assert_eq!(
        (left.requests, left.in_flight, left.bytes, left.room_needed),
        (4, 2, 5, 3)
    );
    assert_eq!(world.machine.times_full(), 1);
}
