//! What a command needs from the machine it runs on, be that Windows or the simulator.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::values::{Happening, Update};

/// A machine with the test device, and the filter on top of it.
pub trait Backend {
    /// An open handle to the device.
    type Handle;
    /// A request that has been submitted. It owns its buffers.
    type Io;

    /// Whether [`Backend::now`] tells simulated time.
    const SIMULATED: bool;

    /// What to do about a test device that does not have the filter.
    const FILTER_MISSING: &str;

    /// Stores or deletes each value under the device's key, and restarts the device if that changes
    /// anything. No handle is open during the call.
    fn configure(&self, values: &[Update]) -> Result<()>;

    /// The test device's instance ID.
    fn instance_id(&self) -> Result<String>;

    /// Sends one request to the filter's control device. `None` if there is no such device.
    fn ask_control_device(&self, request: Request<'_>) -> Result<Option<Completion>>;

    /// Opens the device for overlapped I/O. The error tells the user what to do about it.
    fn open(&self) -> Result<Self::Handle>;

    /// Closes a handle whose requests have all been finished.
    fn close(&self, handle: Self::Handle);

    /// Starts a request. One that is refused at once is done at once, with the refusal's status.
    fn submit(&self, handle: &Self::Handle, request: Request<'_>) -> Self::Io;

    /// The index of the first of `pending` that is done, or `None` if none is within `timeout`.
    fn wait_any(&self, pending: &[&Self::Io], timeout: Duration) -> Option<usize>;

    /// Asks for a request to end early. It must still be finished, and may yet bring data.
    fn cancel(&self, io: &Self::Io);

    /// Waits until the request is done.
    fn finish(&self, io: Self::Io) -> Completion;

    /// The time since some fixed moment.
    fn now(&self) -> Duration;

    /// Blocks this thread. Zero only gives way to the others.
    fn sleep(&self, duration: Duration);

    /// Calls `work` on `threads` new threads, each with its index, and returns when all have.
    ///
    /// The simulator's threads share one host thread, so `work` must not hold a lock while it calls
    /// the backend.
    fn in_parallel<T: Send + 'static>(
        &self,
        handle: &Self::Handle,
        threads: usize,
        work: impl Fn(&Self, &Self::Handle, usize) -> T + Send + Sync + 'static,
    ) -> Vec<T>;

    /// Whether Ctrl-C has been pressed. Commands ask several times a second, then cancel and close.
    fn interrupted(&self) -> bool;

    /// Starts something happening to the device. An unplug is over by the time this returns.
    fn cause(&self, what: Happening) -> Result<()> {
        bail!("{what:?} needs the simulator")
    }

    /// Labels the time from `since` until now, if a timeline is being drawn.
    fn annotate(&self, _during: std::ops::Range<Duration>, _text: &str) {}

    /// If a timeline is being drawn, tells it how many bytes the device has lost since the open.
    fn draw_loss(&self, _count: impl FnOnce() -> Result<u64>) -> Result<()> {
        Ok(())
    }

    /// Says whether the device's stack is to be without the filter. No handle is open.
    fn leave_filter_out(&self, _out: bool) -> Result<()> {
        bail!("a run with no filter needs the simulator: add --sim")
    }

    /// Has a simulated machine round its timers up to this tick, as a real one does by itself.
    fn set_clock_tick(&self, _tick: Duration) {}

    /// Submits a request and waits for it.
    fn call(&self, handle: &Self::Handle, request: Request<'_>) -> Completion {
        self.finish(self.submit(handle, request))
    }

    /// Runs `work` with a handle of its own, which is closed whatever the result.
    fn with_handle<T>(&self, work: impl FnOnce(&Self::Handle) -> Result<T>) -> Result<T> {
        let handle = self.open()?;
        let result = work(&handle);
        self.close(handle);
        result
    }
}

/// What to ask of the device.
#[derive(Clone, Copy, Debug)]
pub enum Request<'a> {
    /// Read at most this many bytes.
    Read(usize),
    /// Write these bytes.
    Write(&'a [u8]),
    /// Send a control code.
    Control {
        code: u32,
        input: &'a [u8],
        output_len: usize,
    },
}

/// How a request ended.
#[derive(Debug)]
pub struct Completion {
    pub status: Status,
    /// The count that the driver reported: for a write, how many bytes it took.
    pub transferred: usize,
    /// What a read or a control code brought. Empty for a write, and after an error.
    pub data: Vec<u8>,
}

/// An `NTSTATUS`. On Windows it is in `OVERLAPPED::Internal`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

macro_rules! statuses {
    ($($name:ident = $code:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*
        }

        impl fmt::Display for Status {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                match *self {
                    $(Self::$name => formatter.write_str(concat!("STATUS_", stringify!($name))),)*
                    Self(code) => write!(formatter, "status {code:#010X}"),
                }
            }
        }
    };
}

statuses! {
    SUCCESS = 0,
    TIMEOUT = 0x102,
    DEVICE_BUSY = 0x8000_0011,
    UNSUCCESSFUL = 0xC000_0001,
    INVALID_PARAMETER = 0xC000_000D,
    NO_SUCH_DEVICE = 0xC000_000E,
    INVALID_DEVICE_REQUEST = 0xC000_0010,
    NO_MEMORY = 0xC000_0017,
    ACCESS_DENIED = 0xC000_0022,
    BUFFER_TOO_SMALL = 0xC000_0023,
    OBJECT_NAME_NOT_FOUND = 0xC000_0034,
    DELETE_PENDING = 0xC000_0056,
    REVISION_MISMATCH = 0xC000_0059,
    INSUFFICIENT_RESOURCES = 0xC000_009A,
    DEVICE_DATA_ERROR = 0xC000_009C,
    DEVICE_NOT_CONNECTED = 0xC000_009D,
    IO_TIMEOUT = 0xC000_00B5,
    NOT_SUPPORTED = 0xC000_00BB,
    DEVICE_DOES_NOT_EXIST = 0xC000_00C0,
    CANCELLED = 0xC000_0120,
    INVALID_DEVICE_STATE = 0xC000_0184,
    IO_DEVICE_ERROR = 0xC000_0185,
    INVALID_BUFFER_SIZE = 0xC000_0206,
    DEVICE_REMOVED = 0xC000_02B6,
    WDF_DEVICE_REMOVED_NOT_SENT = 0xC020_0206,
    WDF_REQUEST_INVALID_STATE = 0xC020_0208,
}

impl Status {
    /// `NT_SUCCESS`, which holds for [`Status::TIMEOUT`] too.
    pub fn is_success(self) -> bool {
        self.0 >> 31 == 0
    }

    pub fn is_lack_of_memory(self) -> bool {
        matches!(self, Self::INSUFFICIENT_RESOURCES | Self::NO_MEMORY)
    }

    /// Whether the status says that the device has been removed. `INVALID_DEVICE_STATE` is how a
    /// KMDF queue that was purged by a removal refuses a request.
    pub fn is_device_gone(self) -> bool {
        matches!(
            self,
            Self::NO_SUCH_DEVICE
                | Self::DELETE_PENDING
                | Self::DEVICE_NOT_CONNECTED
                | Self::DEVICE_DOES_NOT_EXIST
                | Self::INVALID_DEVICE_STATE
                | Self::DEVICE_REMOVED
        )
    }
}
