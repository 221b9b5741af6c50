//! A function driver that makes, on a test's command, the slips that the pool must forgive.

#![no_std]

extern crate alloc;
extern crate wdk_panic;

mod commands;

use alloc::boxed::Box;

use kmdf::queue::{self, Control, Dispatch, Handler};
use kmdf::request::{ControlCode, Created, Incoming, OnCompletion, Operation, Request};
use kmdf::{Device, DeviceEvents, DeviceInit, Driver, File, Passive, Result, SpinLock, Status};
use request_pool::{Completed, Config, Consumer, Fresh, Outcome, Pool, Served, Stream};
use wdk_sys::{NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT};

use self::commands::*;

const READ: Operation = Operation::Read { length: 8 };
const TOO_LONG: Operation = Operation::Read { length: 9 };

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: this is DriverEntry, and these are its arguments.
    unsafe { kmdf::driver_entry::<Slips>(driver, path) }
}

struct Slips;

struct State<'d> {
    device: Device<'d, Self>,
    pool: Pool<'d, Self>,
    other_pool: Pool<'d, Self>,
    stream: Box<Stream<'d, Slips>>,
    /// After `pool`, so that at removal this request is dropped when its pool has gone.
    kept: SpinLock<'d, Option<Fresh<'d>>>,
}

impl Driver for Slips {
    type State<'d> = State<'d>;

    fn add_device<'d>(init: DeviceInit<'d, State<'d>>, passive: Passive<'_>) -> Result<State<'d>> {
        let device = init.create()?;
        queue::route::<Control, Self, _>(device, Dispatch::Parallel, passive)?;
        let config = Config {
            target: device.io_target(),
            depth: DEPTH as u32,
            operation: READ,
            timeout: None,
        };
        Ok(State {
            device,
            pool: Pool::new(device, config)?,
            other_pool: Pool::new(device, config)?,
            stream: Stream::new(device, config, Self)?,
            kept: SpinLock::new(device, None)?,
        })
    }
}

impl<'d> DeviceEvents<'d> for State<'d> {
    fn started(&self, _: Passive<'_>) {
        self.stream.resume(self);
    }

    fn stopping(&self, passive: Passive<'_>) {
        self.stream.pause(self, passive);
    }
}

impl<'d> State<'d> {
    fn perform(&self, command: u32, file: Option<&File<'d>>) -> Result<()> {
        let target = self.device.io_target();
        let take = || self.pool.take().ok_or(Status::DEVICE_BUSY);
        let format = |request: Fresh<'d>| request.format(target, READ, None);
        let open = |file| {
            self.stream
                .open(self, file)
                .then_some(())
                .ok_or(Status::UNSUCCESSFUL)
        };
        match command {
            SEND => self.pool.send::<Slips>(take()?, READ, None)?,
            DROP_FRESH => drop(take()?),
            DROP_FORMATTED => drop(format(take()?)?),
            DROP_ARMED => drop(format(take()?)?.set_completion_routine::<Slips, _>(self.device)),
            DROP_REFUSED => drop(take()?.format(target, TOO_LONG, None)?),
            DROP_CANCELLED => take()?.canceller().cancel(),
            DROP_UNDER_A_LOCK => {
                let request = take()?;
                self.kept.with(|_| drop(request));
            }
            GIVE_TO_ANOTHER_POOL => self.other_pool.give_back(take()?.abandon(Status::SUCCESS)),
            KEEP => {
                let request = take()?;
                self.kept.with(|kept| *kept = Some(request));
            }
            GIVE_A_STRANGER => {
                let stranger = Request::create(self.device, target, READ)?;
                self.pool.give_back(stranger.abandon(Status::SUCCESS));
            }
            OPEN_WITH_FILE => open(file)?,
            OPEN_WITHOUT_FILE => open(None)?,
            _ => return Err(Status::INVALID_DEVICE_REQUEST),
        }
        Ok(())
    }
}

impl<'d> Handler<'d, State<'d>, Control> for Slips {
    fn handle(state: &State<'d>, request: Incoming<'d, Control>, code: ControlCode) {
        let result = state.perform(code.0, request.file().as_ref());
        request.complete(result.err().unwrap_or(Status::SUCCESS));
    }
}

impl<'d> OnCompletion<'d, State<'d>, Created> for Slips {
    fn completed(_: &State<'d>, _never_given_back: Completed<'d>) {}
}

impl<'d> Consumer<'d> for Slips {
    type State = State<'d>;

    fn stream<'s>(state: &'s State<'d>) -> &'s Stream<'d, Self> {
        &state.stream
    }

    fn take(&mut self, _: &State<'d>, _: Option<&File<'d>>, _: Outcome<'_>) -> Served {
        Served::Nobody
    }
}
