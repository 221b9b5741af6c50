//! NTSTATUS values.

use std::fmt;

/// An NTSTATUS.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Default)]
#[repr(transparent)]
pub struct Status(pub u32);

macro_rules! statuses {
    ($($name:ident = $value:literal,)*) => {
        impl Status {
            $(
                #[doc = concat!("`STATUS_", stringify!($name), "`")]
                pub const $name: Self = Self($value);
            )*

            /// The name without its `STATUS_` prefix, for the values that have a constant.
            pub fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($value => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

statuses! {
    SUCCESS = 0,
    TIMEOUT = 0x102,
    PENDING = 0x103,
    OBJECT_NAME_EXISTS = 0x4000_0000,
    BUFFER_OVERFLOW = 0x8000_0005,
    DEVICE_BUSY = 0x8000_0011,
    NO_MORE_ENTRIES = 0x8000_001A,
    UNSUCCESSFUL = 0xC000_0001,
    NOT_IMPLEMENTED = 0xC000_0002,
    INFO_LENGTH_MISMATCH = 0xC000_0004,
    INVALID_HANDLE = 0xC000_0008,
    INVALID_PARAMETER = 0xC000_000D,
    NO_SUCH_DEVICE = 0xC000_000E,
    INVALID_DEVICE_REQUEST = 0xC000_0010,
    END_OF_FILE = 0xC000_0011,
    MORE_PROCESSING_REQUIRED = 0xC000_0016,
    ACCESS_DENIED = 0xC000_0022,
    BUFFER_TOO_SMALL = 0xC000_0023,
    OBJECT_TYPE_MISMATCH = 0xC000_0024,
    OBJECT_NAME_NOT_FOUND = 0xC000_0034,
    OBJECT_NAME_COLLISION = 0xC000_0035,
    OBJECT_PATH_SYNTAX_BAD = 0xC000_003B,
    DATA_ERROR = 0xC000_003E,
    SHARING_VIOLATION = 0xC000_0043,
    DELETE_PENDING = 0xC000_0056,
    REVISION_MISMATCH = 0xC000_0059,
    INVALID_SECURITY_DESCR = 0xC000_0079,
    INTEGER_OVERFLOW = 0xC000_0095,
    INSUFFICIENT_RESOURCES = 0xC000_009A,
    DEVICE_DATA_ERROR = 0xC000_009C,
    DEVICE_NOT_CONNECTED = 0xC000_009D,
    DEVICE_POWER_FAILURE = 0xC000_009E,
    DEVICE_NOT_READY = 0xC000_00A3,
    IO_TIMEOUT = 0xC000_00B5,
    NOT_SUPPORTED = 0xC000_00BB,
    REQUEST_NOT_ACCEPTED = 0xC000_00D0,
    INTERNAL_ERROR = 0xC000_00E5,
    CANCELLED = 0xC000_0120,
    FILE_CLOSED = 0xC000_0128,
    DEVICE_CONFIGURATION_ERROR = 0xC000_0182,
    DRIVER_INTERNAL_ERROR = 0xC000_0183,
    INVALID_DEVICE_STATE = 0xC000_0184,
    IO_DEVICE_ERROR = 0xC000_0185,
    DEVICE_PROTOCOL_ERROR = 0xC000_0186,
    INVALID_BUFFER_SIZE = 0xC000_0206,
    DEVICE_REMOVED = 0xC000_02B6,
    WDF_PAUSED = 0xC020_0203,
    WDF_BUSY = 0xC020_0204,
    WDF_DEVICE_REMOVED_NOT_SENT = 0xC020_0206,
    WDF_REQUEST_INVALID_STATE = 0xC020_0208,
    WDF_OBJECT_ATTRIBUTES_INVALID = 0xC020_0209,
    WDF_NO_CALLBACK = 0xC020_020B,
    WDF_INCOMPATIBLE_EXECUTION_LEVEL = 0xC020_020C,
    WDF_PARENT_ASSIGNMENT_NOT_ALLOWED = 0xC020_020F,
    WDF_SYNCHRONIZATION_SCOPE_INVALID = 0xC020_0210,
    WDF_EXECUTION_LEVEL_INVALID = 0xC020_0211,
    WDF_PARENT_NOT_SPECIFIED = 0xC020_0212,
}

/// What most modelled calls return: a failure is its status.
pub(crate) type NtResult<T = ()> = Result<T, Status>;

impl Status {
    /// `NT_SUCCESS`: a success or an informational value.
    pub const fn is_success(self) -> bool {
        self.0 >> 31 == 0
    }

    /// `NT_WARNING`.
    pub const fn is_warning(self) -> bool {
        self.0 >> 30 == 2
    }

    /// `NT_ERROR`.
    pub const fn is_error(self) -> bool {
        self.0 >> 30 == 3
    }

    pub(crate) fn ok(self) -> NtResult {
        if self.is_success() { Ok(()) } else { Err(self) }
    }

    pub(crate) fn of(result: NtResult) -> Self {
        result.err().unwrap_or(Self::SUCCESS)
    }

    /// Fails with this status unless `condition` holds.
    pub(crate) fn unless(self, condition: bool) -> NtResult {
        if condition { Ok(()) } else { Err(self) }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => write!(f, "STATUS_{name}"),
            None => write!(f, "{:#010X}", self.0),
        }
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Status {}
