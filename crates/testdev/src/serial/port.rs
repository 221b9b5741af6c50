//! The port's state, and what becomes of each byte that it sends or receives.

use core::mem::take;

use kmdf::{Result, Status};

use super::modem::{Lines, hold};
use super::receiver::Receiver;
use super::settings::{Chars, Drive, Flow, HandFlow, LineControl};
use super::timeouts::{ReadTerms, Timeouts};
use super::wire::Speed;
use crate::Micros;

/// The bits of a wait mask.
pub mod event {
    pub const RXCHAR: u32 = 0x001;
    pub const RXFLAG: u32 = 0x002;
    pub const TXEMPTY: u32 = 0x004;
    pub const CTS: u32 = 0x008;
    pub const DSR: u32 = 0x010;
    pub const RLSD: u32 = 0x020;
    pub const BREAK: u32 = 0x040;
    pub const ERR: u32 = 0x080;
    pub const RX80FULL: u32 = 0x400;
    pub const ALL: u32 = 0x1FFF;
}

const ERROR_BREAK: u32 = 0x1;
const ERROR_QUEUE_OVERRUN: u32 = 0x8;

/// The wait mask, and the events that nobody has been told of.
#[derive(Clone, Copy, Default)]
pub struct Events {
    pub mask: u32,
    history: u32,
    is_awaited: bool,
    /// What the pending wait ends with. Later events are history for the next wait.
    pub answer: Option<u32>,
}

impl Events {
    pub fn signal(&mut self, events: u32) {
        self.history |= events & self.mask;
        if self.history != 0 && take(&mut self.is_awaited) {
            self.answer = Some(take(&mut self.history));
        }
    }

    pub fn begin_wait(&mut self) {
        self.is_awaited = true;
        self.signal(0);
    }

    /// A pending wait ends with no events.
    pub fn set_mask(&mut self, mask: u32) {
        if take(&mut self.is_awaited) {
            self.answer = Some(0);
        }
        self.mask = mask;
        self.history &= mask;
    }
}

/// The counts of `SERIALPERF_STATS` that can be other than zero here.
#[derive(Clone, Copy, Default)]
pub struct Statistics {
    pub received: u32,
    pub transmitted: u32,
    pub buffer_overruns: u32,
}

pub struct Port {
    pub timeouts: Timeouts,
    /// `None` until a program sets one. Until then the wire takes no time and loses nothing.
    pub baud: Option<u32>,
    pub line_control: LineControl,
    pub chars: Chars,
    pub handflow: HandFlow,
    pub lines: Lines,
    pub events: Events,
    pub receiver: Receiver,
    /// Of the read whose turn it is.
    pub read: Option<ReadTerms>,
    pub is_writing: bool,
    /// A character that goes out ahead of the writes.
    pub immediate: Option<u8>,
    /// The errors since the last `GET_COMMSTATUS`.
    pub errors: u32,
    /// An error has come with abort-on-error set, and the pending reads and writes must end.
    pub must_abort: bool,
    pub statistics: Statistics,
    /// Bytes ever lost to a full ring.
    pub overrun_bytes: u64,
    /// Whether what is sent is received. If not, it goes to a far end.
    is_loopback: bool,
    first_ring_size: usize,
}

impl Port {
    pub fn new(ring_size: usize, is_loopback: bool) -> Result<Self> {
        let mut port = Self {
            timeouts: Timeouts::IMMEDIATE,
            baud: None,
            line_control: LineControl::EIGHT_N_ONE,
            chars: Chars::DEFAULT,
            handflow: HandFlow::DEFAULT,
            lines: Lines::default(),
            events: Events::default(),
            receiver: Receiver::new(ring_size)?,
            read: None,
            is_writing: false,
            immediate: None,
            errors: 0,
            must_abort: false,
            statistics: Statistics::default(),
            overrun_bytes: 0,
            is_loopback,
            first_ring_size: ring_size,
        };
        port.reset();
        Ok(port)
    }

    /// Makes the port what the next handle should find. The settings outlive a handle.
    pub fn reset(&mut self) {
        self.receiver.reset(self.first_ring_size);
        self.handflow.fit(self.first_ring_size);
        (self.lines, self.events, self.statistics) = Default::default();
        (self.read, self.immediate, self.errors) = (None, None, 0);
        self.must_abort = false;
        self.drive_lines(
            self.handflow.dtr() == Drive::High,
            self.handflow.rts() == Drive::High,
        );
        self.regulate();
    }

    pub fn speed(&self) -> Option<Speed> {
        let half_bits = self.line_control.half_bits();
        self.baud.map(|baud| Speed { baud, half_bits })
    }

    /// Whether every request but `GET_COMMSTATUS` ends as cancelled.
    pub const fn refuses_requests(&self) -> bool {
        self.errors != 0 && self.handflow.aborts_on_error()
    }

    /// How many bytes can be sent now without an overrun.
    pub fn room_at_the_other_end(&self) -> usize {
        if self.is_loopback {
            self.receiver.room()
        } else {
            usize::MAX
        }
    }

    /// Gives a read of `length` bytes its turn.
    pub fn begin_read(&mut self, length: usize, now: Micros) {
        let terms = (self.timeouts).read_terms(length, self.receiver.in_ring(), now);
        self.receiver.claim(terms.wanted);
        self.read = Some(terms);
        self.regulate();
    }

    /// How the current read ends, if it does so `now`.
    pub fn read_ending(&self, now: Micros) -> Option<Status> {
        self.read?.ending(self.receiver.claimed(), now)
    }

    /// Hands `take` the bytes that the current read has claimed, and counts them. The read goes on
    /// to claim the rest.
    pub fn take_for_read(&mut self, take: impl FnMut(&[u8])) -> usize {
        let count = self.receiver.claimed();
        self.receiver.take_claimed(take);
        if let Some(terms) = &mut self.read {
            terms.wanted -= count;
            self.receiver.claim(terms.wanted);
        }
        count
    }

    pub const fn end_read(&mut self) {
        self.read = None;
        self.receiver.claim(0);
    }

    /// A cancelled read takes its bytes with it. But one that had them all was about to complete
    /// when the cancel came, and leaves them for the next.
    pub fn cancel_read(&mut self) {
        match self.read.take() {
            Some(terms) if terms.wanted == self.receiver.claimed() => self.receiver.claim(0),
            _ => self.receiver.take_claimed(|_| {}),
        }
    }

    pub fn grow_ring(&mut self, size: usize) -> Result<()> {
        if size > self.receiver.ring_size() {
            self.receiver.grow(size)?;
            self.handflow.fit(size);
            self.regulate();
        }
        Ok(())
    }

    pub fn transmit(&mut self, byte: u8, now: Micros) {
        self.statistics.transmitted = self.statistics.transmitted.wrapping_add(1);
        if self.is_loopback {
            self.receive(byte, now);
        }
    }

    /// Sends a flow control character or the immediate one, which an XOFF does not hold. Says
    /// whether there was one to send.
    pub fn transmit_urgent(&mut self, now: Micros) -> bool {
        if self.transmitter_holds() & !hold::XON != 0 {
            return false;
        }
        let byte = self.take_flow_character().or_else(|| self.immediate.take());
        byte.map(|byte| self.transmit(byte, now)).is_some()
    }

    pub fn receive(&mut self, byte: u8, now: Micros) {
        self.statistics.received = self.statistics.received.wrapping_add(1);
        let byte = byte & self.line_control.data_mask();
        if byte == 0 && self.handflow.has(Flow::NullStripping) {
            return;
        }
        if self.handflow.has(Flow::AutoTransmit)
            && [self.chars.xon, self.chars.xoff].contains(&byte)
        {
            self.lines.awaits_xon = byte == self.chars.xoff;
            return;
        }
        let flag = u32::from(byte == self.chars.event) * event::RXFLAG;
        self.events.signal(event::RXCHAR | flag);
        self.store(byte, now);
    }

    fn store(&mut self, byte: u8, now: Micros) {
        if self.is_deaf() {
            return;
        }
        if !self.receiver.push(byte) {
            return self.overrun(1);
        }
        let size = self.receiver.ring_size();
        match (self.receiver.in_ring(), &mut self.read) {
            (0, Some(read)) => read.last_byte = Some(now),
            (held, _) if held == 3 * (size / 4) + size / 16 => self.events.signal(event::RX80FULL),
            _ => {}
        }
        self.regulate();
    }

    /// The ring drops the newest bytes. That is an error, but not an `EV_ERR`.
    pub fn overrun(&mut self, count: u64) {
        self.overrun_bytes += count;
        let overruns = &mut self.statistics.buffer_overruns;
        *overruns = overruns.wrapping_add(count as u32);
        if self.handflow.has(Flow::ErrorChar) {
            self.receiver.replace_newest(self.chars.error);
        }
        self.record_error(ERROR_QUEUE_OVERRUN);
    }

    fn record_error(&mut self, error: u32) {
        self.errors |= error;
        self.must_abort |= self.handflow.aborts_on_error();
    }

    /// A UART takes a break for a zero byte with no stop bit, so it is a line error too.
    pub fn set_break(&mut self, is_on: bool, now: Micros) {
        let begins = is_on && !self.lines.in_break;
        self.lines.in_break = is_on;
        self.regulate();
        if begins && self.is_loopback {
            self.record_error(ERROR_BREAK);
            if self.handflow.has(Flow::BreakChar) {
                self.store(self.chars.line_break, now);
            }
            self.events.signal(event::BREAK | event::ERR);
            self.receive(0, now);
        }
    }
}
