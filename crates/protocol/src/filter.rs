//! The filter's settings and its statistics.

use crate::control::{control_code, control_structure};
use crate::setting::{Setting, Stored};

/// The filter's service, and the stem of its `.sys`, `.inf` and `.cat`.
pub const SERVICE: &str = "readahead";

/// Asks the filter for its [`Statistics`]. The input is [`Statistics::HEADER`].
pub const IOCTL_STATISTICS: u32 = control_code(0x800);

const MIB: u32 = 1 << 20;

/// How many requests the pool has.
pub const POOL_SIZE: Setting = Setting::new("PoolSize", 8, 1, 256);
/// How many bytes each of them asks for.
pub const READ_SIZE: Setting = Setting::new("ReadSize", 4096, 1, MIB);
/// How many bytes are kept for the client. At least `ReadSize`.
pub const BUFFER_SIZE: Setting = Setting::new("BufferSize", MIB, 1, 64 * MIB);
/// 0 for [`Framing::Bytes`], 1 for [`Framing::Messages`].
pub const FRAMING: Setting = Setting::new("Framing", 0, 0, 1);
/// How often a write that the device refuses as busy is sent again.
pub const WRITE_RETRIES: Setting = Setting::new("WriteRetries", 0, 0, 16);

/// Which contract the device has with its clients: a [`Profile`].
pub const PROFILE: Setting = Setting::new("Profile", 0, 0, 3);

/// The settings that make up [`Settings`].
pub const SETTINGS: [Setting; 5] = [POOL_SIZE, READ_SIZE, BUFFER_SIZE, FRAMING, WRITE_RETRIES];

/// Every setting, in the order of the bits of [`Replaced`].
pub const ALL_SETTINGS: &[Setting] = &[
    POOL_SIZE,
    READ_SIZE,
    BUFFER_SIZE,
    FRAMING,
    WRITE_RETRIES,
    PROFILE,
];

/// The words for a setting's values 0, 1 and so on. Empty for a number.
pub fn words(setting: Setting) -> &'static [&'static str] {
    match setting {
        FRAMING => &["bytes", "messages"],
        PROFILE => &["auto", "stream", "serial", "hid"],
        _ => &[],
    }
}

/// The most that `PoolSize` times `ReadSize`, plus `BufferSize`, may come to. On a buffered device
/// the framework has its own copy of each read's memory, which makes at most twice this.
pub const MEMORY_LIMIT: u64 = 128 * MIB as u64;

/// The contract that a device has with its clients, which the filter must keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// [`Profile::Serial`] on `FILE_DEVICE_SERIAL_PORT`, and otherwise [`Profile::Stream`].
    Auto = 0,
    /// A read returns when there is some data.
    Stream = 1,
    /// A COM port: time-outs, comm status and wait masks.
    Serial = 2,
    /// A HID collection: whole reports of `ReadSize` bytes.
    Hid = 3,
}

impl Profile {
    /// The profile that has this number.
    pub fn from_number(number: u64) -> Option<Self> {
        let all = [Self::Auto, Self::Stream, Self::Serial, Self::Hid];
        all.into_iter().find(|profile| *profile as u64 == number)
    }

    /// Its word in [`words`].
    pub fn word(self) -> &'static str {
        words(PROFILE).get(self as usize).unwrap_or(&"")
    }

    /// What `stored` stands for. If it is unusable, that is [`Profile::Auto`], and the setting is
    /// added to `replaced`.
    pub fn resolve(stored: Stored, replaced: &mut Replaced) -> Self {
        let accepted = PROFILE.accept(stored);
        if accepted.is_none() {
            replaced.0 |= Replaced::PROFILE;
        }
        (accepted.and_then(|number| Self::from_number(number.into()))).unwrap_or(Self::Auto)
    }
}

/// Whether the client sees where one lower read ended and the next began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// A client read takes as much as it has room for.
    Bytes = 0,
    /// A client read takes bytes of one lower read only.
    Messages = 1,
}

/// The settings that were stored but gave way to their defaults, one bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Replaced(pub u64);

impl Replaced {
    const POOL_SIZE: u64 = 1 << 0;
    const BUFFER_SIZE: u64 = 1 << 2;
    const PROFILE: u64 = 1 << 5;

    /// The settings whose bits are set.
    pub fn settings(self) -> impl Iterator<Item = Setting> {
        let numbered = ALL_SETTINGS.iter().copied().enumerate();
        numbered.filter_map(move |(bit, setting)| (self.0 >> bit & 1 == 1).then_some(setting))
    }
}

/// The settings in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// See [`POOL_SIZE`].
    pub pool_size: u32,
    /// See [`READ_SIZE`].
    pub read_size: u32,
    /// See [`BUFFER_SIZE`].
    pub buffer_size: u32,
    /// See [`FRAMING`].
    pub framing: Framing,
    /// See [`WRITE_RETRIES`].
    pub write_retries: u32,
    /// Which of the above are defaults in place of something unusable.
    pub replaced: Replaced,
}

impl Settings {
    /// Looks each setting up by name. One that is unusable or out of range becomes its default. So
    /// does a `BufferSize` under `ReadSize`, and a `PoolSize` that would pass [`MEMORY_LIMIT`].
    pub fn resolve(mut stored: impl FnMut(&str) -> Stored) -> Self {
        let mut replaced = 0;
        let mut values = [0; SETTINGS.len()];
        for (bit, (value, setting)) in values.iter_mut().zip(&SETTINGS).enumerate() {
            let accepted = setting.accept(stored(setting.name));
            replaced |= u64::from(accepted.is_none()) << bit;
            *value = accepted.unwrap_or(setting.default);
        }
        let [
            mut pool_size,
            read_size,
            mut buffer_size,
            framing,
            write_retries,
        ] = values;
        if buffer_size < read_size {
            buffer_size = BUFFER_SIZE.default;
            replaced |= Replaced::BUFFER_SIZE;
        }
        if u64::from(pool_size) * u64::from(read_size) + u64::from(buffer_size) > MEMORY_LIMIT {
            pool_size = POOL_SIZE.default;
            replaced |= Replaced::POOL_SIZE;
        }
        Self {
            pool_size,
            read_size,
            buffer_size,
            framing: match framing {
                0 => Framing::Bytes,
                _ => Framing::Messages,
            },
            write_retries,
            replaced: Replaced(replaced),
        }
    }
}

control_structure! {
    /// The filter's settings, its state, and its counts since the device was added.
    pub struct Statistics version 1 {
        /// `PoolSize` in force.
        pool_size,
        /// `ReadSize` in force.
        read_size,
        /// `BufferSize` in force.
        buffer_size,
        /// `Framing` in force.
        framing,
        /// `WriteRetries` in force.
        write_retries,
        /// The bits of a [`Replaced`].
        replaced_settings,
        /// 1 while a handle owns the stream.
        streaming,
        /// 1 while the pool is stopped: before start, out of D0, or during a purge.
        paused,
        /// 1 while reads bring no data and are being sent slowly.
        backing_off,
        /// Pool requests that are with the device below.
        in_flight,
        /// Bytes in the buffer.
        buffered_bytes,
        /// Requests that the pool has created.
        requests_created,
        /// Reads that the pool has sent.
        lower_reads,
        /// Calls of `WdfRequestReuse` on the pool's requests.
        reuses,
        /// Bytes that those reads brought.
        bytes_read,
        /// Pool reads that failed.
        failed_reads,
        /// Writes sent again after a refusal.
        writes_retried,
    }
}
