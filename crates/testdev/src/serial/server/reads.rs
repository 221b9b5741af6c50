//! Reads, one at a time, and the resizes that queue among them.

use core::sync::atomic::Ordering::Relaxed;

use kmdf::Status;
use kmdf::request::Reply;

use super::{Server, is_orphan};
use crate::engine::next;
use crate::serial::control::requested_ring_size;
use crate::transit::Answered;

impl<'d> Server<'_, 'd> {
    /// Gives the next read its turn, unless something that came before it is still waiting.
    pub(super) fn begin_read(&mut self) -> bool {
        if self.serial.has_current_read || self.engine.transit.is_full() {
            return false;
        }
        let answered = self.reads_answered();
        if self
            .serial
            .resize_after
            .is_some_and(|earlier| earlier <= answered)
        {
            return self.resize();
        }
        if self.engine.news.reads && self.controls_are_overdue(answered) && self.serve_control() {
            return true;
        }
        let Some(read) = next(&mut self.engine.news.reads, || self.device.reads.pop()) else {
            return self.resize();
        };
        let (port, behaviours) = (&mut self.serial.port, &self.device.behaviours);
        if port.refuses_requests() || is_orphan(read.file()) {
            self.device.end_read(read, Status::CANCELLED);
            return true;
        }
        let Some(reply) = read.reply() else {
            self.device.reads_pending.fetch_sub(1, Relaxed);
            return true;
        };
        self.engine.read_turns += 1;
        if let Some(status) = behaviours.read_fault(self.engine.read_turns) {
            self.answer_read(reply, status);
        } else {
            port.begin_read(reply.room().min(behaviours.chunk), self.engine.now);
            self.fill(reply);
        }
        true
    }

    /// How many reads have their result.
    fn reads_answered(&self) -> u64 {
        let unanswered = self.reads_unanswered();
        (self.device.reads_arrived.load(Relaxed)).saturating_sub(unanswered)
    }

    fn reads_unanswered(&self) -> u64 {
        let pending = self.device.reads_pending.load(Relaxed);
        pending.saturating_sub(self.engine.transit.len() as u64)
    }

    /// Or a client that reads again from each completion would keep them waiting for ever.
    fn controls_are_overdue(&mut self, answered: u64) -> bool {
        let arrived = || self.device.reads_arrived.load(Relaxed);
        self.engine.news.controls
            && !self.device.controls.is_empty()
            && *self.serial.controls_after.get_or_insert_with(arrived) <= answered
    }

    /// Attends to the current read, if it has an instalment or all its bytes, or its time is up.
    pub(super) fn continue_read(&mut self) -> bool {
        let port = &self.serial.port;
        let is_due = port.receiver.has_instalment() || port.read_ending(self.engine.now).is_some();
        let reply = is_due.then(|| self.serial.current_read.take()).flatten();
        reply.map(|reply| self.fill(reply)).is_some()
    }

    /// Gives the current read the bytes that it has claimed, then answers it or lets it wait.
    fn fill(&mut self, mut reply: Reply<'d>) {
        let port = &mut self.serial.port;
        let ending = port.read_ending(self.engine.now);
        self.engine.bytes_read += port.take_for_read(|part| _ = reply.append(part)) as u64;
        self.serial.has_current_read = ending.is_none();
        match ending {
            Some(status) => {
                port.end_read();
                self.answer_read(reply, status);
            }
            None => {
                if let Err((reply, status)) = self.serial.current_read.try_park(reply) {
                    self.fail_read(reply, status);
                }
            }
        }
    }

    fn answer_read(&mut self, reply: Reply<'d>, status: Status) {
        let due = self.engine.now + self.device.behaviours.latency;
        self.engine.transit.push(Answered { reply, status, due });
    }

    /// Forgets the current read, which is ending with no bytes.
    pub(super) fn release_read(&mut self) {
        self.serial.has_current_read = false;
        self.serial.port.cancel_read();
    }

    /// Ends every read, and the resizes among them.
    pub(super) fn abort_reads(&mut self, status: Status) {
        // Counted, because a read that is sent again at once is queued behind the others.
        let waiting = (self.reads_unanswered()).saturating_sub(self.serial.has_current_read.into());
        for read in (0..waiting).map_while(|_| self.device.reads.pop()) {
            self.device.end_read(read, status);
        }
        self.abort_resizes(status);
        self.abort_current_read(status);
    }

    pub(super) fn abort_current_read(&mut self, status: Status) {
        if let Some(reply) = self.serial.current_read.take() {
            self.fail_read(reply, status);
        }
    }

    fn fail_read(&mut self, reply: Reply<'d>, status: Status) {
        self.release_read();
        self.device.reads_pending.fetch_sub(1, Relaxed);
        reply.fail(status);
    }

    /// Serves the resizes that are waiting. Says whether there may have been any.
    fn resize(&mut self) -> bool {
        if self.serial.resize_after.take().is_none() {
            return false;
        }
        while let Some(request) = self.queues.resizes.pop() {
            let grown =
                requested_ring_size(&request).and_then(|size| self.serial.port.grow_ring(size));
            request.complete(grown.err().unwrap_or(Status::SUCCESS));
        }
        true
    }

    pub(super) fn abort_resizes(&mut self, status: Status) {
        self.serial.resize_after = None;
        while let Some(request) = self.queues.resizes.pop() {
            request.complete(status);
        }
    }
}
