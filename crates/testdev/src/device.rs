//! The framework's callbacks. Each leaves word in the [`Mailbox`], and runs the engine if it is free.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kmdf::queue::{self, Control, Dispatch, Handler, ManualQueue, OnCancelled, Read, Write};
use kmdf::request::{ControlCode, Incoming};
use kmdf::{
    DeviceEvents, DeviceInit, Dpc, Driver, Event, File, OnDeferred, OnWork, Passive, Result,
    SerialPortName, SpinLock, Status, Timer, WorkItem, precise_uptime_micros, try_box,
};
use readahead_protocol::selftest::IOCTL_SELFTEST;
use readahead_protocol::testdev::{INTERFACE, IOCTL_READ, REPORT_SIZE};
use wdk_sys::FILE_DEVICE_SERIAL_PORT;

use crate::behaviours::{Behaviours, Personality};
use crate::engine::{Context, Engine};
use crate::{Micros, selftest, serial, transit};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Power {
    /// Not in D0: reads and writes wait.
    #[default]
    Off,
    On,
    /// Removed: everything fails.
    Gone,
}

/// What has happened since the engine last looked.
#[derive(Clone, Copy, Default)]
pub struct News {
    pub reads: bool,
    pub writes: bool,
    pub controls: bool,
    pub file_cleaned_up: bool,
    pub last_handle_closed: bool,
    pub timer_fired: bool,
}

/// A read that ends without having had its turn: it was refused or cancelled.
pub struct Unserved<'d> {
    pub read: Incoming<'d, Read>,
    pub status: Status,
    pub due: Micros,
}

pub struct Mailbox<'d> {
    /// `None` while a thread has taken it to run it.
    pub engine: Option<Box<Engine<'d>>>,
    /// Something here has changed since the engine last looked.
    pub unread: bool,
    pub news: News,
    pub power: Power,
    pub handles: u32,
    /// Earliest first.
    pub unserved: VecDeque<Unserved<'d>>,
    /// The write of `begun_write`, once cancelled. Only the engine knows how much of it is in.
    pub cancelled_write: Option<Incoming<'d, Write>>,
    /// A serial port's current read, once cancelled. The engine has bytes set aside for it.
    pub cancelled_read: Option<Incoming<'d, Read>>,
}

pub struct TestDevice<'d> {
    pub behaviours: Behaviours,
    pub mailbox: SpinLock<'d, Mailbox<'d>>,
    pub reads: ManualQueue<'d, Read>,
    pub writes: ManualQueue<'d, Write>,
    /// The one write that is waiting for room, ahead of `writes`.
    pub begun_write: ManualQueue<'d, Write>,
    pub controls: ManualQueue<'d, Control>,
    /// With the serial personality.
    pub serial: Option<serial::Queues<'d>>,
    port_name: Option<SerialPortName>,
    /// Clear from the last handle's cleanup until the engine has emptied the FIFO.
    pub emptied: Event,
    pub timer: Timer<'d>,
    pub dpc: Dpc<'d>,
    pub work_item: WorkItem<'d>,
    pub selftest: selftest::Runner<'d>,
    pub reads_arrived: AtomicU64,
    pub reads_pending: AtomicU64,
}

pub struct TestDriver;

impl Driver for TestDriver {
    type State<'d> = TestDevice<'d>;

    fn add_device<'d>(
        mut init: DeviceInit<'d, TestDevice<'d>>,
        passive: Passive<'_>,
    ) -> Result<TestDevice<'d>> {
        let key = init.open_registry_key(passive)?;
        let behaviours = Behaviours::read(&key);
        init.set_io_type(behaviours.io);
        let is_serial = behaviours.personality == Personality::Serial;
        if is_serial {
            init.set_device_type(FILE_DEVICE_SERIAL_PORT);
            init.set_exclusive();
            init.accept_flush();
        }
        let device = init.create()?;
        device.create_interface(INTERFACE, passive)?;
        queue::route::<Read, Arrival, _>(device, Dispatch::Parallel, passive)?;
        queue::route::<Write, Arrival, _>(device, Dispatch::Parallel, passive)?;
        queue::route::<Control, Arrival, _>(device, Dispatch::Parallel, passive)?;

        let mut mailbox = Mailbox {
            engine: Some(try_box(Engine::new(device, &behaviours)?)?),
            unread: false,
            news: News::default(),
            power: Power::Off,
            handles: 0,
            unserved: VecDeque::new(),
            cancelled_write: None,
            cancelled_read: None,
        };
        mailbox.unserved.try_reserve_exact(transit::CAPACITY)?;
        let emptied = Event::new()?;
        emptied.set();
        Ok(TestDevice {
            behaviours,
            mailbox: SpinLock::new(device, mailbox)?,
            reads: ManualQueue::with_cancel_handler::<Cancel, _>(device)?,
            writes: ManualQueue::new(device)?,
            begun_write: ManualQueue::with_cancel_handler::<Cancel, _>(device)?,
            controls: ManualQueue::new(device)?,
            serial: is_serial.then(|| serial::Queues::new(device)).transpose()?,
            port_name: (is_serial
                .then(|| serial::claim_name(device, &key, passive))
                .transpose()?)
            .flatten(),
            emptied,
            timer: Timer::high_resolution::<Alarm, _>(device)?,
            dpc: Dpc::new::<Resume, _>(device)?,
            work_item: WorkItem::new::<Resume, _>(device)?,
            selftest: selftest::Runner::new(device, passive)?,
            reads_arrived: AtomicU64::new(0),
            reads_pending: AtomicU64::new(0),
        })
    }
}

impl<'d> TestDevice<'d> {
    /// Changes the mailbox, and sees to it that the engine notices: here, or on the thread that is
    /// running it already. That may be this very thread, further up its stack.
    pub fn post(&self, context: Context, change: impl FnOnce(&mut Mailbox<'d>) + Send) {
        let engine = self.mailbox.with(|mailbox| {
            change(mailbox);
            mailbox.unread = true;
            mailbox.engine.take()
        });
        if let Some(engine) = engine {
            engine.run(self, context);
        }
    }

    fn accept_read(&self, read: Incoming<'d, Read>, length: usize) {
        self.reads_arrived.fetch_add(1, Relaxed);
        self.reads_pending.fetch_add(1, Relaxed);
        let file = read.file();
        if let Some(status) = self.verdict_on_arrival(file.as_ref(), length) {
            return self.hand_back(read, status, 0);
        }
        if let Err((read, status)) = self.reads.try_push(read) {
            return self.end_read(read, status);
        }
        // The framework cancels a file's requests once, at its cleanup, and may have missed this.
        if let Some(file) = file.filter(File::is_cleaned_up) {
            while let Some(read) = self.reads.pop_for(&file) {
                Cancel::cancelled(self, read);
            }
        }
        self.post(Context::Caller, |mailbox| mailbox.news.reads = true);
    }

    /// How a read ends that does not get a turn.
    fn verdict_on_arrival(&self, file: Option<&File<'d>>, length: usize) -> Option<Status> {
        if self.behaviours.needs_file && file.is_none_or(File::is_cleaned_up) {
            Some(Status::PRIVILEGE_NOT_HELD)
        } else if self.behaviours.personality == Personality::Hid && length < REPORT_SIZE {
            Some(Status::INVALID_BUFFER_SIZE)
        } else {
            (length == 0).then_some(Status::SUCCESS)
        }
    }

    /// Has the engine end `read` with no data, after `delay`.
    fn hand_back(&self, read: Incoming<'d, Read>, status: Status, delay: Micros) {
        let due = precise_uptime_micros() + delay;
        let mut read = Some(read);
        self.post(Context::Caller, |Mailbox { unserved, .. }| {
            if let Some(read) = read.take_if(|_| unserved.len() < unserved.capacity()) {
                let place = unserved.partition_point(|other| other.due <= due);
                unserved.insert(place, Unserved { read, status, due });
            }
        });
        if let Some(with_no_place_to_wait) = read {
            self.end_read(with_no_place_to_wait, status);
        }
    }

    pub fn hand_back_cancelled(&self, read: Incoming<'d, Read>) {
        self.hand_back(read, Status::CANCELLED, self.behaviours.cancel_delay);
    }

    pub fn end_read(&self, read: Incoming<'d, Read>, status: Status) {
        self.reads_pending.fetch_sub(1, Relaxed);
        read.complete(status);
    }
}

impl<'d> DeviceEvents<'d> for TestDevice<'d> {
    fn try_start(&self, passive: Passive<'_>) -> Result<()> {
        if let Some(name) = &self.port_name {
            name.publish(passive)?;
        }
        self.post(Context::Caller, |mailbox| mailbox.power = Power::On);
        Ok(())
    }

    fn stopping(&self, _: Passive<'_>) {
        self.post(Context::Caller, |mailbox| mailbox.power = Power::Off);
    }

    fn removed(&self, passive: Passive<'_>) {
        if let Some(name) = &self.port_name {
            name.withdraw(passive);
        }
        self.post(Context::Caller, |mailbox| mailbox.power = Power::Gone);
    }

    fn file_opened(&self, passive: Passive<'_>) {
        self.post(Context::Caller, |mailbox| mailbox.handles += 1);
        // An engine on another CPU may not have heard of the last close yet. It would give this
        // handle the old bytes, or throw away its new ones.
        self.emptied.wait(passive);
    }

    fn flush(&self, passive: Passive<'_>) -> Status {
        if let Some(queues) = &self.serial {
            queues.flush(passive);
        }
        Status::SUCCESS
    }

    fn file_cleanup(&self, _: &File<'d>, _: Passive<'_>) {
        self.post(Context::Caller, |mailbox| {
            mailbox.news.file_cleaned_up = true;
            mailbox.handles = mailbox.handles.saturating_sub(1);
            if mailbox.handles == 0 {
                mailbox.news.last_handle_closed = true;
                self.emptied.clear();
            }
        });
    }
}

struct Arrival;

impl<'d> Handler<'d, TestDevice<'d>, Read> for Arrival {
    fn handle(device: &TestDevice<'d>, read: Incoming<'d, Read>, length: usize) {
        device.accept_read(read, length);
    }
}

impl<'d> Handler<'d, TestDevice<'d>, Write> for Arrival {
    fn handle(device: &TestDevice<'d>, write: Incoming<'d, Write>, length: usize) {
        match &device.serial {
            Some(queues) => queues.accept_write(write, length),
            None => device.writes.push(write),
        }
        device.post(Context::Caller, |mailbox| mailbox.news.writes = true);
    }
}

impl<'d> Handler<'d, TestDevice<'d>, Control> for Arrival {
    fn handle(device: &TestDevice<'d>, request: Incoming<'d, Control>, code: ControlCode) {
        if code == ControlCode(IOCTL_READ) {
            let length = request.output_length();
            if let Some(read) = request.into_read() {
                device.accept_read(read, length);
            }
            return;
        }
        if code == ControlCode(IOCTL_SELFTEST) {
            return device.selftest.accept(request);
        }
        device.controls.push(request);
        device.post(Context::Caller, |mailbox| mailbox.news.controls = true);
    }
}

struct Cancel;

impl<'d> OnCancelled<'d, TestDevice<'d>, Read> for Cancel {
    fn cancelled(device: &TestDevice<'d>, read: Incoming<'d, Read>) {
        device.hand_back_cancelled(read);
    }
}

impl<'d> OnCancelled<'d, TestDevice<'d>, Write> for Cancel {
    fn cancelled(device: &TestDevice<'d>, write: Incoming<'d, Write>) {
        device.post(Context::Caller, |mailbox| {
            mailbox.cancelled_write = Some(write);
        });
    }
}

struct Alarm;

impl OnDeferred<TestDevice<'_>> for Alarm {
    fn run(device: &TestDevice<'_>) {
        device.post(Context::Dpc, |mailbox| mailbox.news.timer_fired = true);
    }
}

/// Carries on with work that the engine put off.
struct Resume;

impl OnDeferred<TestDevice<'_>> for Resume {
    fn run(device: &TestDevice<'_>) {
        device.post(Context::Dpc, |_| {});
    }
}

impl OnWork<TestDevice<'_>> for Resume {
    fn work(device: &TestDevice<'_>, _: Passive<'_>) {
        device.post(Context::Caller, |_| {});
    }
}
