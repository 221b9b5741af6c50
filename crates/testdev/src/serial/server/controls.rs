//! Control requests: what the port's answers mean for the requests that are pending.

use core::sync::atomic::Ordering::Relaxed;

use kmdf::queue::Control;
use kmdf::request::Incoming;
use kmdf::{Result, Status};
use readahead_protocol::testdev::IOCTL_COUNTERS;

use super::{Server, is_orphan};
use crate::Micros;
use crate::controls::{report, return_bytes};
use crate::engine::next;
use crate::serial::control::{Action, Call};

impl Call for Incoming<'_, Control> {
    fn code(&self) -> u32 {
        Incoming::code(self).0
    }

    fn input<const N: usize>(&self) -> Result<[u8; N]> {
        let mut input = [0; N];
        self.read_input(0, &mut input).map(|()| input)
    }

    fn output_room(&self) -> usize {
        self.output_length()
    }
}

impl<'d> Server<'_, 'd> {
    pub(super) fn serve_control(&mut self) -> bool {
        self.serial.controls_after = None;
        let Some(request) = next(&mut self.engine.news.controls, || {
            self.device.controls.pop()
        }) else {
            return false;
        };
        // Its sender may have sent a read or a write first, since this step began.
        if (self.device.mailbox).with(|mailbox| mailbox.news.reads || mailbox.news.writes) {
            request.requeue();
            return true;
        }
        if request.code().0 == IOCTL_COUNTERS {
            report(
                request,
                self.serial.count(self.engine.counters(self.device)),
            );
            return true;
        }
        let unsent = self.unsent();
        match self.serial.port.control(&request, unsent, self.engine.now) {
            Err(status) => request.complete(status),
            Ok(Action::Succeed) => {
                // A wait that a new mask has ended is over before the next can be sent.
                self.answer_wait();
                request.complete(Status::SUCCESS);
            }
            Ok(Action::Return(output)) => return_bytes(request, output.as_bytes()),
            Ok(Action::Wait | Action::Resize) if is_orphan(request.file()) => {
                request.complete(Status::CANCELLED);
            }
            Ok(Action::Wait) => self.begin_wait(request),
            Ok(Action::Resize) => {
                let arrived = self.device.reads_arrived.load(Relaxed);
                self.serial.resize_after.get_or_insert(arrived);
                self.queues.resizes.push(request);
            }
            Ok(Action::Purge {
                writes,
                reads,
                ring,
            }) => {
                self.purge(writes, reads, ring);
                request.complete(Status::SUCCESS);
            }
        }
        true
    }

    fn purge(&mut self, writes: bool, reads: bool, ring: bool) {
        // Data from before the purge must not turn up after it.
        while self.engine.complete_read(self.device, Micros::MAX) {}
        if writes {
            self.abort_writes(Status::CANCELLED);
        }
        if reads {
            self.abort_reads(Status::CANCELLED);
        }
        if ring {
            self.serial.port.receiver.clear_ring();
            self.serial.port.regulate();
        }
    }

    /// The port is not told when a wait is cancelled, so the queue says whether one is pending.
    fn begin_wait(&mut self, request: Incoming<'d, Control>) {
        if let Some(earlier) = self.queues.wait.pop() {
            earlier.requeue();
            return request.complete(Status::INVALID_PARAMETER);
        }
        self.serial.port.events.begin_wait();
        self.queues.wait.push(request);
    }

    pub(super) fn answer_wait(&mut self) -> bool {
        let events = &mut self.serial.port.events;
        let Some(answer) = events.answer.take() else {
            return false;
        };
        match self.queues.wait.pop() {
            Some(request) => return_bytes(request, &answer.to_le_bytes()),
            None => events.signal(answer),
        }
        true
    }

    pub(super) fn abort_wait(&mut self, status: Status) {
        if let Some(request) = self.queues.wait.pop() {
            request.complete(status);
        }
    }
}
