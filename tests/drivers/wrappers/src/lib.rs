//! A driver that uses `kmdf`'s routing, files, timers, locks and control device, as `commands`
//! describes. Much of what it does on command is a mistake that the library must make harmless.

#![no_std]

extern crate alloc;
extern crate wdk_panic;

mod commands;
mod control;
mod events;
mod routing;

use kmdf::queue::{Control, Dispatch, ManualQueue, Queue, Read, Write};
use kmdf::request::{
    ControlCode, Created, Done, Home, Idle, Incoming, OnCompletion, Operation, Request, ReuseFlags,
    WDF_REQUEST_REUSE_PARAMS_INIT,
};
use kmdf::{
    ControlDevice, Device, DeviceInit, Devices, Driver, File, Passive, PinnedFile, ReplySlot,
    Result, SerialPortName, SpinLock, Status, Timer, WorkItem, dispatch,
};
use wdk::println;
use wdk_sys::{FILE_DEVICE_SERIAL_PORT, NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT};

use crate::commands::{CONTROL_LINK, CONTROL_NAME, DEPTH, READ_LENGTH, Step, setting};

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: this is DriverEntry, and these are its arguments.
    unsafe { kmdf::driver_entry::<Wrappers>(driver, path) }
}

/// The driver, and each of its routers, handlers and routines.
struct Wrappers;

const READ: Operation = Operation::Read {
    length: READ_LENGTH,
};

struct State<'d> {
    device: Device<'d, Self>,
    failing_step: u32,
    number: u32,
    port: Option<SerialPortName>,
    commands: Queue<'d, Control>,
    writes: Queue<'d, Write>,
    reads: ManualQueue<'d, Read>,
    busy_writes: ManualQueue<'d, Write>,
    /// Taken out while it is used, because it may complete requests.
    slot: SpinLock<'d, Option<ReplySlot<'d>>>,
    kept: SpinLock<'d, Option<File<'d>>>,
    pinned: SpinLock<'d, Option<PinnedFile<'d>>>,
    timer: Timer<'d>,
    work: WorkItem<'d>,
    home: Home<'d>,
}

impl<'d> State<'d> {
    fn reach(&self, step: Step) -> Result<()> {
        if self.failing_step == step as u32 {
            return Err(Status::IO_DEVICE_ERROR);
        }
        Ok(())
    }

    fn take_request(&self) -> Result<Request<'d, Created, Idle>> {
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        let request = self.home.take().ok_or(Status::DEVICE_BUSY)?;
        Ok(request.reuse(&params)?)
    }
}

impl Driver for Wrappers {
    type State<'d> = State<'d>;

    const CONTROL_DEVICE: Option<ControlDevice> = Some(ControlDevice {
        name: CONTROL_NAME,
        link: CONTROL_LINK,
    });

    fn add_device<'d>(
        mut init: DeviceInit<'d, State<'d>>,
        passive: Passive<'_>,
    ) -> Result<State<'d>> {
        let key = init.open_registry_key(passive)?;
        let setting = |name: &str| key.query_u32(name).unwrap_or(0);
        if setting(setting::FUNCTION) == 0 {
            init.set_filter();
            init.watch_opens();
        } else {
            init.set_exclusive();
            init.set_device_type(FILE_DEVICE_SERIAL_PORT);
            init.accept_flush();
        }
        let type_below = init.type_below();
        let device = init.create()?;
        if type_below != device.type_below() {
            return Err(Status::OBJECT_TYPE_MISMATCH);
        }
        dispatch::intercept::<Read, Self, _>(device, passive)?;
        dispatch::intercept::<Write, Self, _>(device, passive)?;
        dispatch::intercept::<Control, Self, _>(device, passive)?;
        let port = match key.query_string("PortName", &mut [0; 8]) {
            Err(Status::OBJECT_NAME_NOT_FOUND) => None,
            name => Some(SerialPortName::new(device, name?, passive)?),
        };
        let state = State {
            device,
            failing_step: setting(setting::FAIL),
            number: setting(setting::NUMBER),
            port,
            commands: Queue::new::<Self, _>(device, Dispatch::Parallel, passive)?,
            writes: Queue::new::<Self, _>(device, Dispatch::Parallel, passive)?,
            reads: ManualQueue::new(device)?,
            busy_writes: ManualQueue::new(device)?,
            slot: SpinLock::new(device, Some(ReplySlot::new::<Self, _>(device)?))?,
            kept: SpinLock::new(device, None)?,
            pinned: SpinLock::new(device, None)?,
            timer: Timer::new::<Self, _>(device)?,
            work: WorkItem::new::<Self, _>(device)?,
            home: Home::new(device)?,
        };
        state.reads.reserve_requests(passive)?;
        for _ in 0..DEPTH {
            (state.home).add(Request::create(device, device.io_target(), READ)?);
        }
        for _ in 0..setting(setting::SEND_AT_ADD) {
            let read = (state.take_request()?).format(device.io_target(), READ, None)?;
            read.set_completion_routine::<Self, _>(device).send(None)?;
        }
        state.reach(Step::Add)?;
        Ok(state)
    }

    fn control(
        request: Incoming<'_, Control>,
        _: ControlCode,
        devices: Devices<'_, Self>,
        _: Passive<'_>,
    ) {
        // This has no stack location below it, and must not be formatted as if it had.
        let request = request.abandon(Status::SUCCESS).into_incoming();
        let (mut id, mut unit, mut length) = ([0; 64], [0; 2], 0);
        while length < id.len() && request.read_input(2 * length, &mut unit).is_ok() {
            id[length] = u16::from_le_bytes(unit);
            length += 1;
        }
        let number = match length {
            0 => devices.find_map(|_, state, _| (state.number % 2 == 1).then_some(state.number)),
            _ => devices.with_instance_id(&id[..length], |_, state| state.number),
        };
        let Some(number) = number else {
            return request.complete(Status::OBJECT_NAME_NOT_FOUND);
        };
        if let Some(mut reply) = request.reply() {
            reply.append(&number.to_le_bytes());
            reply.complete(Status::SUCCESS);
        }
    }
}

impl<'d> OnCompletion<'d, State<'d>, Created> for Wrappers {
    fn completed(_: &State<'d>, read: Request<'d, Created, Done>) {
        println!("read {:?}", read.output());
    }
}
