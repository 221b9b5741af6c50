//! The backend for the installed drivers.

mod device_set;
pub mod devices;
mod hid;
mod overlapped;
pub mod pnp;
pub mod registry;
pub mod system;
pub mod tools;

use std::fs::{File, OpenOptions};
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use anyhow::{Context, Result, anyhow, bail};
use readahead_protocol::setting::{Setting, Stored};
use readahead_protocol::status::PATH;
use readahead_protocol::testdev::PERSONALITY;
use windows_registry::{Key, Type};
use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_DELETE_PENDING, ERROR_FILE_NOT_FOUND, ERROR_NO_SUCH_DEVICE,
    ERROR_PATH_NOT_FOUND, ERROR_SHARING_VIOLATION,
};
use windows_sys::Win32::Storage::FileSystem::FILE_FLAG_OVERLAPPED;
use windows_sys::core::BOOL;

use self::overlapped::Io;
use self::pnp::Pnp;
use crate::attach::device::Device;
use crate::attach::{Inspect, find, list};
use crate::backend::{Backend, Completion, Request};
use crate::interrupt;
use crate::status::{self, Snapshot};
use crate::values::{SERIAL_PERSONALITY, Update};

const RESTART_TIMEOUT: Duration = Duration::from_secs(60);

/// This machine.
pub struct Windows;

/// `status`. A device that is named is never opened, as that would disturb a real port.
pub fn status(options: &status::Options) -> Result<()> {
    let machine = Pnp::default();
    let devices = machine.devices()?;
    let filtered: Vec<&Device> = devices.iter().filter(|it| it.has_filter()).collect();
    let is_for_test_device =
        devices.iter().any(Device::is_test_device) || !options.configuration.is_empty();
    let device = match (&options.name, &filtered[..]) {
        (Some(name), _) => find::device(&devices, name)?,
        _ if is_for_test_device => return status::run(&Windows, options),
        (None, []) => {
            let hint = |error| anyhow!("{error:#}, or add --sim to run it in the simulator");
            machine.require_filter().map_err(hint)?;
            bail!("no device has the filter: `readaheadctl attach COM3` puts it on a port");
        }
        (None, [only]) => only,
        (None, _) => bail!("name one of these:{}", find::candidates(&filtered)),
    };
    system::require_elevation()?;
    let look = || match list::reading(&machine, &device.id) {
        Ok(reading) => Ok(Snapshot::new(&device.id, reading)),
        // A filter that has no control device answers through the device itself.
        Err(error) if device.is_test_device() => Snapshot::of_test_device(&Windows).or(Err(error)),
        Err(error) => Err(error),
    };
    status::show(&Windows, options, look)
}

impl Backend for Windows {
    type Handle = Arc<File>;
    type Io = Io;

    const SIMULATED: bool = false;

    const FILTER_MISSING: &str = "run `readaheadctl install` from an elevated prompt. If it is \
                                  installed, there was no memory for it: restart the device";

    fn configure(&self, values: &[Update]) -> Result<()> {
        let device = devices::interface()?;
        system::require_elevation()?;
        let key = device.hardware_key()?;
        let mut changes = values.to_vec();
        changes.retain(|(setting, value)| {
            stored(&key, setting) != value.map_or(Stored::Absent, Stored::Number)
        });
        // A port keeps the speed and the time-outs that its last user has left.
        let is_port = values.contains(&(PERSONALITY.setting, Some(SERIAL_PERSONALITY)));
        if changes.is_empty() && !is_port {
            return Ok(());
        }
        let before: Vec<_> = (changes.iter())
            .map(|(setting, _)| (setting.name, key.get_value(setting.name).ok()))
            .collect();
        let applied = (changes.iter())
            .try_for_each(|(setting, value)| match value {
                Some(value) => key.set_u32(setting.name, *value),
                None => registry::delete(&key, setting.name),
            })
            .context("cannot write the device's settings")
            .and_then(|()| devices::restart(&device, RESTART_TIMEOUT));
        if applied.is_err() {
            // Left in place, the next run would take these for the values in force.
            for (name, value) in before {
                let _ = match value {
                    Some(value) => key.set_value(name, &value),
                    None => key.remove_value(name),
                };
            }
        }
        applied
    }

    fn instance_id(&self) -> Result<String> {
        Ok(devices::interface()?.instance_id)
    }

    fn ask_control_device(&self, request: Request<'_>) -> Result<Option<Completion>> {
        const ABSENT: [u32; 4] = [
            ERROR_FILE_NOT_FOUND,
            ERROR_PATH_NOT_FOUND,
            ERROR_NO_SUCH_DEVICE,
            ERROR_DELETE_PENDING,
        ];
        match open(Path::new(PATH)) {
            Ok(handle) => Ok(Some(self.call(&handle, request))),
            Err(error) if is_one_of(&error, &ABSENT) => Ok(None),
            Err(error) => {
                system::require_elevation()?;
                // Windows reports a device that is being deleted this way too.
                match is_one_of(&error, &[ERROR_ACCESS_DENIED]) {
                    true => Ok(None),
                    false => Err(error).context("cannot open the filter's control device"),
                }
            }
        }
    }

    fn open(&self) -> Result<Self::Handle> {
        match open(&devices::interface()?.path) {
            Err(error) if is_one_of(&error, &[ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION]) => {
                system::require_elevation()?;
                Err(anyhow!(error).context(
                    "the device takes one handle at a time: close the program that has it",
                ))
            }
            opened => opened.context("cannot open the device"),
        }
    }

    fn close(&self, handle: Self::Handle) {
        drop(handle);
    }

    fn submit(&self, handle: &Self::Handle, request: Request<'_>) -> Io {
        Io::start(handle, request)
    }

    fn wait_any(&self, pending: &[&Io], timeout: Duration) -> Option<usize> {
        overlapped::wait_any(pending, timeout)
    }

    fn cancel(&self, io: &Io) {
        io.cancel();
    }

    fn finish(&self, io: Io) -> Completion {
        io.finish()
    }

    fn now(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn sleep(&self, duration: Duration) {
        if duration.is_zero() {
            thread::yield_now();
        } else {
            thread::sleep(duration);
        }
    }

    fn in_parallel<T: Send + 'static>(
        &self,
        handle: &Self::Handle,
        threads: usize,
        work: impl Fn(&Self, &Self::Handle, usize) -> T + Send + Sync + 'static,
    ) -> Vec<T> {
        let work = &work;
        thread::scope(|scope| {
            let running: Vec<_> = (0..threads)
                .map(|index| scope.spawn(move || work(self, handle, index)))
                .collect();
            let results = running.into_iter().map(|thread| thread.join());
            results
                .map(|result| result.unwrap_or_else(|payload| panic::resume_unwind(payload)))
                .collect()
        })
    }

    fn interrupted(&self) -> bool {
        interrupt::is_requested()
    }
}

fn open(path: &Path) -> io::Result<Arc<File>> {
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(true)
        .custom_flags(FILE_FLAG_OVERLAPPED);
    options.open(path).map(Arc::new)
}

fn is_one_of(error: &io::Error, codes: &[u32]) -> bool {
    error
        .raw_os_error()
        .is_some_and(|code| codes.contains(&code.cast_unsigned()))
}

fn wide(text: &str) -> Vec<u16> {
    text.encode_utf16().chain([0]).collect()
}

fn stored(key: &Key, setting: &Setting) -> Stored {
    match (key.get_type(setting.name), key.get_u32(setting.name)) {
        (Err(_), _) => Stored::Absent,
        (Ok(Type::U32), Ok(value)) => Stored::Number(value),
        (Ok(_), _) => Stored::Unusable,
    }
}

/// The result of a function that returns a `BOOL` and sets the last error.
fn succeeded(result: BOOL) -> io::Result<()> {
    match result {
        0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
