//! Control codes, and the form that every control structure takes.
//!
//! A structure is a [`Header`] followed by little-endian 64-bit fields. A query's input is the
//! header of the structure it wants back. Fields are only ever appended, so a reader ignores bytes
//! past those it knows; the version changes only when a field's meaning does.

use core::fmt;

/// A `METHOD_BUFFERED`, `FILE_ANY_ACCESS` control code with our vendor-range device type.
pub(crate) const fn control_code(function: u32) -> u32 {
    0xA7EA << 16 | function << 2
}

/// The first eight bytes of every control structure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The structure's size in bytes, this header included.
    pub size: u32,
    /// The structure's version.
    pub version: u32,
}

/// Why some bytes are not the structure that was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// There are too few bytes, or the header says that there are.
    TooShort,
    /// The header has this other version.
    Version(u32),
}

impl Header {
    /// The header's own size in bytes.
    pub const SIZE: usize = 8;

    /// The header as it travels.
    pub const fn to_bytes(self) -> [u8; Self::SIZE] {
        ((self.version as u64) << 32 | self.size as u64).to_le_bytes()
    }

    /// Checks that `bytes` start with this header, or with that of a longer form of the structure.
    pub fn check(self, bytes: &[u8]) -> Result<(), Malformed> {
        let word = u64::from_le_bytes(*bytes.first_chunk().ok_or(Malformed::TooShort)?);
        let (size, version) = (word as u32, (word >> 32) as u32);
        if version != self.version {
            Err(Malformed::Version(version))
        } else if size < self.size {
            Err(Malformed::TooShort)
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Malformed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooShort => write!(formatter, "the control structure is too short"),
            Self::Version(found) => write!(formatter, "the control structure has version {found}"),
        }
    }
}

impl core::error::Error for Malformed {}

/// Declares a control structure with its encoding.
macro_rules! control_structure {
    (
        $(#[$doc:meta])*
        pub struct $name:ident version $version:literal { $($(#[$field_doc:meta])* $field:ident,)* }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name { $($(#[$field_doc])* pub $field: u64,)* }

        impl $name {
            /// The size in bytes, header included.
            pub const SIZE: usize = $crate::control::Header::SIZE + size_of::<Self>();
            /// The structure's header, which is also the input that asks for it.
            pub const HEADER: $crate::control::Header =
                $crate::control::Header { size: Self::SIZE as u32, version: $version };

            /// Each field's name and value, in the order in which they travel.
            pub fn fields(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($field), self.$field)),*].into_iter()
            }

            /// Gives `write` the structure as it travels, a word at a time.
            pub fn write_to(&self, write: &mut dyn FnMut([u8; 8])) {
                write(Self::HEADER.to_bytes());
                for value in [$(&self.$field),*] {
                    write(value.to_le_bytes());
                }
            }

            /// The structure as it travels.
            pub fn to_bytes(&self) -> [u8; Self::SIZE] {
                let mut bytes = [0; Self::SIZE];
                let mut places = bytes.as_chunks_mut().0.iter_mut();
                self.write_to(&mut |word| _ = places.next().map(|place| *place = word));
                bytes
            }

            /// Reads the structure from the start of `bytes`.
            pub fn from_bytes(bytes: &[u8]) -> Result<Self, $crate::control::Malformed> {
                Self::HEADER.check(bytes)?;
                let mut words = bytes.as_chunks().0.iter().skip(1).copied().map(u64::from_le_bytes);
                Ok(Self { $($field: words.next().ok_or($crate::control::Malformed::TooShort)?,)* })
            }
        }
    };
}

pub(crate) use control_structure;

/// `IOCTL_SERIAL_PURGE`. Its input is a 32-bit mask.
pub const IOCTL_SERIAL_PURGE: u32 = 0x001B_004C;
/// In a purge mask: cancel the writes that are pending.
pub const SERIAL_PURGE_TXABORT: u32 = 0x1;
/// In a purge mask: cancel the reads that are pending.
pub const SERIAL_PURGE_RXABORT: u32 = 0x2;
/// In a purge mask: discard what has been received and not yet read.
pub const SERIAL_PURGE_RXCLEAR: u32 = 0x8;
