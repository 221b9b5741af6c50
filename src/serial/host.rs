//! What the contract asks of the kernel. It runs in the stream's consumer, at IRQL <=
//! `DISPATCH_LEVEL` and with no lock held.

use alloc::boxed::Box;

use kmdf::queue::{Control, Read};
use kmdf::request::{Incoming, Reply, ReplySlot};
use kmdf::{Device, Result, Status, precise_uptime_micros, try_box};
use request_pool::Served;
use serial_contract::{
    Answer, Call, Code, Contract, Host, Message, Micros, Newcomer, Pool, Queued, Slot,
};

use super::{Inbox, Notice, Serial};
use crate::buffer::Buffer;
use crate::device::Filter;

/// The contract, and the client requests that it is at work on.
pub struct Client<'d> {
    contract: Contract,
    held: Held<'d>,
    /// A stop waits until the contract is next idle, by when the stream has made its cancels.
    is_stop_waiting: bool,
}

/// These cannot be cancelled, so a request that has to wait is parked in a queue instead.
struct Held<'d> {
    newcomer: Option<Incoming<'d, Read>>,
    read: Option<Reply<'d>>,
    parked_read: ReplySlot<'d>,
    /// A resize whose turn has come. Only the recall of the pool can delay it.
    resize: Option<Incoming<'d, Control>>,
}

impl<'d> Client<'d> {
    pub fn new(device: Device<'d, Filter<'d>>) -> Result<Box<Self>> {
        try_box(Self {
            contract: Contract::default(),
            held: Held {
                newcomer: None,
                read: None,
                parked_read: ReplySlot::new::<Serial<'d>, _>(device)?,
                resize: None,
            },
            is_stop_waiting: false,
        })
    }

    /// A result of the pool.
    pub fn take(
        &mut self,
        filter: &Filter<'d>,
        buffer: &mut Buffer<Status>,
        status: Status,
        data: &[u8],
    ) {
        buffer.push(data);
        filter.gauges.note_buffered(buffer.len());
        if let Some(mut kernel) = Kernel::new(filter, buffer, &mut self.held) {
            let status = serial_contract::Status(status.0);
            self.contract.received(&mut kernel, status, data);
        }
    }

    /// Has the contract do one thing, or else tells it one thing.
    pub fn serve(&mut self, filter: &Filter<'d>, buffer: &mut Buffer<Status>) -> Served {
        let contract = &mut self.contract;
        let Some(kernel) = &mut Kernel::new(filter, buffer, &mut self.held) else {
            return Served::Nobody;
        };
        if contract.step(kernel) {
            return Served::Somebody;
        }
        match kernel.serial.inbox.with(Inbox::next) {
            Some(Notice::Opened) => contract.open(),
            Some(Notice::Closed) => contract.close(kernel),
            Some(Notice::Cancelled) => contract.cancelled(kernel),
            Some(Notice::TimerFired) => contract.timer_fired(kernel),
            Some(Notice::Answered(slot, answer)) => contract.answered(kernel, slot, answer),
            Some(Notice::Stopping) => self.is_stop_waiting = true,
            None => {
                kernel.park();
                if core::mem::take(&mut self.is_stop_waiting) {
                    kernel.serial.stopped.set();
                }
                return Served::Nobody;
            }
        }
        Served::Somebody
    }
}

struct Kernel<'a, 'd> {
    filter: &'a Filter<'d>,
    serial: &'a Serial<'d>,
    buffer: &'a mut Buffer<Status>,
    held: &'a mut Held<'d>,
}

impl<'a, 'd> Kernel<'a, 'd> {
    fn new(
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

    fn park(&mut self) {
        if let Some(read) = self.held.read.take() {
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
            Ok(resize) => {
                call_of(self.held.resize.insert(resize)).map_or(Queued::Read(0), Queued::Resize)
            }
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

fn call_of(request: &Incoming<'_, Control>) -> Result<Call, serial_contract::Status> {
    let code = Code::intercepted(request.code().0);
    let code = code.ok_or(serial_contract::Status::INVALID_PARAMETER)?;
    let mut bytes = [0; Message::LONGEST];
    let input = bytes.get_mut(..code.input_length()).unwrap_or_default();
    let is_whole = request.read_input(0, input).is_ok();
    let input = if is_whole { &*input } else { &[] };
    Call::new(code, input, request.output_length())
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

    fn is_powered(&self) -> bool {
        self.filter.is_started()
    }

    fn send(&mut self, slot: Slot, call: Call) {
        self.serial.port.send(slot, call);
    }

    fn cancel(&mut self, slot: Slot) {
        self.serial.port.cancel(slot);
    }

    fn open_pool(&mut self) {
        let file = self.serial.port.file();
        self.filter.stream.open(self.filter, file.as_ref());
        self.filter.gauges.note_bypass(None);
        self.serial.settled.set();
    }

    fn close_pool(&mut self) {
        let file = self.serial.port.file();
        self.filter.stream.close(self.filter, file.as_ref());
    }

    fn session_ended(&mut self, refused: bool) {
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
            is_blocked: outstanding.room_needed > self.buffer.room(),
        }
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
            Ok(control) => {
                let call = call_of(&control).map_or_else(Newcomer::Malformed, Newcomer::Call);
                (call, control.into_read())
            }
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
