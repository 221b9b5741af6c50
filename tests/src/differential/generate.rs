//! Makes a program from a seed.

use std::time::Duration;

use fastrand::Rng;
use kmdf_sim::{CLOCK_TICK, Config, Schedule};

use super::program::{Arrival, Call, Delay, Label, Program, Step};
use crate::rig::{Value, staged};
use crate::serial::codes::*;
use crate::serial::{Conditions, FirstByte, Order, Quirks};

/// Every tick falls on a microsecond of the millisecond that is a multiple of this.
const TICK_RESIDUES: u64 = 125;

/// The bytes that a client may take for its event character. The port begins with the first.
const FLAGS: [u8; 2] = [0, b'\n'];

type Action = fn(&mut Generator);

/// What a client may do, and how often. Each program leaves out about a third of the list, so that
/// the rest meet more often than they would in a program that did everything.
const ACTIONS: [(u32, Action); 17] = [
    (10, Generator::pause),
    (10, Generator::read_and_wait),
    (6, |it| _ = it.begin_read()),
    (8, Generator::set_timeouts),
    (6, |it| it.get(GET_COMMSTATUS)),
    (3, Generator::set_mask),
    (6, Generator::wait_for_event),
    (4, Generator::await_earlier),
    (3, Generator::cancel),
    (3, Generator::purge),
    (2, Generator::resize),
    (1, Generator::set_event_char),
    (1, Generator::set_handflow),
    (2, Generator::get_setting),
    (1, Generator::write),
    (1, Generator::invalid_control),
    (2, Generator::reopen_or_sleep),
];

impl Program {
    /// The program that `seed` stands for.
    pub fn new(seed: u64) -> Self {
        let mut generator = Generator::new(seed);
        let (conditions, quirks) = (generator.conditions(seed), generator.quirks());
        let settings = generator.settings();
        generator.client();
        Self {
            conditions,
            quirks,
            settings,
            line: generator.line(quirks.ring),
            steps: generator.steps,
        }
    }
}

struct Generator {
    rng: Rng,
    /// The microseconds of the millisecond that no event has yet.
    residues: Vec<u64>,
    steps: Vec<Step>,
    overlapped: Vec<Label>,
    /// About how many milliseconds the client will take.
    span: u64,
}

impl Generator {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut residues = Vec::from_iter((0..1000).filter(|it| it % TICK_RESIDUES != 0));
        rng.shuffle(&mut residues);
        Self {
            rng,
            residues,
            steps: Vec::new(),
            overlapped: Vec::new(),
            span: 1,
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn residue(&mut self) -> u64 {
        self.residues.pop().expect("a program has under 992 events")
    }

    fn conditions(&mut self, seed: u64) -> Conditions {
        let pct = Schedule::Pct {
            depth: 4,
            steps: 2000,
        };
        let config = Config {
            seed,
            cpus: self.rng.usize(1..=4),
            schedule: self.pick(&[
                Schedule::Sequential,
                Schedule::Random,
                Schedule::Random,
                pct,
            ]),
            ..staged()
        };
        let tick = self.pick(&[Duration::ZERO, CLOCK_TICK]);
        Conditions { config, tick }
    }

    fn quirks(&mut self) -> Quirks {
        let is_passed_through = self.one_in(50);
        Quirks {
            // The sample's own sizes, for a large machine, a medium one and a small one.
            ring: self.pick(&[4096, 4096, 1024, 128]),
            ignores_resize: self.one_in(10),
            first_byte: match is_passed_through {
                true => FirstByte::Refused,
                false => FirstByte::Awaited,
            },
            order: self.pick(&[Order::EventFirst, Order::ReadFirst]),
            signals_once: self.one_in(2),
            says_cancelled: is_passed_through || self.one_in(2),
            ..Quirks::default()
        }
    }

    fn settings(&mut self) -> Vec<Value> {
        if self.one_in(10) {
            return Vec::new();
        }
        let read_size = self.pick(&[1, 2, 7, 64, 4096]);
        vec![
            ("PoolSize", self.pick(&[1, 2, 3, 8])),
            ("ReadSize", read_size),
            ("BufferSize", read_size + self.pick(&[0, 1, 9, 100, 4096])),
        ]
    }

    fn line(&mut self, ring: usize) -> Vec<(Duration, Arrival)> {
        let (mut line, mut sent, mut at) = (Vec::new(), 0, 0);
        let (has_errors, longest) = (self.one_in(3), self.pick(&[1, 4, 4, 12, ring / 16]));
        for _ in 0..self.rng.usize(1..40) {
            // Arrivals come in runs, so that interval time-outs meet both gaps and no gaps.
            at = match self.one_in(3) {
                true => self.rng.u64(..self.span),
                false => at + self.rng.u64(..4),
            };
            let arrival = match self.rng.u32(..20) {
                0 | 1 if has_errors => Arrival::FramingError,
                2 => Arrival::Cts,
                _ => Arrival::Bytes(vec![0; self.rng.usize(1..=longest)]),
            };
            line.push((Duration::from_micros(at * 1000 + self.residue()), arrival));
        }
        line.sort_by_key(|(at, _)| *at);
        for (_, arrival) in &mut line {
            if let Arrival::Bytes(bytes) = arrival {
                bytes.fill_with(|| {
                    sent += 1;
                    match self.one_in(8) {
                        true => self.pick(&FLAGS),
                        false => b'0' + (sent % 73) as u8,
                    }
                });
            }
        }
        line
    }

    fn client(&mut self) {
        let mut actions: Vec<Action> = vec![Self::pause];
        for (weight, action) in ACTIONS {
            if !self.one_in(3) {
                actions.extend((0..weight).map(|_| action));
            }
        }
        let openings: [Action; 3] = [Self::set_timeouts, Self::set_mask, Self::set_handflow];
        for opening in openings {
            if !self.one_in(3) {
                opening(self);
            }
        }
        for _ in 0..self.rng.usize(3..50) {
            self.pick(&actions)(self);
        }
        self.collect_what_is_left();
    }

    /// Brings to light a difference that the program has made but not looked at.
    fn collect_what_is_left(&mut self) {
        self.pause();
        self.get(GET_COMMSTATUS);
        self.set(PURGE, &[RXABORT]);
        self.set(SET_TIMEOUTS, &[MAX, 0, 0, 0, 0]);
        self.call(Call::Read(8192));
    }

    fn delay(&mut self, choices: &[u64]) -> Delay {
        let (at_least_ms, residue) = (self.pick(choices), self.residue());
        self.span += at_least_ms / 2 + 1;
        Delay {
            at_least_ms,
            residue,
        }
    }

    fn call(&mut self, call: Call) {
        self.steps.push(Step::Call(Label(self.steps.len()), call));
    }

    fn begin(&mut self, call: Call) -> Label {
        let label = Label(self.steps.len());
        self.steps.push(Step::Begin(label, call));
        self.overlapped.push(label);
        label
    }

    fn set(&mut self, code: u32, words: &[u32]) {
        self.call(control(code, to_bytes(words), 0));
    }

    fn get(&mut self, code: u32) {
        let known = CONTROLS.iter().find(|known| known.0 == code);
        let size = known.expect("the port knows the code").3 + self.pick(&[0, 0, 0, 4]);
        self.call(control(code, Vec::new(), size));
    }

    fn pause(&mut self) {
        let delay = self.delay(&[0, 0, 1, 2, 5, 12, 30]);
        self.steps.push(Step::Pause(delay));
    }

    fn wait_for(&mut self, label: Label) {
        let delay = self.delay(&[2, 10, 30, 70]);
        self.steps.push(Step::Await(label, delay));
    }

    fn begin_read(&mut self) -> Label {
        let longest = self.pick(&[1, 3, 3, 10, 10, 40, 300, 5000]);
        let length = match self.one_in(40) {
            true => 0,
            false => self.rng.usize(1..=longest),
        };
        self.begin(Call::Read(length))
    }

    fn read_and_wait(&mut self) {
        let read = self.begin_read();
        self.wait_for(read);
    }

    fn wait_for_event(&mut self) {
        let wait = self.begin(control(WAIT_ON_MASK, Vec::new(), 4));
        if !self.one_in(3) {
            self.wait_for(wait);
        }
    }

    /// One of the last few overlapped calls, which may well be pending.
    fn earlier(&mut self) -> Option<Label> {
        let back = self.pick(&[0, 0, 0, 1, 1, 2, 3]);
        self.overlapped.iter().rev().nth(back).copied()
    }

    fn await_earlier(&mut self) {
        if let Some(label) = self.earlier() {
            self.wait_for(label);
        }
    }

    fn cancel(&mut self) {
        let step = self.earlier().map(Step::Cancel);
        self.steps.extend(step);
    }

    fn set_timeouts(&mut self) {
        let (interval, constant) = (self.pick(&[1, 2, 3, 7, 20]), self.rng.u32(1..40));
        let multiplier = self.pick(&[1, 1, 2, 5]);
        let odd = [(); 3].map(|()| self.pick(&[0, 1, 9, MAX - 1, MAX]));
        let [interval, multiplier, constant] = self.pick(&[
            [0, 0, 0],
            [0, 0, constant],
            [0, multiplier, constant],
            [interval, 0, 0],
            [interval, 0, constant],
            [interval, multiplier, constant],
            [MAX, 0, 0],
            [MAX, 0, 0],
            [MAX, MAX, constant],
            [MAX, MAX, constant],
            [MAX, multiplier - 1, constant],
            [MAX, odd[1], odd[2]],
            odd,
        ]);
        let write = [self.rng.u32(..3), self.rng.u32(..500)];
        let timeouts = [interval, multiplier, constant, write[0], write[1]];
        self.set(SET_TIMEOUTS, &timeouts);
    }

    fn set_mask(&mut self) {
        let received = self.pick(&[0, EV_RXCHAR, EV_RXCHAR, EV_RXFLAG, EV_RXCHAR | EV_RXFLAG]);
        let others = self.pick(&[0, 0, EV_ERR, EV_CTS | EV_ERR | EV_TXEMPTY]);
        self.set(SET_WAIT_MASK, &[received | others]);
    }

    fn purge(&mut self) {
        let any = self.rng.u32(1..=PURGE_ALL);
        let mask = self.pick(&[RXABORT, RXCLEAR, PURGE_ALL, any]);
        self.set(PURGE, &[mask]);
    }

    fn resize(&mut self) {
        let size = self.pick(&[64, 512, 4096, 4097, 8192, 20_000]);
        let resize = self.begin(control(SET_QUEUE_SIZE, to_bytes(&[size, size]), 0));
        if !self.one_in(4) {
            self.wait_for(resize);
        }
    }

    fn set_event_char(&mut self) {
        let flag = self.pick(&FLAGS);
        self.call(control(SET_CHARS, chars(flag).to_vec(), 0));
    }

    fn set_handflow(&mut self) {
        let abort = self.pick(&[0, ERROR_ABORT]);
        self.set(SET_HANDFLOW, &[DTR_CONTROL | abort, RTS_CONTROL, 16, 16]);
    }

    fn get_setting(&mut self) {
        let others = self.pick(&[GET_CHARS, GET_HANDFLOW]);
        let code = self.pick(&[GET_TIMEOUTS, GET_WAIT_MASK, GET_PROPERTIES, others]);
        self.get(code);
    }

    fn write(&mut self) {
        let byte = self.rng.alphabetic() as u8;
        self.call(Call::Write(vec![byte; 3]));
    }

    fn invalid_control(&mut self) {
        let (code, _, input, output) = self.pick(&CONTROLS);
        match self.rng.u32(..8) {
            0 => self.set(PURGE, &[0]),
            1 => self.set(PURGE, &[PURGE_ALL | 0x10]),
            2 => self.set(SET_WAIT_MASK, &[EV_RXCHAR | 0x2000]),
            3 => self.set(SET_HANDFLOW, &[ERROR_ABORT | DTR_MASK, 0, 0, 0]),
            _ => {
                let [input, output] = [input, output].map(|size| self.rng.usize(..size.max(1)));
                self.call(control(code, vec![RXCLEAR as u8; input], output));
            }
        }
    }

    fn reopen_or_sleep(&mut self) {
        let step = match self.rng.u32(..4) {
            0 => Step::Reopen(None),
            1 => Step::Reopen(Some(self.delay(&[0, 5, 20]))),
            _ => Step::Sleep,
        };
        self.steps.push(step);
    }
}

fn control(code: u32, input: Vec<u8>, output: usize) -> Call {
    Call::Control {
        code,
        input,
        output,
    }
}
