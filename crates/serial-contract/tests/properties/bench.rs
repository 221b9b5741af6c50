//! The contract in its world, moved on by events.

use serial_contract::{Answer, Call, Code, Contract, Message};

use crate::world::{Completion, Request, World, words};

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// One of the parts makes one move.
    Move(usize),
    Arrive(usize),
    /// Everything settles, and then this many microseconds pass.
    Pass(u64),
    Read(usize),
    SetTimeouts([u32; 3]),
    Control(Code, u32),
    CancelRead,
    CancelNewcomer,
    CancelWait,
}

pub const PARTS: usize = 7;

#[derive(Default)]
pub struct Bench {
    pub contract: Contract,
    pub world: World,
    /// Each byte is its own position.
    pub arrived: u8,
    cancel_is_untold: bool,
}

impl Bench {
    /// A port that has just been opened, with no time-outs.
    pub fn opening() -> Self {
        let mut bench = Self::default();
        bench.world.port.timeouts = words(&[0; 5]);
        bench.contract.open();
        bench
    }

    pub fn open() -> Self {
        let mut bench = Self::opening();
        bench.settle();
        bench
    }

    pub fn apply(&mut self, event: Event) {
        let world = &mut self.world;
        match event {
            Event::Move(part) => _ = self.advance(part),
            Event::Arrive(count) => {
                let first = self.arrived;
                self.arrived = first.saturating_add(count as u8);
                if self.arrived != first {
                    world.port.receive(first..self.arrived);
                }
            }
            Event::Pass(micros) => self.pass(micros),
            Event::Read(length) => world.arrivals.push_back(Request::Read(length)),
            Event::SetTimeouts([interval, multiplier, constant]) => {
                let input = words(&[interval, multiplier, constant, 4, 5]);
                let code = Code::SetTimeouts;
                world
                    .arrivals
                    .push_back(Request::Call(Call { code, input }));
            }
            Event::Control(code, word) => {
                let input = Message::new(&words(&[word; 5]).bytes()[..code.input_length()]);
                world
                    .arrivals
                    .push_back(Request::Call(Call { code, input }));
            }
            Event::CancelRead if !self.contract.is_read_cancellable() => {}
            Event::CancelRead => self.cancel_is_untold |= world.read.take().is_some(),
            Event::CancelNewcomer => self.cancel_is_untold |= world.newcomer.take().is_some(),
            Event::CancelWait => self.cancel_is_untold |= std::mem::take(&mut world.has_wait),
        }
    }

    fn advance(&mut self, part: usize) -> bool {
        let Self {
            contract, world, ..
        } = self;
        match part {
            0 => contract.step(world),
            1 => world.send_a_pool_read(),
            2 => world.port.work(),
            3 => (world.outbox.pop_front())
                .map(|(slot, call)| world.port.call(slot, call))
                .is_some(),
            4 => (world.port.completions.pop_front())
                .map(|completion| self.deliver(completion))
                .is_some(),
            5 => (world.take_result())
                .map(|(status, bytes)| contract.received(world, status, &bytes))
                .is_some(),
            _ => (std::mem::take(&mut self.cancel_is_untold))
                .then(|| contract.cancelled(world))
                .is_some(),
        }
    }

    fn deliver(&mut self, completion: Completion) {
        let world = &mut self.world;
        match completion {
            Completion::Read(status, bytes) => {
                world.in_flight -= 1;
                world
                    .results
                    .extend(world.is_pool_open.then_some((status, bytes)));
            }
            Completion::Control(slot, answer) => {
                world.busy_slots.retain(|busy| *busy != slot);
                self.contract.answered(world, slot, answer);
            }
        }
    }

    pub fn settle(&mut self) {
        let mut idle_rounds = 0;
        for _ in 0..10_000 {
            let moves = (0..PARTS).filter(|part| self.advance(*part)).count();
            idle_rounds = if moves == 0 { idle_rounds + 1 } else { 0 };
            if idle_rounds == 2 {
                return;
            }
        }
        panic!("the contract never comes to rest");
    }

    fn pass(&mut self, micros: u64) {
        let end = self.world.now + micros;
        self.settle();
        while let Some(due) = self.world.timer.take_if(|due| *due <= end) {
            self.world.now = due;
            self.contract.timer_fired(&mut self.world);
            self.settle();
        }
        self.world.now = end;
    }

    /// Applies a control request by itself, and returns its answer.
    pub fn call(&mut self, event: Event) -> Answer {
        self.world.answers.clear();
        self.apply(event);
        self.settle();
        self.world.answers.last().expect("it is answered").1
    }

    /// What the client has read.
    pub fn bytes_read(&self) -> Vec<u8> {
        let ended = self.world.ended_reads.iter();
        ended.flat_map(|it| it.read.bytes.clone()).collect()
    }
}
