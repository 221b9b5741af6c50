//! Moves data from writes to reads. One thread at a time runs the engine, with no lock held.

use alloc::boxed::Box;
use core::mem::take;
use core::sync::atomic::Ordering::Relaxed;

use kmdf::queue::Write;
use kmdf::request::Incoming;
use kmdf::{Device, Millis, Result, Status, precise_uptime_micros, try_box};

use crate::behaviours::{Behaviours, Completion, Personality};
use crate::device::{Mailbox, News, Power, TestDevice};
use crate::fifo::Fifo;
use crate::generator::Generator;
use crate::serial::{Serial, Server};
use crate::transit::{Answered, Transit};
use crate::{MILLISECOND, Micros};

/// The steps that one caller is made to take. A work item takes over from there, so a client that
/// always sends again cannot keep a CPU at `DISPATCH_LEVEL`.
const BURST: usize = 128;

/// On whose time the engine runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Context {
    Caller,
    Dpc,
}

/// How far a write has got.
#[derive(Clone, Copy)]
struct Progress {
    written: usize,
    length: usize,
}

pub struct Engine<'d> {
    pub fifo: Fifo,
    pub generator: Generator,
    pub bytes_written: u64,
    pub bytes_read: u64,
    pub transit: Transit<'d>,
    /// With the serial personality. A step takes it out while it works.
    serial: Option<Box<Serial<'d>>>,
    /// Of the write in `begun_write`, or on its way from there to `cancelled_write`.
    begun: Option<Progress>,
    /// What has been announced and not yet dealt with.
    pub news: News,
    pub power: Power,
    pub now: Micros,
    pub read_turns: u64,
    pub write_turns: u64,
    /// When the first of the mailbox's unserved reads is due.
    unserved_due: Option<Micros>,
    /// What the timer is set for.
    alarm: Option<Micros>,
}

impl<'d> Engine<'d> {
    pub fn new(device: Device<'d, TestDevice<'d>>, behaviours: &Behaviours) -> Result<Self> {
        Ok(Self {
            fifo: Fifo::new(behaviours)?,
            generator: Generator::new(behaviours.rate),
            bytes_written: 0,
            bytes_read: 0,
            transit: Transit::new(behaviours.completion)?,
            serial: match behaviours.personality {
                Personality::Serial => Some(try_box(Serial::new(device, behaviours)?)?),
                _ => None,
            },
            begun: None,
            news: News::default(),
            power: Power::Off,
            now: 0,
            read_turns: 0,
            write_turns: 0,
            unserved_due: None,
            alarm: None,
        })
    }

    /// Works until there is nothing to do, and goes back into the mailbox.
    pub fn run(self: Box<Self>, device: &TestDevice<'d>, context: Context) {
        let (mut held, mut steps) = (Some(self), 0..BURST);
        let mut needs_dpc = false;
        while let Some(engine) = &mut held {
            if steps.next().is_none() {
                device.mailbox.with(|mailbox| mailbox.engine = held);
                return device.work_item.enqueue();
            }
            if engine.step(device, context) {
                continue;
            }
            needs_dpc = engine.has_read_due();
            if !needs_dpc && engine.power == Power::On && engine.serial.is_none() {
                // The FIFO and the reads have taken all that they can.
                engine.generator.overrun();
            }
            engine.set_alarm(device);
            (device.mailbox).with(|mailbox| mailbox.engine = held.take_if(|_| !mailbox.unread));
        }
        // Only now, or the DPC would find the engine taken.
        if needs_dpc {
            device.dpc.enqueue();
        }
    }

    /// Does one thing, if there is one to do. Reads are completed last, so that all which can have
    /// data at this moment take it first.
    fn step(&mut self, device: &TestDevice<'d>, context: Context) -> bool {
        self.now = precise_uptime_micros();
        let (unserved, cancelled_read, cancelled_write) = device.mailbox.with(|mailbox| {
            self.catch_up(device, mailbox);
            let is_gone = self.power == Power::Gone;
            let is_due = self.unserved_due.is_some_and(|due| due <= self.now);
            let unserved = (is_gone || is_due).then(|| mailbox.unserved.pop_front());
            (
                unserved.flatten(),
                mailbox.cancelled_read.take(),
                mailbox.cancelled_write.take(),
            )
        });
        if device.serial.is_some() {
            self.as_serial(device, |server| {
                server.end_cancelled(cancelled_read, cancelled_write)
            });
        } else if let Some(write) = cancelled_write {
            self.end_write(write, Status::CANCELLED);
        }
        if let Some(unserved) = unserved {
            let status = match unserved.status {
                refusal if refusal != Status::CANCELLED && self.power == Power::Gone => {
                    Status::NO_SUCH_DEVICE
                }
                status => status,
            };
            device.end_read(unserved.read, status);
            return true;
        }
        if let Some(did_something) = self.as_serial(device, |server| server.step()) {
            return did_something;
        }
        if self.power == Power::Gone {
            return self.fail_one(device);
        }
        let may_complete =
            context == Context::Dpc || device.behaviours.completion == Completion::Inline;
        self.serve_control(device)
            || self.serve_write(device)
            || self.power == Power::On
                && (self.generator.pour(&mut self.fifo) || self.serve_read(device))
            || may_complete && self.has_read_due() && self.complete_read(device, self.now)
    }

    /// Does `work` if the device is a serial port.
    fn as_serial<R>(
        &mut self,
        device: &TestDevice<'d>,
        work: impl FnOnce(&mut Server<'_, 'd>) -> R,
    ) -> Option<R> {
        let (queues, mut serial) = (device.serial.as_ref()?, self.serial.take()?);
        let result = work(&mut Server {
            engine: self,
            serial: &mut serial,
            device,
            queues,
        });
        self.serial = Some(serial);
        Some(result)
    }

    fn catch_up(&mut self, device: &TestDevice<'d>, mailbox: &mut Mailbox<'d>) {
        mailbox.unread = false;
        let news = take(&mut mailbox.news);
        self.news.reads |= news.reads;
        self.news.writes |= news.writes;
        self.news.controls |= news.controls;
        self.news.file_cleaned_up |= news.file_cleaned_up;
        if news.timer_fired {
            self.alarm = None;
        }
        if news.last_handle_closed {
            self.fifo.clear();
            self.generator.rewind();
            if let Some(serial) = &mut self.serial {
                serial.close();
            }
            device.emptied.set();
        }
        self.power = mailbox.power;
        self.unserved_due = mailbox.unserved.front().map(|first| first.due);
        let is_in_use = self.power == Power::On && mailbox.handles != 0;
        let is_held = (self.serial.as_ref()).is_some_and(|serial| serial.holds_sender());
        self.generator.advance(self.now, is_in_use && !is_held);
    }

    fn set_alarm(&mut self, device: &TestDevice<'d>) {
        let in_transit = self.transit.next_due().filter(|&due| due > self.now);
        let serial = self.serial.as_ref().filter(|_| self.power == Power::On);
        let on_the_port = serial.and_then(|serial| serial.next_due());
        let times = [
            in_transit,
            on_the_port,
            self.unserved_due,
            self.generator.next_batch(),
        ];
        if let Some(next) = times.into_iter().flatten().min()
            && self.alarm.is_none_or(|set_for| next < set_for)
        {
            self.alarm = Some(next);
            let delay = next.saturating_sub(self.now).div_ceil(MILLISECOND);
            device
                .timer
                .start(Millis(delay.try_into().unwrap_or(u32::MAX)));
        }
    }

    /// After removal. A read that has data still delivers it.
    pub fn fail_one(&mut self, device: &TestDevice<'d>) -> bool {
        if self.complete_read(device, Micros::MAX) {
        } else if let Some(read) = device.reads.pop() {
            device.end_read(read, Status::NO_SUCH_DEVICE);
        } else if let Some(write) = device.begun_write.pop() {
            self.end_write(write, Status::NO_SUCH_DEVICE);
        } else if let Some(write) = device.writes.pop() {
            write.complete(Status::NO_SUCH_DEVICE);
        } else if let Some(request) = device.controls.pop() {
            request.complete(Status::NO_SUCH_DEVICE);
        } else {
            return false;
        }
        true
    }

    fn serve_control(&mut self, device: &TestDevice<'d>) -> bool {
        let Some(request) = next(&mut self.news.controls, || device.controls.pop()) else {
            return false;
        };
        self.control(device, request);
        true
    }

    fn serve_write(&mut self, device: &TestDevice<'d>) -> bool {
        let is_on = self.power == Power::On;
        // The framework's cancelling at cleanup misses a write that is out of its queue just then.
        let may_be_orphaned = take(&mut self.news.file_cleaned_up);
        let write = match self.begun {
            Some(Progress { written, length }) => {
                let has_room = is_on && self.fifo.accepts(length - written) != 0;
                next(&mut (has_room || may_be_orphaned), || {
                    device.begun_write.pop()
                })
            }
            None if is_on => next(&mut self.news.writes, || device.writes.pop()),
            None => None,
        };
        let Some(write) = write else {
            return false;
        };
        match self.pour(device, &write) {
            Ok(true) => self.end_write(write, Status::SUCCESS),
            Ok(false) => {
                if let Err((write, status)) = device.begun_write.try_push(write) {
                    self.end_write(write, status);
                }
            }
            Err(status) => self.end_write(write, status),
        }
        true
    }

    /// Puts as much of `write` into the FIFO as fits. Says whether all of it is in.
    fn pour(&mut self, device: &TestDevice<'d>, write: &Incoming<'d, Write>) -> Result<bool> {
        let behaviours = &device.behaviours;
        match write.file() {
            Some(file) if file.is_cleaned_up() => return Err(Status::CANCELLED),
            None if behaviours.personality == Personality::Hid => {
                return Err(Status::PRIVILEGE_NOT_HELD);
            }
            _ if behaviours.rate != 0 => return Err(Status::INVALID_DEVICE_REQUEST),
            _ => {}
        }
        if self.begun.is_none() {
            self.write_turns += 1;
            if behaviours.busy.includes(self.write_turns) {
                return Err(Status::DEVICE_BUSY);
            }
        }
        let Progress { written, length } = self.begun.get_or_insert_with(|| Progress {
            written: 0,
            length: write.length(),
        });
        if self.power == Power::On {
            let fill = |skip, place: &mut _| write.read_input(*written + skip, place);
            let poured = self.fifo.put(*length - *written, fill)?;
            *written += poured;
            self.bytes_written += poured as u64;
        }
        Ok(written == length)
    }

    /// However it ends, a write reports the bytes that went in.
    fn end_write(&mut self, write: Incoming<'d, Write>, status: Status) {
        let written = self.begun.take().map_or(0, |progress| progress.written);
        write.complete_write(status, written);
    }

    /// Gives the oldest read its result, if it need not wait.
    fn serve_read(&mut self, device: &TestDevice<'d>) -> bool {
        let behaviours = &device.behaviours;
        let fault = behaviours.read_fault(self.read_turns + 1);
        if self.transit.is_full() || self.fifo.is_empty() && fault.is_none() {
            return false;
        }
        let Some(read) = next(&mut self.news.reads, || device.reads.pop()) else {
            return false;
        };
        let Some(mut reply) = read.reply() else {
            device.reads_pending.fetch_sub(1, Relaxed);
            return true;
        };
        self.read_turns += 1;
        let room = reply.room();
        if fault.is_none() {
            for part in self.fifo.take(room) {
                reply.append(part);
            }
        }
        self.bytes_read += (room - reply.room()) as u64;
        let status = fault.unwrap_or(Status::SUCCESS);
        let due = self.now + behaviours.latency;
        self.transit.push(Answered { reply, status, due });
        true
    }

    fn has_read_due(&self) -> bool {
        self.transit.next_due().is_some_and(|due| due <= self.now)
    }

    /// Completes one of the reads that are due `by` then, if there is one.
    pub fn complete_read(&mut self, device: &TestDevice<'d>, by: Micros) -> bool {
        let Some(Answered { reply, status, .. }) = self.transit.pop(by) else {
            return false;
        };
        device.reads_pending.fetch_sub(1, Relaxed);
        reply.complete(status);
        true
    }
}

/// Takes from a queue that is `worth_asking`, which it no longer is once it has been found empty.
pub fn next<T>(worth_asking: &mut bool, pop: impl FnOnce() -> Option<T>) -> Option<T> {
    let request = worth_asking.then(pop).flatten();
    *worth_asking = request.is_some();
    request
}
