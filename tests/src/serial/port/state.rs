//! The port's reads, its ring and its events.

use std::collections::VecDeque;
use std::mem::take;
use std::time::Duration;

use kmdf_sim::{Irp, Major, Status};

use super::{FirstByte, PortLog, Quirks};
use crate::rig::ms;
use crate::serial::codes::*;

/// Something to do once the state is no longer borrowed.
pub enum Act {
    End(Irp, Status, Vec<u8>),
    /// Ends a request with no bytes, and the status that is in its IRP.
    EndAsItCame(Irp),
    /// A kernel timer, which waits for the clock's tick.
    Timer(Duration, Timer),
    /// The hardware's doing, at an exact time.
    Later(Duration, Box<dyn FnOnce(&mut State)>),
}

/// Times a read out: in any case, or if it still has `count` bytes.
pub struct Timer {
    read: Irp,
    count: Option<usize>,
}

/// The read that the port is filling. The others wait their turn, and their timers do not run.
pub struct Current {
    irp: Irp,
    wanted: usize,
    pub bytes: Vec<u8>,
    interval: Option<Duration>,
}

impl Current {
    pub fn has_room(&self) -> bool {
        self.bytes.len() < self.wanted
    }
}

/// `SERIAL_HANDFLOW`
#[derive(Clone, Copy, Default)]
pub struct Handflow {
    pub control: u32,
    pub flow: u32,
    pub xon_limit: usize,
    pub xoff_limit: usize,
}

#[derive(Default)]
pub struct State {
    pub quirks: Quirks,
    pub log: PortLog,
    pub is_open: bool,
    pub is_gone: bool,
    /// While it sleeps, the requests that wait in its power-managed queue.
    pub parked: Option<Vec<Irp>>,
    /// The current read and the wait have no cancel routine while it is out of D0.
    cancels_at_wake: Vec<Irp>,

    pub ring: VecDeque<u8>,
    pub ring_size: usize,
    /// Reads, and requests for a larger ring, which wait their turn with them.
    pub queue: VecDeque<Irp>,
    pub current: Option<Current>,

    /// The read interval, multiplier and constant, then the write multiplier and constant.
    pub timeouts: [u32; 5],
    pub chars: [u8; 6],
    pub handflow: Handflow,
    pub errors: u32,
    pub mask: u32,
    pub events: u32,
    pub waiter: Option<Irp>,
    pub purge_refusal: Option<Status>,

    /// What the far end holds back while RTS is low.
    pub unsent: VecDeque<u8>,
    pub is_rts_low: bool,
    /// The far end answers each write after this long, with these bytes.
    pub reply: Option<(Duration, Vec<u8>)>,

    pub acts: VecDeque<Act>,
    pub is_acting: bool,
    /// Results that met a cancel, whose routine delivers them.
    pub raced: Vec<(Irp, Status, Vec<u8>)>,
}

impl State {
    pub fn new(quirks: Quirks) -> Self {
        Self {
            quirks,
            chars: chars(0),
            handflow: Handflow {
                control: DTR_CONTROL,
                flow: RTS_CONTROL,
                ..Handflow::default()
            },
            ..Self::default()
        }
    }

    /// The time-outs, the special characters and the handshake outlive a close.
    pub fn open(&mut self) {
        self.is_open = true;
        (self.mask, self.events, self.errors) = (0, 0, 0);
        self.ring.clear();
        self.resize(self.quirks.ring);
    }

    pub fn close(&mut self) {
        self.is_open = false;
        self.log.timeouts_at_close.push(self.timeouts);
    }

    pub fn power_down(&mut self) {
        self.parked.get_or_insert_default();
    }

    pub fn power_up(&mut self) {
        let parked = self.parked.take().unwrap_or_default();
        for irp in take(&mut self.cancels_at_wake) {
            self.cancel(irp);
        }
        for irp in parked {
            self.dispatch(irp);
            self.start_reads();
        }
    }

    pub fn unplug(&mut self) {
        self.is_gone = true;
        self.power_up();
        if self.quirks.lets_go_when_unplugged {
            self.end_current(Status::DEVICE_REMOVED);
            for irp in take(&mut self.queue).into_iter().chain(self.waiter.take()) {
                self.fail(irp, Status::DEVICE_REMOVED);
            }
        }
        self.cancel_queued();
    }

    pub fn end(&mut self, irp: Irp, status: Status, bytes: Vec<u8>) {
        self.acts.push_back(Act::End(irp, status, bytes));
    }

    pub fn fail(&mut self, irp: Irp, status: Status) {
        self.end(irp, status, Vec::new());
    }

    pub fn later(&mut self, delay: Duration, change: impl FnOnce(&mut Self) + 'static) {
        self.acts.push_back(Act::Later(delay, Box::new(change)));
    }

    pub fn dispatch(&mut self, irp: Irp) {
        let is_in_error = self.handflow.control & ERROR_ABORT != 0 && self.errors != 0;
        match (irp.major(), &mut self.parked) {
            // The framework answers these, and the driver never sees them.
            (Major::Read | Major::Write, _) if irp.length() == 0 => {
                self.end(irp, Status::SUCCESS, Vec::new());
            }
            _ if self.is_gone => self.fail(irp, Status::INVALID_DEVICE_STATE),
            (_, Some(parked)) => parked.push(irp),
            _ if !self.is_open => self.fail(irp, Status::INVALID_DEVICE_REQUEST),
            _ if is_in_error && irp.control_code() != GET_COMMSTATUS => {
                self.fail(irp, Status::CANCELLED);
            }
            (Major::Read, _) => self.queue.push_back(irp),
            (Major::Write, _) => self.write(irp),
            (Major::DeviceControl, _) => self.control(irp),
            _ => self.fail(irp, Status::INVALID_PARAMETER),
        }
    }

    fn write(&mut self, irp: Irp) {
        let [.., multiplier, constant] = self.timeouts;
        let bytes = irp.input();
        (self.log.writes).push((bytes.clone(), [multiplier, constant]));
        self.end(irp, Status::SUCCESS, bytes);
        self.signal(EV_TXEMPTY);
        if let Some((delay, reply)) = self.reply.clone() {
            self.later(delay, move |state| state.receive(&reply));
        }
    }

    /// Serves the queue up to the first read that has to wait.
    pub fn start_reads(&mut self) {
        while self.current.is_none()
            && let Some(irp) = self.queue.pop_front()
        {
            if irp.major() == Major::Read {
                self.start(irp);
            } else {
                let size = word(&irp.input(), 0) as usize;
                if size > self.ring_size {
                    self.resize(size);
                }
                self.end(irp, Status::SUCCESS, Vec::new());
            }
        }
        if self.is_rts_low && self.ring.len() <= self.handflow.xon_limit {
            self.is_rts_low = false;
            self.later(ms(1), |state| state.receive(&[]));
        }
    }

    fn resize(&mut self, size: usize) {
        self.ring_size = size;
        (self.handflow.xon_limit, self.handflow.xoff_limit) = (size / 2, size / 8);
    }

    /// A read takes the time-outs that are in force when its turn comes.
    fn start(&mut self, irp: Irp) {
        let [interval, multiplier, constant, ..] = self.timeouts;
        let length = irp.length();
        let bytes = Vec::from_iter(self.ring.drain(..length.min(self.ring.len())));
        let total = length as u64 * u64::from(multiplier) + u64::from(constant);
        let awaits_first_byte = self.quirks.first_byte == FirstByte::Awaited;
        // How many bytes let it return at once, how many it waits for otherwise, and how long.
        let (enough, wanted, total) = match (interval, multiplier, constant) {
            (MAX, 0, 0) => (0, length, None),
            (MAX, _, MAX) => (length, length, None),
            (MAX, MAX, _) => (usize::from(awaits_first_byte), 1, Some(constant.into())),
            (MAX, ..) => (1, length, Some(total)),
            (_, 0, 0) => (length, length, None),
            _ => (length, length, Some(total)),
        };
        if bytes.len() >= enough {
            return self.end(irp, Status::SUCCESS, bytes);
        }
        match total {
            // A timer that is due already does not wait for a tick.
            Some(0) => return self.end(irp, Status::TIMEOUT, bytes),
            Some(total) => {
                let (read, count) = (irp.clone(), None);
                (self.acts).push_back(Act::Timer(ms(total), Timer { read, count }));
            }
            None => {}
        }
        self.current = Some(Current {
            irp,
            wanted,
            bytes,
            interval: (interval != 0 && interval != MAX).then(|| ms(interval.into())),
        });
        self.time_interval();
    }

    /// The interval counts from the last byte exactly. The sample polls for it, and is later.
    pub fn time_interval(&mut self) {
        if let Some(current) = self.current.as_ref().filter(|it| !it.bytes.is_empty())
            && let Some(interval) = current.interval
        {
            let (read, count) = (current.irp.clone(), Some(current.bytes.len()));
            (self.acts).push_back(Act::Timer(interval, Timer { read, count }));
        }
    }

    pub fn expire(&mut self, timer: &Timer) {
        let is_due = |read: &Current| {
            read.irp == timer.read && timer.count.is_none_or(|count| count == read.bytes.len())
        };
        if self.current.as_ref().is_some_and(is_due) {
            self.end_current(Status::TIMEOUT);
        }
    }

    /// A read that fails reports no bytes, whatever it had. A full one is left to its own DPC.
    fn end_current(&mut self, status: Status) {
        if let Some(Current { irp, bytes, .. }) = self.current.take_if(|read| read.has_room()) {
            match status.is_success() {
                true => self.end(irp, status, bytes),
                false => self.fail(irp, status),
            }
        }
    }

    pub fn take_full(&mut self) -> Option<Act> {
        let Current { irp, bytes, .. } = self.current.take()?;
        Some(Act::End(irp, Status::SUCCESS, bytes))
    }

    fn end_before_its_turn(&mut self, irp: Irp) {
        match self.quirks.says_cancelled {
            true => self.fail(irp, Status::CANCELLED),
            false => self.acts.push_back(Act::EndAsItCame(irp)),
        }
    }

    pub fn cancel_queued(&mut self) {
        for irp in take(&mut self.queue) {
            self.end_before_its_turn(irp);
        }
    }

    pub fn abort_reads(&mut self) {
        self.cancel_queued();
        self.end_current(Status::CANCELLED);
    }

    pub fn cancel(&mut self, irp: Irp) {
        let is_current = self.current.as_ref().is_some_and(|read| read.irp == irp);
        let is_stopped = self.is_gone || self.parked.is_some();
        let parked = self.parked.as_mut();
        if is_stopped && (is_current || self.waiter.as_ref() == Some(&irp)) {
            self.cancels_at_wake.push(irp);
        } else if is_current {
            self.end_current(Status::CANCELLED);
        } else if let Some(at) = self.queue.iter().position(|queued| *queued == irp) {
            self.queue.remove(at);
            self.end_before_its_turn(irp);
        } else if let Some(parked) = parked.filter(|parked| parked.contains(&irp)) {
            parked.retain(|other| *other != irp);
            self.fail(irp, Status::CANCELLED);
        } else if self.waiter.take_if(|waiter| *waiter == irp).is_some() {
            self.fail(irp, Status::CANCELLED);
        } else if let Some(at) = self.raced.iter().position(|raced| raced.0 == irp) {
            let (irp, status, bytes) = self.raced.remove(at);
            self.end(irp, status, bytes);
        }
    }

    pub fn signal(&mut self, events: u32) {
        self.events |= events & self.mask;
        if let Some(waiter) = self.waiter.take_if(|_| self.events != 0) {
            let events = take(&mut self.events);
            self.end(waiter, Status::SUCCESS, to_bytes(&[events]));
        }
    }
}
