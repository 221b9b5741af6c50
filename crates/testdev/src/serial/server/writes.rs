//! Writes, one at a time, at the wire's pace.

use kmdf::queue::Write;
use kmdf::request::Incoming;
use kmdf::{Result, Status};

use super::{Server, WhenFull, is_orphan};
use crate::Micros;
use crate::engine::next;
use crate::serial::port::event;

/// The most that one step sends.
const BATCH: usize = 4096;

/// How far the current write has got.
#[derive(Clone, Copy)]
pub struct Progress {
    sent: usize,
    length: usize,
    pub deadline: Option<Micros>,
}

impl<'d> Server<'_, 'd> {
    pub(super) fn begin_write(&mut self) -> bool {
        if self.serial.write.is_some() {
            return false;
        }
        let Some(write) = next(&mut self.engine.news.writes, || self.queues.writes.pop()) else {
            self.serial.wire.stop();
            return false;
        };
        let port = &mut self.serial.port;
        self.engine.write_turns += 1;
        if port.refuses_requests() || is_orphan(write.file()) {
            self.queues.end_write(write, Status::CANCELLED, 0);
        } else if self
            .device
            .behaviours
            .busy
            .includes(self.engine.write_turns)
        {
            self.queues.end_write(write, Status::DEVICE_BUSY, 0);
        } else {
            let length = write.length();
            let deadline = port.timeouts.write_deadline(length, self.engine.now);
            self.serial.write = Some(Progress {
                sent: 0,
                length,
                deadline,
            });
            port.is_writing = true;
            port.regulate();
            self.park_write(write);
        }
        true
    }

    fn park_write(&mut self, write: Incoming<'d, Write>) {
        if let Err((write, status)) = self.device.begun_write.try_push(write) {
            self.end_write(write, status);
        }
    }

    /// Sends the bytes of the current write that are due. Says whether there were any.
    pub(super) fn send(&mut self, when_full: WhenFull) -> bool {
        let (port, wire) = (&self.serial.port, &mut self.serial.wire);
        let Some(Progress { sent, length, .. }) = self.serial.write else {
            return false;
        };
        if port.transmitter_holds() != 0 {
            wire.stop();
            return false;
        }
        let mut count = BATCH.min(length - sent);
        if let Some(speed) = port.speed() {
            wire.run(speed, self.engine.now);
            count = count.min(wire.due(speed));
        }
        if when_full == WhenFull::Keep || port.speed().is_none() {
            count = count.min(port.room_at_the_other_end());
        }
        let Some(write) = next(&mut (count != 0), || self.device.begun_write.pop()) else {
            return false;
        };
        match self.send_from(&write, sent, count) {
            Ok(()) => self.park_write(write),
            Err(status) => self.end_write(write, status),
        }
        true
    }

    /// Sends `count` bytes from `start` on, or as many as go before the transmitter must pause.
    fn send_from(&mut self, write: &Incoming<'d, Write>, start: usize, count: usize) -> Result<()> {
        let (port, mut buffer) = (&mut self.serial.port, [0; 64]);
        let speed = port.speed();
        for offset in (0..count).step_by(buffer.len()) {
            let piece = &mut buffer[..(count - offset).min(64)];
            write.read_input(start + offset, piece)?;
            for &byte in &*piece {
                port.transmit(byte, self.engine.now);
                self.engine.bytes_written += 1;
                if let Some(progress) = &mut self.serial.write {
                    progress.sent += 1;
                }
                if let Some(speed) = speed {
                    self.serial.wire.send_one(speed);
                }
                if port.transmitter_holds() != 0 || port.owes_flow_character() || port.must_abort {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Ends the current write, if it is all sent or its time is up.
    pub(super) fn finish_write(&mut self) -> bool {
        let status = match self.serial.write {
            Some(Progress { sent, length, .. }) if sent == length => Status::SUCCESS,
            Some(Progress {
                deadline: Some(deadline),
                ..
            }) if deadline <= self.engine.now => Status::TIMEOUT,
            _ => return false,
        };
        let write = self.device.begun_write.pop();
        write.map(|write| self.end_write(write, status)).is_some()
    }

    pub(super) fn end_write(&mut self, write: Incoming<'d, Write>, status: Status) {
        let sent = self.serial.write.take().map_or(0, |progress| progress.sent);
        let port = &mut self.serial.port;
        if self.queues.backlog().writes == 1 {
            self.serial.wire.stop();
            port.is_writing = false;
            port.regulate();
            port.events.signal(u32::from(sent != 0) * event::TXEMPTY);
        }
        self.queues.end_write(write, status, sent);
    }

    pub(super) fn abort_writes(&mut self, status: Status) {
        // Counted, because a write that is sent again at once is queued behind the others.
        let waiting = self.queues.backlog().writes - usize::from(self.serial.write.is_some());
        for write in (0..waiting).map_while(|_| self.queues.writes.pop()) {
            self.queues.end_write(write, status, 0);
        }
        self.abort_current_write(status);
    }

    pub(super) fn abort_current_write(&mut self, status: Status) {
        if let Some(write) = self.device.begun_write.pop() {
            self.end_write(write, status);
        }
    }

    /// What the writes have yet to send.
    pub(super) fn unsent(&self) -> u64 {
        let sent = self.serial.write.map_or(0, |progress| progress.sent);
        self.queues.backlog().bytes - sent as u64
    }
}
