//! A function driver for a sensor, which does what most drivers on the pool will need to do.
//!
//! - **It serves clients.** A [`Stream`] reads the sensor's samples, and each client read gets the
//!   next one, whichever of the two came first.
//! - **It polls.** Once a second, a request from a [`Pool`] asks for the battery's level.
//! - **It ends parked reads** when the sensor is unplugged.

#![no_std]

extern crate alloc;
extern crate wdk_panic;

use alloc::boxed::Box;
use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};

use kmdf::queue::{self, Control, Dispatch, Handler, ManualQueue, Read};
use kmdf::request::{ControlCode, Created, Incoming, OnCompletion, Operation};
use kmdf::{
    DeviceEvents, DeviceInit, Driver, File, IoType, Millis, OnDeferred, Passive, Result, Status,
    Timer,
};
use request_pool::{Completed, Config, Consumer, Outcome, Pool, Served, Stream};
use wdk_sys::{NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT};

const SAMPLE_SIZE: usize = 8;
const POLL_INTERVAL: Millis = Millis(1000);

/// From a client: the output is one byte, the battery's level at the last poll.
const IOCTL_GET_BATTERY: ControlCode = ControlCode(0x0022_2000);
/// From a client: the input is four bytes for the sensor. It succeeds once they are on their way.
const IOCTL_SET_RANGE: ControlCode = ControlCode(0x0022_2004);

const READ_SAMPLE: Operation = Operation::Read {
    length: SAMPLE_SIZE as u32,
};
const WRITE_RANGE: Operation = Operation::Write { length: 4 };
const ASK_BATTERY: Operation = Operation::Control {
    code: ControlCode(0x0022_2100),
    input: 0,
    output: 1,
};

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: this is DriverEntry, and these are its arguments.
    unsafe { kmdf::driver_entry::<SensorDriver>(driver, path) }
}

struct SensorDriver;

/// What the driver keeps for each device.
struct Sensor<'d> {
    parked_reads: ManualQueue<'d, Read>,
    samples: Box<Stream<'d, NextSample>>,
    settings: Pool<'d, Self>,
    polls: Pool<'d, Self>,
    poll_timer: Timer<'d>,
    battery: AtomicU8,
    is_running: AtomicBool,
    is_gone: AtomicBool,
}

impl Driver for SensorDriver {
    type State<'d> = Sensor<'d>;

    fn add_device<'d>(
        mut init: DeviceInit<'d, Sensor<'d>>,
        passive: Passive<'_>,
    ) -> Result<Sensor<'d>> {
        init.set_io_type(IoType::Buffered);
        let device = init.create()?;
        queue::route::<Read, Sensor<'d>, _>(device, Dispatch::Parallel, passive)?;
        queue::route::<Control, Sensor<'d>, _>(device, Dispatch::Parallel, passive)?;
        let config = |depth, operation, timeout| Config {
            target: device.io_target(),
            depth,
            operation,
            timeout,
        };
        let patience = Some(Millis(500));
        Ok(Sensor {
            parked_reads: ManualQueue::new(device)?,
            samples: Stream::new(device, config(4, READ_SAMPLE, None), NextSample(None))?,
            settings: Pool::new(device, config(4, WRITE_RANGE, patience))?,
            polls: Pool::new(device, config(1, ASK_BATTERY, patience))?,
            poll_timer: Timer::new::<Poll, _>(device)?,
            battery: AtomicU8::new(0),
            is_running: AtomicBool::new(false),
            is_gone: AtomicBool::new(false),
        })
    }
}

impl<'d> DeviceEvents<'d> for Sensor<'d> {
    fn started(&self, _: Passive<'_>) {
        self.samples.open(self, None);
        self.samples.resume(self);
        self.is_running.store(true, SeqCst);
        self.poll_timer.start(POLL_INTERVAL);
    }

    fn stopping(&self, passive: Passive<'_>) {
        self.is_running.store(false, SeqCst);
        self.poll_timer.stop();
        self.samples.pause(self, passive);
    }

    fn removed(&self, _: Passive<'_>) {
        self.is_gone.store(true, SeqCst);
        self.fail_parked_reads();
    }
}

impl Sensor<'_> {
    fn fail_parked_reads(&self) {
        while let Some(read) = self.parked_reads.pop() {
            read.complete(Status::NO_SUCH_DEVICE);
        }
    }

    fn set_range(&self, request: &Incoming<'_, Control>) -> Result<()> {
        let mut write = self.settings.take().ok_or(Status::DEVICE_BUSY)?;
        // On a short input this drops `write`, which puts it back in the pool.
        request.read_input(0, write.input_mut())?;
        self.settings.send::<RangeWritten>(write, WRITE_RANGE, None)
    }
}

impl<'d> Handler<'d, Self, Read> for Sensor<'d> {
    fn handle(sensor: &Self, read: Incoming<'d, Read>, length: usize) {
        if length < SAMPLE_SIZE {
            return read.complete(Status::BUFFER_TOO_SMALL);
        }
        sensor.parked_reads.push(read);
        sensor.samples.demand(sensor);
        // Asked after the push, so that either `removed` finds this read or this finds the flag.
        if sensor.is_gone.load(SeqCst) {
            sensor.fail_parked_reads();
        }
    }
}

/// Holds one sample. While it does, later ones wait in their requests, and then in the sensor.
struct NextSample(Option<[u8; SAMPLE_SIZE]>);

impl<'d> Consumer<'d> for NextSample {
    type State = Sensor<'d>;

    fn stream<'s>(sensor: &'s Sensor<'d>) -> &'s Stream<'d, Self> {
        &sensor.samples
    }

    fn room(&self) -> usize {
        if self.0.is_some() { 0 } else { SAMPLE_SIZE }
    }

    fn take(&mut self, _: &Sensor<'d>, _: Option<&File<'d>>, read: Outcome<'_>) -> Served {
        if let Ok(sample) = read.data.try_into() {
            self.0 = Some(sample);
        }
        Served::Nobody
    }

    fn has_backlog(&self) -> bool {
        self.0.is_some()
    }

    fn serve(&mut self, sensor: &Sensor<'d>, _: Option<&File<'d>>) -> Served {
        let Some(read) = sensor.parked_reads.pop() else {
            return Served::Nobody;
        };
        if let Some(mut reply) = read.reply()
            && let Some(sample) = self.0.take()
        {
            reply.append(&sample);
            reply.complete(Status::SUCCESS);
        }
        Served::Somebody
    }

    fn discard(&mut self, _: &Sensor<'d>) {
        self.0 = None;
    }
}

struct Poll;

impl<'d> OnDeferred<Sensor<'d>> for Poll {
    fn run(sensor: &Sensor<'d>) {
        // A callback that raced the stop may have started the timer again.
        if !sensor.is_running.load(SeqCst) {
            return;
        }
        // If the last poll is still out, or this one is refused, the next will do.
        if let Some(request) = sensor.polls.take() {
            let _ = sensor.polls.send::<Self>(request, ASK_BATTERY, None);
        }
        sensor.poll_timer.start(POLL_INTERVAL);
    }
}

impl<'d> OnCompletion<'d, Sensor<'d>, Created> for Poll {
    fn completed(sensor: &Sensor<'d>, request: Completed<'d>) {
        if let &[level] = request.output() {
            sensor.battery.store(level, SeqCst);
        }
        sensor.polls.give_back(request);
    }
}

impl<'d> Handler<'d, Self, Control> for Sensor<'d> {
    fn handle(sensor: &Self, request: Incoming<'d, Control>, code: ControlCode) {
        match code {
            IOCTL_GET_BATTERY => {
                if let Some(mut reply) = request.reply() {
                    reply.append(&[sensor.battery.load(SeqCst)]);
                    reply.complete(Status::SUCCESS);
                }
            }
            IOCTL_SET_RANGE => {
                let sent = sensor.set_range(&request);
                request.complete(sent.err().unwrap_or(Status::SUCCESS));
            }
            _ => request.complete(Status::INVALID_DEVICE_REQUEST),
        }
    }
}

struct RangeWritten;

impl<'d> OnCompletion<'d, Sensor<'d>, Created> for RangeWritten {
    fn completed(sensor: &Sensor<'d>, write: Completed<'d>) {
        sensor.settings.give_back(write);
    }
}
