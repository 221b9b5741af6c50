//! The backend for the installed drivers.

pub mod devices;
mod overlapped;
pub mod system;
pub mod tools;

use std::fs::{File, OpenOptions};
use std::os::windows::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use anyhow::{Context, Result, anyhow};
use readahead_protocol::setting::{Setting, Stored};
use windows_registry::{Key, Type};
use windows_sys::Win32::Foundation::{ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION};
use windows_sys::Win32::Storage::FileSystem::FILE_FLAG_OVERLAPPED;
use windows_sys::Win32::System::Console::SetConsoleCtrlHandler;
use windows_sys::core::BOOL;

use self::overlapped::Io;
use crate::backend::{Backend, Completion, Request};

const RESTART_TIMEOUT: Duration = Duration::from_secs(60);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// This machine.
pub struct Windows;

impl Windows {
    /// From now on the first Ctrl-C lets the command cancel and close. A second ends the process.
    pub fn catching_ctrl_c() -> Result<Self> {
        extern "system" fn on_ctrl_c(_: u32) -> BOOL {
            BOOL::from(!INTERRUPTED.swap(true, Ordering::Relaxed))
        }
        // SAFETY: the handler is a function that lives as long as the process.
        let installed = unsafe { SetConsoleCtrlHandler(Some(on_ctrl_c), 1) };
        succeeded(installed).context("cannot catch Ctrl-C")?;
        Ok(Self)
    }
}

impl Backend for Windows {
    type Handle = Arc<File>;
    type Io = Io;

    const SIMULATED: bool = false;

    fn configure(&self, values: &[(Setting, u32)]) -> Result<()> {
        let device = devices::interface()?;
        system::require_elevation()?;
        let key = device.hardware_key()?;
        let mut changes = values.to_vec();
        changes.retain(|(setting, value)| setting.accept(stored(&key, setting)) != Some(*value));
        if changes.is_empty() {
            return Ok(());
        }
        let before: Vec<_> = (changes.iter())
            .map(|(setting, _)| (setting.name, key.get_value(setting.name).ok()))
            .collect();
        let applied = (changes.iter())
            .try_for_each(|(setting, value)| key.set_u32(setting.name, *value))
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

    fn open(&self) -> Result<Self::Handle> {
        let opened = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(FILE_FLAG_OVERLAPPED)
            .open(devices::interface()?.path);
        match opened {
            Ok(file) => Ok(Arc::new(file)),
            Err(error) => {
                let code = error.raw_os_error().map(i32::cast_unsigned);
                if let Some(ERROR_ACCESS_DENIED | ERROR_SHARING_VIOLATION) = code {
                    system::require_elevation()?;
                    return Err(anyhow!(error).context(
                        "the device takes one handle at a time: close the program that has it",
                    ));
                }
                Err(error).context("cannot open the device")
            }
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
        INTERRUPTED.load(Ordering::Relaxed)
    }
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
