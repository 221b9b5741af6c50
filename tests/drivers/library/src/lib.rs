//! A filter that uses every part of `kmdf`'s reuse API and of `request-pool`, as `commands`
//! describes, and keeps a journal of the results.

#![no_std]

extern crate alloc;
extern crate wdk_panic;

mod commands;
mod delivered;
mod journal;
mod own;
mod pooled;

use alloc::vec::Vec;

use kmdf::queue::{self, Control, Dispatch, Handler, Read, Write};
use kmdf::request::{
    ControlCode, Incoming, Operation, ReuseFlags, ReuseParams, WDF_REQUEST_REUSE_PARAMS_INIT,
};
use kmdf::{Device, DeviceEvents, DeviceInit, Driver, IoTarget, Millis, Passive, Result};
use kmdf::{SpinLock, Status};
use request_pool::{Config, Pool, Stream};
use wdk_sys::{NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT};

use crate::commands::{Command, DEPTH, Kind, REMOTE_NAME, setting};
use crate::journal::Journal;
use crate::pooled::Recorder;

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: this is DriverEntry, and these are its arguments.
    unsafe { kmdf::driver_entry::<Library>(driver, path) }
}

/// The driver, its handlers and most of its completion routines.
struct Library;

struct State<'d> {
    device: Device<'d, Self>,
    config: Config<'d>,
    streams: bool,
    drops_borrower: bool,
    journal: Journal<'d>,
    own: SpinLock<'d, own::Home<'d>>,
    pool: Pool<'d, Self>,
    stream: alloc::boxed::Box<Stream<'d, Recorder>>,
}

fn params(status: impl Into<Status>) -> ReuseParams {
    WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, status)
}

fn operation(setting: impl Fn(&str) -> u32) -> Result<Operation> {
    let code = ControlCode(setting(setting::CODE));
    let (input, output) = (setting(setting::INPUT), setting(setting::OUTPUT));
    let kinds = [
        Kind::Read,
        Kind::Write,
        Kind::Control,
        Kind::InternalControl,
    ];
    let kind = kinds.get(setting(setting::KIND) as usize);
    Ok(match kind.ok_or(Status::INVALID_PARAMETER)? {
        Kind::Read => Operation::Read { length: output },
        Kind::Write => Operation::Write { length: input },
        Kind::Control => Operation::Control {
            code,
            input,
            output,
        },
        Kind::InternalControl => Operation::InternalControl {
            code,
            input,
            output,
        },
    })
}

impl Driver for Library {
    type State<'d> = State<'d>;

    fn add_device<'d>(
        mut init: DeviceInit<'d, State<'d>>,
        passive: Passive<'_>,
    ) -> Result<State<'d>> {
        let key = init.open_registry_key(passive)?;
        let setting = |name: &str| key.query_u32(name).unwrap_or(0);
        init.set_filter();
        let device = init.create()?;
        queue::route::<Read, Self, _>(device, Dispatch::Parallel, passive)?;
        queue::route::<Write, Self, _>(device, Dispatch::Parallel, passive)?;
        queue::route::<Control, Self, _>(device, Dispatch::Parallel, passive)?;
        let target = if setting(setting::REMOTE) == 0 {
            device.io_target()
        } else {
            let mut name = Vec::new();
            name.try_reserve_exact(REMOTE_NAME.len())?;
            name.extend(REMOTE_NAME.encode_utf16());
            IoTarget::open(device, &name, passive)?
        };
        let config = Config {
            target,
            depth: DEPTH,
            operation: operation(setting)?,
            timeout: Some(Millis(setting(setting::TIMEOUT_MS))).filter(|timeout| timeout.0 != 0),
        };
        Ok(State {
            device,
            config,
            streams: setting(setting::STREAM) != 0,
            drops_borrower: setting(setting::DROP_BORROWER) != 0,
            journal: Journal::new(device)?,
            own: SpinLock::new(device, own::Home::default())?,
            pool: Pool::new(device, config)?,
            stream: Stream::new(device, config, Recorder::default())?,
        })
    }
}

impl<'d> DeviceEvents<'d> for State<'d> {
    fn started(&self, _: Passive<'_>) {
        if self.streams {
            self.stream.open(self, None);
        }
        self.stream.resume(self);
    }

    fn stopping(&self, passive: Passive<'_>) {
        self.stream.pause(self, passive);
    }
}

impl<'d> Handler<'d, State<'d>, Control> for Library {
    fn handle(state: &State<'d>, request: Incoming<'d, Control>, code: ControlCode) {
        if code.0 & !3 == Command::Journal.code() {
            return state.journal.hand_over(request);
        }
        let mut argument = [0; 4];
        let result = request.read_input(0, &mut argument).and_then(|()| {
            if code.0 == Command::SendFromPool.code() {
                state.send_from_pool(argument[0], None)
            } else if code.0 == Command::SendFromPoolWithFile.code() {
                state.send_from_pool(argument[0], request.file().as_ref())
            } else {
                state.command_own_request(code, i32::from_le_bytes(argument))
            }
        });
        request.complete(result.err().unwrap_or(Status::SUCCESS));
    }
}
