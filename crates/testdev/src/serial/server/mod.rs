//! The engine's steps for a serial port.

mod controls;
mod reads;
mod writes;

use core::mem::take;

use kmdf::queue::{Read, Write};
use kmdf::request::{Incoming, ReplySlot};
use kmdf::{Device, File, Result, Status};
use readahead_protocol::testdev::Counters;

use super::port::Port;
use super::queues::{Cancel, Queues};
use super::wire::Wire;
use crate::Micros;
use crate::behaviours::Behaviours;
use crate::device::{Power, TestDevice};
use crate::engine::Engine;

/// What the engine keeps of a port between steps.
pub struct Serial<'d> {
    port: Port,
    wire: Wire,
    /// The read whose turn it is. The others are in the device's queue.
    current_read: ReplySlot<'d>,
    /// A read is in `current_read`, or on its way from there to `cancelled_read`.
    has_current_read: bool,
    /// Of the write in `begun_write`, or on its way from there to `cancelled_write`.
    write: Option<writes::Progress>,
    /// How many reads had arrived before the oldest waiting resize.
    resize_after: Option<u64>,
    /// How many reads had arrived when the waiting control requests were noticed.
    controls_after: Option<u64>,
    /// The handle has been closed, and its requests have yet to be ended.
    was_closed: bool,
}

impl<'d> Serial<'d> {
    pub fn new(device: Device<'d, TestDevice<'d>>, behaviours: &Behaviours) -> Result<Self> {
        Ok(Self {
            port: Port::new(behaviours.fifo_size, behaviours.rate == 0)?,
            wire: Wire::default(),
            current_read: ReplySlot::new::<Cancel, _>(device)?,
            has_current_read: false,
            write: None,
            resize_after: None,
            controls_after: None,
            was_closed: false,
        })
    }

    pub fn close(&mut self) {
        self.port.reset();
        self.was_closed = true;
    }

    pub fn holds_sender(&self) -> bool {
        self.port.holds_sender()
    }

    /// When the next time-out, or the next byte on the wire, is due.
    pub fn next_due(&self) -> Option<Micros> {
        let read = self.port.read.and_then(|terms| terms.deadline());
        let write = self.write.and_then(|write| write.deadline);
        let byte = (self.port.speed()).and_then(|speed| self.wire.next_due(speed));
        [read, write, byte].into_iter().flatten().min()
    }

    /// Replaces the counts that only the port knows.
    fn count(&self, counters: Counters) -> Counters {
        let receiver = &self.port.receiver;
        Counters {
            fifo_bytes: (receiver.claimed() + receiver.in_ring()) as u64,
            overrun_bytes: self.port.overrun_bytes,
            ..counters
        }
    }
}

/// What to do with a byte that is due when the ring is full.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WhenFull {
    /// Bytes come in batches, and a read may yet make the room that it would have made in time.
    Keep,
    Overrun,
}

/// All that one step works on.
pub struct Server<'a, 'd> {
    pub engine: &'a mut Engine<'d>,
    pub serial: &'a mut Serial<'d>,
    pub device: &'a TestDevice<'d>,
    pub queues: &'a Queues<'d>,
}

impl<'d> Server<'_, 'd> {
    /// Takes back the current read and write, if they have been cancelled.
    pub fn end_cancelled(
        &mut self,
        read: Option<Incoming<'d, Read>>,
        write: Option<Incoming<'d, Write>>,
    ) {
        if let Some(read) = read {
            self.release_read();
            self.device.hand_back_cancelled(read);
        }
        if let Some(write) = write {
            self.end_write(write, Status::CANCELLED);
        }
    }

    /// Does one thing, if there is one to do. Control requests come last, so that each finds the
    /// port as the reads and writes before it, and the time that has passed, have left it.
    pub fn step(&mut self) -> bool {
        if self.engine.power == Power::Gone {
            self.abort_reads(Status::NO_SUCH_DEVICE);
            self.abort_writes(Status::NO_SUCH_DEVICE);
            self.abort_wait(Status::NO_SUCH_DEVICE);
            return self.engine.fail_one(self.device);
        }
        if take(&mut self.serial.was_closed) {
            // The framework's cancelling at cleanup misses a request that is out of its queue.
            self.abort_current_read(Status::CANCELLED);
            self.abort_current_write(Status::CANCELLED);
            self.abort_resizes(Status::CANCELLED);
            self.abort_wait(Status::CANCELLED);
            return true;
        }
        if take(&mut self.serial.port.must_abort) {
            self.abort_writes(Status::CANCELLED);
            self.abort_reads(Status::CANCELLED);
            return true;
        }
        let is_on = self.engine.power == Power::On;
        if !is_on {
            self.serial.wire.stop();
        }
        self.engine.complete_read(self.device, self.engine.now)
            || self.answer_wait()
            || is_on && self.transfer()
            || self.serve_control()
    }

    fn transfer(&mut self) -> bool {
        self.move_bytes(WhenFull::Keep)
            || self.continue_read()
            || self.begin_write()
            || self.begin_read()
            || self.move_bytes(WhenFull::Overrun)
            || self.finish_write()
    }

    fn move_bytes(&mut self, when_full: WhenFull) -> bool {
        self.serial.port.transmit_urgent(self.engine.now)
            || self.send(when_full)
            || self.listen(when_full)
    }

    /// Receives what the far end has sent. Says whether there was anything.
    fn listen(&mut self, when_full: WhenFull) -> bool {
        /// Enough for every value to be among them, so that each has its effect.
        const LOST_ONE_BY_ONE: usize = 256;

        let (port, generator) = (&mut self.serial.port, &mut self.engine.generator);
        let most = match when_full {
            WhenFull::Keep => port.receiver.room(),
            WhenFull::Overrun => LOST_ONE_BY_ONE,
        };
        let mut count = 0;
        while count < most
            && !port.holds_sender()
            && let Some(byte) = generator.next_byte()
        {
            port.receive(byte, self.engine.now);
            count += 1;
        }
        if when_full == WhenFull::Overrun && count == most && port.receiver.room() == 0 {
            port.overrun(generator.overrun());
        }
        count != 0
    }
}

fn is_orphan(file: Option<File<'_>>) -> bool {
    file.is_some_and(|file| file.is_cleaned_up())
}
