//! The filter's control device, which reports on any filtered device without opening it.

use crate::control::{control_code, control_structure};
use crate::filter::Statistics;

/// The control device's name. Only SYSTEM and administrators can open it, and it exists while the
/// filter is on at least one device.
pub const DEVICE_NAME: &str = r"\Device\Readahead";
/// Its symbolic link.
pub const LINK_NAME: &str = r"\DosDevices\Readahead";
/// What a program opens.
pub const PATH: &str = r"\\.\Readahead";

/// Asks the control device about one filtered device.
///
/// The input is a [`query`]. The output, of [`REPLY_SIZE`] bytes, is a [`Statistics`] followed by a
/// [`Condition`]. It fails with `STATUS_OBJECT_NAME_NOT_FOUND` if the filter is not on that device.
pub const IOCTL_DEVICE_STATUS: u32 = control_code(0x801);

/// The most UTF-16 units in an instance ID: `MAX_DEVICE_ID_LEN`.
pub const LONGEST_INSTANCE_ID: usize = 200;

/// The size of the output of [`IOCTL_DEVICE_STATUS`].
pub const REPLY_SIZE: usize = Statistics::SIZE + Condition::SIZE;

/// The input of [`IOCTL_DEVICE_STATUS`]: [`Condition::HEADER`], then the device's instance ID in
/// UTF-16 with no terminator. The case of its ASCII letters does not matter.
pub fn query(instance_id: &str) -> impl Iterator<Item = u8> {
    let name = instance_id.encode_utf16().flat_map(u16::to_le_bytes);
    Condition::HEADER.to_bytes().into_iter().chain(name)
}

control_structure! {
    /// Whether the filter is doing a device any good.
    pub struct Condition version 1 {
        /// The number of the [`Profile`](crate::filter::Profile) in force. Never that of `Auto`.
        profile,
        /// The number of a [`Bypass`], or 0 if there is none.
        bypass,
        /// The most bytes that the buffer has held since the device was added.
        peak_buffered_bytes,
        /// How often the buffer has filled, so that the pool had to wait for the client.
        times_full,
    }
}

/// Why the filter only passes reads through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bypass {
    /// The device takes its callers' own addresses.
    NeitherIo = 1,
    /// The pool or the buffer could not be allocated.
    NoMemory = 2,
    /// The port that was opened last did not take the pool's time-outs.
    TimeoutsRefused = 3,
    /// A HID client has lowered its input buffers.
    FreshReports = 4,
    /// A HID collection refuses reads of `ReadSize` bytes, or its client reads fewer.
    ReportSize = 5,
}

impl Bypass {
    /// The reason that has this number.
    pub fn from_number(number: u64) -> Option<Self> {
        let all = [
            Self::NeitherIo,
            Self::NoMemory,
            Self::TimeoutsRefused,
            Self::FreshReports,
            Self::ReportSize,
        ];
        all.into_iter().find(|reason| *reason as u64 == number)
    }

    /// The reason, for a user.
    pub const fn explanation(self) -> &'static str {
        match self {
            Self::NeitherIo => "the device uses neither buffered nor direct I/O",
            Self::NoMemory => "there was no memory for the pool: lower BufferSize or PoolSize",
            Self::TimeoutsRefused => "the port refused the time-outs that reading ahead needs",
            Self::FreshReports => {
                "the client asked for under 32 input buffers, to get fresh reports"
            }
            Self::ReportSize => "ReadSize is not the length of the collection's input report",
        }
    }
}
