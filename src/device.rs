//! Device add, start and stop.

use alloc::boxed::Box;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use kmdf::dispatch::intercept;
use kmdf::queue::{Control, ManualQueue, Read, Write};
use kmdf::request::{ControlCode, Incoming, Operation};
use kmdf::{
    ControlDevice, Device, DeviceEvents, DeviceInit, Devices, Driver, File, Millis, Passive,
    Result, Status,
};
use readahead_protocol::filter::{Framing, Profile, Settings};
use readahead_protocol::status::{Bypass, DEVICE_NAME, IOCTL_DEVICE_STATUS, LINK_NAME};
use request_pool::{Config, Stream};

use crate::control::Controls;
use crate::delivery::Delivery;
use crate::serial::{self, Serial};
use crate::settings;
use crate::status::{self, Gauges};
use crate::write::Writes;

/// How long an open or a cleanup waits for the device below.
pub const PATIENCE: Millis = Millis(1000);

/// What the filter keeps for each device.
pub struct Filter<'d> {
    pub device: Device<'d, Self>,
    pub settings: Settings,
    /// Never [`Profile::Auto`].
    pub profile: Profile,
    /// The reads of the handle that owns the stream.
    pub waiting_reads: ManualQueue<'d, Read>,
    pub controls: Controls<'d>,
    /// With `WriteRetries`.
    pub writes: Option<Writes<'d>>,
    /// With the serial profile.
    pub serial: Option<Box<Serial<'d>>>,
    pub stream: Box<Stream<'d, Delivery<'d>>>,
    pub gauges: Gauges,
    /// The device had no I/O type when the pool was made, and has not started since.
    awaits_io_type: AtomicBool,
    is_started: AtomicBool,
    is_removed: AtomicBool,
}

pub struct Readahead;

impl Driver for Readahead {
    type State<'d> = Filter<'d>;

    const CONTROL_DEVICE: Option<ControlDevice> = Some(ControlDevice {
        name: DEVICE_NAME,
        link: LINK_NAME,
    });

    fn add_device<'d>(
        mut init: DeviceInit<'d, Filter<'d>>,
        passive: Passive<'_>,
    ) -> Result<Filter<'d>> {
        init.set_filter();
        let (settings, profile) = settings::read(&init, passive);
        let profile = settings::profile_for(init.type_below(), profile)?;
        if profile == Profile::Serial {
            init.watch_opens();
        }
        let device = init.create()?;

        let waiting_reads = ManualQueue::new(device)?;
        waiting_reads.reserve_requests(passive)?;
        let controls = Controls::new(device, passive)?;
        let writes = (settings.write_retries != 0).then(|| Writes::new(device, passive));
        let serial = (profile == Profile::Serial).then(|| Serial::new(device, passive));
        let (writes, serial) = (writes.transpose()?, serial.transpose()?);

        let gauges = Gauges::default();
        let stream = new_stream(device, &settings, profile).or_else(|_| {
            // With the smallest of pools the filter can stay, and tell why it does nothing.
            gauges.switch_off(Bypass::NoMemory);
            new_stream(device, &settings::smallest(settings), profile)
        })?;

        intercept::<Read, Filter<'d>, _>(device, passive)?;
        intercept::<Control, Filter<'d>, _>(device, passive)?;
        if writes.is_some() || serial.is_some() {
            intercept::<Write, Filter<'d>, _>(device, passive)?;
        }
        Ok(Filter {
            device,
            settings,
            profile,
            waiting_reads,
            controls,
            writes,
            serial,
            stream,
            gauges,
            awaits_io_type: AtomicBool::new(device.io_type_below().is_none()),
            is_started: AtomicBool::new(false),
            is_removed: AtomicBool::new(false),
        })
    }

    fn control(
        request: Incoming<'_, Control>,
        code: ControlCode,
        devices: Devices<'_, Self>,
        _: Passive<'_>,
    ) {
        match code.0 {
            IOCTL_DEVICE_STATUS => status::reply_with_device_status(request, &devices),
            _ => request.complete(Status::INVALID_DEVICE_REQUEST),
        }
    }

    fn add_failed(status: Status) {
        kmdf::debug_print(match status {
            Status::NOT_SUPPORTED => c"readahead: not attached: a storage device",
            _ => c"readahead: not attached: out of resources",
        });
    }
}

/// The pool and the buffer.
fn new_stream<'d>(
    device: Device<'d, Filter<'d>>,
    settings: &Settings,
    profile: Profile,
) -> Result<Box<Stream<'d, Delivery<'d>>>> {
    let framing = match profile {
        Profile::Hid => Framing::Messages,
        _ => settings.framing,
    };
    let serial = (profile == Profile::Serial).then(|| serial::Client::new(device));
    let delivery = Delivery::new(settings, framing, serial.transpose()?)?;
    let pool = Config {
        target: device.io_target(),
        depth: settings.pool_size,
        operation: Operation::Read {
            length: settings.read_size,
        },
        timeout: None,
    };
    Stream::new(device, pool, delivery)
}

impl Filter<'_> {
    /// Whether the device is started and in D0.
    pub fn is_started(&self) -> bool {
        self.is_started.load(Relaxed)
    }

    pub fn is_removed(&self) -> bool {
        self.is_removed.load(Relaxed)
    }

    /// The HID class driver, for one, chooses its I/O type only when it starts.
    fn settle_io_type(&self, passive: Passive<'_>) {
        let awaited = self.awaits_io_type.swap(false, Relaxed);
        if self.device.io_type_below().is_none() {
            self.gauges.switch_off(Bypass::NeitherIo);
        } else if awaited && self.stream.prime(passive).is_err() {
            self.gauges.switch_off(Bypass::NoMemory);
        }
    }
}

impl<'d> DeviceEvents<'d> for Filter<'d> {
    fn started(&self, passive: Passive<'_>) {
        self.settle_io_type(passive);
        self.is_started.store(true, Relaxed);
        match self.serial {
            Some(_) => serial::wake(self),
            None => self.stream.resume(self),
        }
    }

    /// A stream's reads stay with the device. They carry the client's file, so it treats them as it
    /// would that client's own. A cancel could lose what one holds, or never be answered.
    fn stopping(&self, passive: Passive<'_>) {
        self.is_started.store(false, Relaxed);
        match &self.serial {
            Some(serial) => serial.stop(self, passive),
            None => self.stream.suspend(self),
        }
    }

    fn removed(&self, passive: Passive<'_>) {
        self.is_removed.store(true, Relaxed);
        if let Some(serial) = &self.serial {
            serial.stop(self, passive);
        }
    }

    fn file_created(&self, file: &File<'d>, passive: Passive<'_>) {
        if let Some(serial) = &self.serial {
            serial.open(self, file, passive);
        }
    }

    /// The wait lets a client close an exclusive device and open it again at once. It is bounded
    /// because some drivers give a file's reads back only when they see this cleanup.
    fn file_cleanup(&self, file: &File<'d>, passive: Passive<'_>) {
        if let Some(serial) = &self.serial {
            serial.close(self, file, passive);
        } else if self.stream.close(self, Some(file)) {
            self.stream.wait_until_drained(PATIENCE, passive);
        }
    }
}
