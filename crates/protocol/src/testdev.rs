//! The test device: how to find it, the behaviours it can take on, and its counters.

use crate::control::{control_code, control_structure};
use crate::setting::Setting;

/// The test device's service, and the stem of its `.sys`, `.inf` and `.cat`.
pub const SERVICE: &str = "readahead_testdev";

/// The hardware ID that both INFs match.
pub const HARDWARE_ID: &str = r"root\readahead_testdev";

/// The device interface class, `{6f1c9b52-3d7e-4a08-9c41-b2e5a7d0f836}`.
pub const INTERFACE: u128 = 0x6f1c9b52_3d7e_4a08_9c41_b2e5a7d0f836;

/// Asks the test device for its [`Counters`]. The input is [`Counters::HEADER`].
pub const IOCTL_COUNTERS: u32 = control_code(0x900);

/// Reads into the output buffer exactly as a read does, but passes a filter by. It has no input,
/// and needs `FILE_READ_ACCESS`.
pub const IOCTL_READ: u32 = control_code(0x902) | 1 << 14;

/// With the `hid` personality: the longest report, and the least room that a read must have.
pub const REPORT_SIZE: usize = 64;

/// One `--device` option, and the registry value behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Behaviour {
    /// The option's name.
    pub option: &'static str,
    /// The registry value.
    pub setting: Setting,
    /// The words for the values 0, 1 and so on. Empty for a number.
    pub words: &'static [&'static str],
}

impl Behaviour {
    const fn number(option: &'static str, setting: Setting) -> Self {
        Self {
            option,
            setting,
            words: &[],
        }
    }

    const fn choice(option: &'static str, name: &'static str, words: &'static [&str]) -> Self {
        Self {
            option,
            setting: Setting::new(name, 0, 0, words.len() as u32 - 1),
            words,
        }
    }

    /// Something that happens to every Nth request; 0 for never.
    const fn every(option: &'static str, name: &'static str) -> Self {
        Self::number(option, Setting::new(name, 0, 0, u32::MAX))
    }
}

/// Reads complete from a DPC, inside the call when there is data, or from DPCs in any order.
pub const COMPLETE: Behaviour =
    Behaviour::choice("complete", "Complete", &["dpc", "inline", "shuffled"]);
/// The most bytes that one read returns.
pub const CHUNK: Behaviour =
    Behaviour::number("chunk", Setting::new("Chunk", u32::MAX, 1, u32::MAX));
/// Every Nth read fails with `STATUS_IO_DEVICE_ERROR`, and the data is kept. Where the turns of
/// several faults fall on one read, failing comes first and cancelling second.
pub const FAIL_EVERY: Behaviour = Behaviour::every("fail-every", "FailEvery");
/// Every Nth read succeeds with no bytes, and the data is kept.
pub const EMPTY_EVERY: Behaviour = Behaviour::every("empty-every", "EmptyEvery");
/// Every Nth read ends with `STATUS_CANCELLED`, and the data is kept.
pub const CANCEL_EVERY: Behaviour = Behaviour::every("cancel-every", "CancelEvery");
/// Every Nth write is refused with `STATUS_DEVICE_BUSY`.
pub const BUSY_EVERY: Behaviour = Behaviour::every("busy-every", "BusyEvery");
/// A cancelled read is handed back this many milliseconds late.
pub const CANCEL_DELAY_MS: Behaviour = Behaviour::number(
    "cancel-delay-ms",
    Setting::new("CancelDelayMs", 0, 0, 60_000),
);
/// 1 refuses a read that carries no open file object.
pub const NEEDS_FILE: Behaviour =
    Behaviour::number("needs-file", Setting::new("NeedsFile", 0, 0, 1));
/// The transfer type of reads and writes.
pub const IO: Behaviour = Behaviour::choice("io", "Io", &["buffered", "direct"]);
/// The kind of real device to imitate.
///
/// `serial` is a COM port, named by [`PORT_NAME`], with a port's control codes and one handle at a
/// time. It ignores [`COMPLETE`]. Until a program sets time-outs, a read returns at once. Until one
/// sets a baud rate, the wire takes no time and a write waits for room.
///
/// `hid` needs a file object and uses direct I/O. It cuts what is written into reports of at most
/// [`REPORT_SIZE`] bytes, and returns one whole report a read.
pub const PERSONALITY: Behaviour =
    Behaviour::choice("personality", "Personality", &["plain", "serial", "hid"]);
/// The FIFO's size in bytes. It is emptied when the last handle closes.
pub const FIFO: Behaviour =
    Behaviour::number("fifo", Setting::new("FifoSize", 64 << 10, 1, 16 << 20));
/// A serial port's [`FIFO`] when none is set.
pub const SERIAL_FIFO: u32 = 4096;
/// The string in the device's hardware key that names a serial port, such as `COM9`. Without it,
/// the port has no COM name.
pub const PORT_NAME: &str = "PortName";
/// A read completes this many milliseconds after it has taken its data, side by side with others.
pub const LATENCY_MS: Behaviour =
    Behaviour::number("latency-ms", Setting::new("LatencyMs", 0, 0, 60_000));
/// Bytes a second that the device makes by itself while it is open, from offset 0 at the first
/// open. It then refuses writes, unless it is a serial port, whose far end takes them. 0 for a loopback.
pub const RATE: Behaviour = Behaviour::number("rate", Setting::new("Rate", 0, 0, u32::MAX));

/// Every behaviour.
pub const BEHAVIOURS: &[Behaviour] = &[
    COMPLETE,
    CHUNK,
    FAIL_EVERY,
    EMPTY_EVERY,
    CANCEL_EVERY,
    BUSY_EVERY,
    CANCEL_DELAY_MS,
    NEEDS_FILE,
    IO,
    PERSONALITY,
    FIFO,
    LATENCY_MS,
    RATE,
];

/// The byte at `offset` of what the generator makes, so that a reader can check what it gets.
pub const fn generated_byte(offset: u64) -> u8 {
    (offset % 251) as u8
}

control_structure! {
    /// The test device's state, and its counts since it was added.
    pub struct Counters version 1 {
        /// Reads that have arrived.
        reads,
        /// Reads that it holds now.
        reads_pending,
        /// Bytes in the FIFO now.
        fifo_bytes,
        /// Bytes that writes have put into the FIFO.
        bytes_written,
        /// Bytes that reads have taken out.
        bytes_read,
        /// Bytes that the generator has made, the lost ones included.
        bytes_generated,
        /// Bytes that the generator lost because the FIFO was full.
        overrun_bytes,
    }
}
