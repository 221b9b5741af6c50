//! A port, a pool and a client around the contract. Whatever is between the port and the contract
//! moves only when a test says so, which lets it be late in any order.

use std::collections::VecDeque;

use serial_contract::{
    Answer, Call, Code, Host, Message, Micros, Newcomer, Pool, Presence, Queued, ReadTimeouts,
    Slot, Status,
};

pub const EV_RXCHAR: u32 = 1;
pub const RXABORT: u32 = 2;
pub const RXCLEAR: u32 = 8;
pub const TICK: u64 = 15_625;
const DEPTH: usize = 2;
const READ_SIZE: usize = 4;
const CAPACITY: usize = 12;

pub fn words(words: &[u32]) -> Message {
    Message::new(&Vec::from_iter(
        words.iter().flat_map(|it| it.to_le_bytes()),
    ))
}

/// On its way from the port to the filter.
pub enum Completion {
    Read(Status, Vec<u8>),
    Control(Slot, Answer),
}

/// It has room for every byte, and keeps the order of its completions.
#[derive(Default)]
pub struct Port {
    pub timeouts: Message,
    pub refuses_timeouts: bool,
    pub ring: VecDeque<u8>,
    pub reads: usize,
    pub mask: u32,
    signalled: bool,
    has_wait: bool,
    has_resize: bool,
    pub completions: VecDeque<Completion>,
}

impl Port {
    pub fn receive(&mut self, bytes: impl Iterator<Item = u8>) {
        self.ring.extend(bytes);
        // Before the read that takes the byte, as Microsoft's sample does.
        self.signalled |= self.mask & EV_RXCHAR != 0;
        self.report_event();
    }

    fn report_event(&mut self) {
        if self.has_wait && self.signalled {
            (self.has_wait, self.signalled) = (false, false);
            self.answer(Slot::Wait, Status::SUCCESS, &[EV_RXCHAR]);
        }
    }

    fn answer(&mut self, slot: Slot, status: Status, output: &[u32]) {
        let output = words(output);
        (self.completions).push_back(Completion::Control(slot, Answer { status, output }));
    }

    /// Ends a read or a queued resize, if it can.
    pub fn work(&mut self) -> bool {
        if self.reads == 0 && std::mem::take(&mut self.has_resize) {
            self.answer(Slot::Resize, Status::SUCCESS, &[]);
            return true;
        }
        if self.reads == 0 || self.ring.is_empty() {
            return false;
        }
        assert_eq!(ReadTimeouts::of(&self.timeouts), ReadTimeouts::FIRST_BYTE);
        self.reads -= 1;
        let bytes = self.ring.drain(..self.ring.len().min(READ_SIZE)).collect();
        (self.completions).push_back(Completion::Read(Status::SUCCESS, bytes));
        true
    }

    fn cancel_reads(&mut self) {
        for _ in 0..std::mem::take(&mut self.reads) {
            (self.completions).push_back(Completion::Read(Status::CANCELLED, vec![]));
        }
    }

    /// `None` is a cancel.
    pub fn call(&mut self, slot: Slot, call: Option<Call>) {
        let Some(Call { code, input }) = call else {
            let held = match slot {
                Slot::Wait => &mut self.has_wait,
                Slot::Resize => &mut self.has_resize,
                Slot::Prompt => return,
            };
            if std::mem::take(held) {
                self.answer(slot, Status::CANCELLED, &[]);
            }
            return;
        };
        let mut output = vec![];
        match code {
            Code::SetTimeouts if self.refuses_timeouts => {
                return self.answer(slot, Status::INVALID_PARAMETER, &[]);
            }
            Code::SetTimeouts => self.timeouts = input,
            Code::GetTimeouts => output.extend((0..5).map(|index| self.timeouts.word(index))),
            Code::GetCommStatus => output = vec![0, 0, self.ring.len() as u32, 0, 0],
            Code::SetQueueSize => return self.has_resize = true,
            Code::WaitOnMask => {
                self.has_wait = true;
                return self.report_event();
            }
            Code::SetWaitMask => {
                self.mask = input.word(0);
                self.signalled &= self.mask & EV_RXCHAR != 0;
                if std::mem::take(&mut self.has_wait) {
                    self.answer(Slot::Wait, Status::SUCCESS, &[0]);
                }
            }
            Code::Purge => {
                assert_eq!(self.reads, 0, "a purge met the pool's reads");
                if input.word(0) & RXCLEAR != 0 {
                    self.ring.clear();
                }
            }
            _ => return self.answer(slot, Status::INVALID_PARAMETER, &[]),
        }
        self.answer(slot, Status::SUCCESS, &output);
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Request {
    Read(usize),
    Call(Call),
}

#[derive(Clone, Debug)]
pub struct Read {
    pub queued: Queued,
    pub began: u64,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Ended {
    pub read: Read,
    pub status: Status,
    pub at: u64,
}

#[derive(Default)]
pub struct World {
    pub now: u64,
    pub timer: Option<u64>,
    pub port: Port,
    /// Calls and cancels on their way to the port.
    pub outbox: VecDeque<(Slot, Option<Call>)>,
    pub busy_slots: Vec<Slot>,
    pub is_pool_open: bool,
    pub is_gate_open: bool,
    /// Whether the session has ended with a refusal, once it has ended.
    pub session_end: Option<bool>,
    pub in_flight: usize,
    pub results: VecDeque<(Status, Vec<u8>)>,
    pub buffer: VecDeque<u8>,
    pub reads: VecDeque<Queued>,
    pub read: Option<Read>,
    pub arrivals: VecDeque<Request>,
    pub newcomer: Option<Request>,
    pub has_wait: bool,
    pub ended_reads: Vec<Ended>,
    pub answers: Vec<(Code, Answer)>,
}

impl World {
    pub fn send_a_pool_read(&mut self) -> bool {
        let can = self.is_pool_open && self.is_gate_open && self.pool().requests < DEPTH;
        self.in_flight += usize::from(can);
        self.port.reads += usize::from(can);
        can
    }

    pub fn take_result(&mut self) -> Option<(Status, Vec<u8>)> {
        if self.is_pool_blocked() {
            return None;
        }
        let result = self.results.pop_front()?;
        self.buffer.extend(&result.1);
        Some(result)
    }
}

impl Host for World {
    fn now(&self) -> Micros {
        Micros(self.now)
    }

    fn start_timer(&mut self, delay: Micros) {
        let due = self.now.saturating_add(delay.0);
        self.timer = due.checked_next_multiple_of(TICK);
    }

    fn presence(&self) -> Presence {
        Presence::Running
    }

    fn send(&mut self, slot: Slot, call: Call) {
        assert!(!self.busy_slots.contains(&slot), "{slot:?} is in flight");
        assert_eq!(call.input.bytes().len(), call.code.input_length());
        self.busy_slots.push(slot);
        self.outbox.push_back((slot, Some(call)));
    }

    fn cancel(&mut self, slot: Slot) {
        self.outbox.push_back((slot, None));
    }

    fn open_pool(&mut self) {
        self.is_pool_open = true;
    }

    fn close_pool(&mut self) {
        self.is_pool_open = false;
        self.port.cancel_reads();
        self.results.clear();
        self.buffer.clear();
    }

    fn session_ended(&mut self, refused: bool) {
        assert_eq!(self.session_end.replace(refused), None);
    }

    fn start_pool(&mut self) {
        assert!(!std::mem::replace(&mut self.is_gate_open, true));
    }

    fn stop_pool(&mut self) {
        assert!(std::mem::take(&mut self.is_gate_open));
        self.port.cancel_reads();
    }

    fn pool(&self) -> Pool {
        Pool {
            requests: self.in_flight + self.results.len(),
            in_flight: self.in_flight,
            bytes: self.results.iter().map(|it| it.1.len()).sum(),
        }
    }

    fn is_pool_blocked(&self) -> bool {
        let room = CAPACITY - self.buffer.len();
        (self.results.front()).is_some_and(|it| it.1.len().max(1) > room)
    }

    /// This pool never backs off.
    fn hurry_pool(&mut self) {}

    fn set_aborting(&mut self, on: bool) {
        assert!(!on, "this port has no line errors");
    }

    fn buffered(&self) -> usize {
        self.buffer.len()
    }

    fn message_length(&self) -> Option<usize> {
        None
    }

    fn drop_bytes(&mut self, count: usize) {
        self.buffer.drain(..count);
    }

    fn clear(&mut self) {
        assert_eq!(self.in_flight, 0);
        self.buffer.clear();
        self.results.clear();
    }

    fn queued_reads(&self) -> usize {
        self.reads.len()
    }

    fn next_read(&mut self) -> Option<Queued> {
        assert!(self.read.is_none(), "two reads have the turn");
        let queued = self.reads.pop_front()?;
        self.read = Some(Read {
            queued,
            began: self.now,
            bytes: vec![],
        });
        Some(queued)
    }

    fn has_read(&self) -> bool {
        self.read.is_some()
    }

    fn fill_read(&mut self, count: usize) -> bool {
        if let Some(read) = &mut self.read {
            read.bytes.extend(self.buffer.drain(..count));
        }
        self.has_read()
    }

    fn finish_read(&mut self, status: Status, count: usize) {
        self.fill_read(count);
        if let Some(mut read) = self.read.take() {
            if !status.is_success() {
                read.bytes.clear();
            }
            let at = self.now;
            self.ended_reads.push(Ended { read, status, at });
        }
    }

    fn next_newcomer(&mut self) -> Option<Newcomer> {
        assert!(self.newcomer.is_none(), "two newcomers are held");
        self.newcomer = self.arrivals.pop_front();
        self.newcomer.map(|request| match request {
            Request::Read(_) => Newcomer::Read,
            Request::Call(call) => Newcomer::Call(call),
        })
    }

    fn has_newcomer(&self) -> bool {
        self.newcomer.is_some()
    }

    fn finish_newcomer(&mut self, answer: Answer) -> bool {
        if let Some(Request::Call(call)) = self.newcomer {
            self.answers.push((call.code, answer));
        }
        self.newcomer.take().is_some()
    }

    fn queue_newcomer(&mut self) {
        self.reads
            .extend(self.newcomer.take().map(|request| match request {
                Request::Read(length) => Queued::Read(length),
                Request::Call(call) => Queued::Resize(call),
            }));
    }

    fn hold_newcomer_as_read(&mut self) -> Option<Queued> {
        assert!(self.reads.is_empty(), "a read overtook others");
        self.queue_newcomer();
        self.next_read()
    }

    fn hold_newcomer_as_wait(&mut self) {
        self.has_wait = self.newcomer.take().is_some();
    }

    fn has_wait(&self) -> bool {
        self.has_wait
    }

    fn finish_wait(&mut self, answer: Answer) -> bool {
        if self.has_wait {
            self.answers.push((Code::WaitOnMask, answer));
        }
        std::mem::take(&mut self.has_wait)
    }
}
