//! What the contract asks of the kernel.

use core::sync::atomic::Ordering::SeqCst;

use kmdf::queue::{Control, Read};
use kmdf::request::{Incoming, Reply};
use kmdf::{Status, precise_uptime_micros};
use serial_contract::{
    Answer, Call, Code, Host, Message, Micros, Newcomer, Pool, Presence, Queued, Slot,
};

use super::Serial;
use super::client::Held;
use crate::buffer::Buffer;
use crate::device::Filter;

pub struct Kernel<'a, 'd> {
    filter: &'a Filter<'d>,
    pub serial: &'a Serial<'d>,
    buffer: &'a mut Buffer<Status>,
    pub held: &'a mut Held<'d>,
}

impl<'a, 'd> Kernel<'a, 'd> {
    pub fn new(
        filter: &'a Filter<'d>,
        buffer: &'a mut Buffer<Status>,
        held: &'a mut Held<'d>,
    ) -> Option<Self> {
        let serial = filter.serial.as_deref()?;
        Some(Self {
            filter,
            serial,
            buffer,
            held,
        })
    }

    /// Puts the client's requests where it can cancel them.
    pub fn park(&mut self, read_too: bool) {
        if let Some(read) = self.held.read.take_if(|_| read_too) {
            self.held.parked_read.park(read);
        }
        if let Some(newcomer) = self.held.newcomer.take() {
            self.serial.newcomer.push(newcomer);
        }
    }

    fn take_newcomer(&mut self) -> Option<Incoming<'d, Read>> {
        (self.held.newcomer.take()).or_else(|| self.serial.newcomer.pop())
    }

    fn hold_as_read(&mut self, request: Incoming<'d, Read>) -> Queued {
        match request.into_control() {
            Ok(resize) => match parse(self.held.resize.insert(resize)) {
                Some(Newcomer::Call(call)) => Queued::Resize(call),
                _ => Queued::Read(0),
            },
            Err(read) => {
                self.held.read = read.reply();
                Queued::Read(self.held.read.as_ref().map_or(0, Reply::room))
            }
        }
    }

    /// Takes `count` bytes out of the buffer, into the read if there is one.
    fn pop(&mut self, count: usize, mut read: Option<&mut Reply<'d>>) {
        if count != 0 {
            let append = |bytes: &[u8]| _ = read.as_mut().map(|read| read.append(bytes));
            _ = self.buffer.pop(count, append);
            self.filter.gauges.note_buffered(self.buffer.len());
        }
    }
}

/// `None` for a code that is not the contract's, which the router never queues.
fn parse(request: &Incoming<'_, Control>) -> Option<Newcomer> {
    let code = Code::intercepted(request.code().0)?;
    let mut bytes = [0; Message::LONGEST];
    let input = bytes.get_mut(..code.input_length())?;
    let is_whole = input.is_empty() || request.read_input(0, input).is_ok();
    let call = Call::new(
        code,
        if is_whole { input } else { &[] },
        request.output_length(),
    );
    Some(call.map_or(Newcomer::TooShort(code), Newcomer::Call))
}

/// Completes the request, and says whether there was one.
fn finish(request: Option<Incoming<'_, Read>>, answer: Answer) -> bool {
    let Some(request) = request else {
        return false;
    };
    let (status, output) = (Status(answer.status.0), answer.output.bytes());
    if output.is_empty() {
        request.complete(status);
    } else if let Some(mut reply) = request.reply() {
        reply.append(output);
        reply.complete(status);
    }
    true
}

impl Host for Kernel<'_, '_> {
    fn now(&self) -> Micros {
        Micros(precise_uptime_micros())
    }

    fn start_timer(&mut self, delay: Micros) {
        self.serial.timer.start_micros(kmdf::Micros(delay.0));
    }

    fn presence(&self) -> Presence {
        match (self.filter.is_started(), self.filter.is_removed()) {
            (true, _) => Presence::Running,
            (false, false) => Presence::Stopped,
            (false, true) => Presence::Removed,
        }
    }

    fn send(&mut self, slot: Slot, call: Call) {
        if let Some(carrier) = self.held.carriers.get_mut(slot as usize) {
            carrier.send(self.filter, self.held.file.as_ref(), call);
        }
    }

    fn cancel(&mut self, slot: Slot) {
        if let Some(carrier) = self.held.carriers.get_mut(slot as usize) {
            carrier.cancel();
        }
    }

    fn open_pool(&mut self) {
        self.filter
            .stream
            .open(self.filter, self.held.file.as_ref());
        self.filter.gauges.note_bypass(None);
        self.serial.settled.set();
    }

    fn close_pool(&mut self) {
        self.filter
            .stream
            .close(self.filter, self.held.file.as_ref());
    }

    fn session_ended(&mut self, refused: bool) {
        self.held.file = None;
        self.serial.end_session(self.filter, refused);
    }

    fn start_pool(&mut self) {
        self.filter.stream.resume(self.filter);
    }

    fn stop_pool(&mut self) {
        self.filter.stream.suspend(self.filter);
        self.filter.stream.recall(self.filter);
    }

    fn pool(&self) -> Pool {
        let outstanding = self.filter.stream.outstanding();
        Pool {
            requests: outstanding.requests,
            in_flight: outstanding.in_flight,
            bytes: outstanding.bytes,
        }
    }

    fn is_pool_blocked(&self) -> bool {
        let room = self.buffer.room();
        room < self.filter.settings.read_size as usize
            && room < self.filter.stream.outstanding().room_needed
    }

    fn hurry_pool(&mut self) {
        self.filter.stream.demand(self.filter);
    }

    fn set_aborting(&mut self, on: bool) {
        self.serial.is_aborting.store(on, SeqCst);
    }

    fn buffered(&self) -> usize {
        self.buffer.len()
    }

    fn message_length(&self) -> Option<usize> {
        self.buffer.message_length()
    }

    fn drop_bytes(&mut self, count: usize) {
        self.pop(count, None);
    }

    fn clear(&mut self) {
        self.buffer.clear();
        self.filter.stream.discard(self.filter);
    }

    fn queued_reads(&self) -> usize {
        self.filter.waiting_reads.len()
    }

    fn next_read(&mut self) -> Option<Queued> {
        let request = self.filter.waiting_reads.pop()?;
        Some(self.hold_as_read(request))
    }

    fn has_read(&self) -> bool {
        self.held.read.is_some() || self.held.parked_read.is_parked()
    }

    fn fill_read(&mut self, count: usize) -> bool {
        let mut read = self
            .held
            .read
            .take()
            .or_else(|| self.held.parked_read.take());
        if read.is_some() {
            self.pop(count, read.as_mut());
        }
        self.held.read = read;
        self.held.read.is_some()
    }

    fn finish_read(&mut self, status: serial_contract::Status, count: usize) {
        let status = Status(status.0);
        self.fill_read(count);
        match (self.held.read.take(), self.held.resize.take()) {
            (Some(read), _) if status.is_success() => read.complete(status),
            (Some(read), _) => read.fail(status),
            (None, Some(resize)) => resize.complete(status),
            (None, None) => {}
        }
    }

    fn next_newcomer(&mut self) -> Option<Newcomer> {
        let (newcomer, request) = match self.serial.arrivals.pop()?.into_control() {
            Err(read) => (Newcomer::Read, Some(read)),
            Ok(control) => (parse(&control)?, control.into_read()),
        };
        self.held.newcomer = request;
        Some(newcomer)
    }

    fn has_newcomer(&self) -> bool {
        self.held.newcomer.is_some() || !self.serial.newcomer.is_empty()
    }

    fn finish_newcomer(&mut self, answer: Answer) -> bool {
        finish(self.take_newcomer(), answer)
    }

    fn queue_newcomer(&mut self) {
        if let Some(request) = self.take_newcomer() {
            self.filter.waiting_reads.push(request);
        }
    }

    fn hold_newcomer_as_read(&mut self) -> Option<Queued> {
        self.take_newcomer()
            .map(|request| self.hold_as_read(request))
    }

    fn hold_newcomer_as_wait(&mut self) {
        if let Some(wait) = self.take_newcomer() {
            self.serial.wait.push(wait);
        }
    }

    fn has_wait(&self) -> bool {
        !self.serial.wait.is_empty()
    }

    fn finish_wait(&mut self, answer: Answer) -> bool {
        finish(self.serial.wait.pop(), answer)
    }
}
