//! `NTSTATUS` and `HRESULT` as types.

use alloc::collections::TryReserveError;

use wdk_sys::NTSTATUS;

/// An `NTSTATUS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Status(pub NTSTATUS);

/// A value, or the status that says why there is none.
pub type Result<T, E = Status> = core::result::Result<T, E>;

macro_rules! statuses {
    ($($name:ident = $value:literal,)*) => {
        impl Status {$(
            #[doc = concat!("`STATUS_", stringify!($name), "`")]
            pub const $name: Self = Self($value as NTSTATUS);
        )*}
    };
}

statuses! {
    SUCCESS = 0x0000_0000_u32,
    TIMEOUT = 0x0000_0102_u32,
    PENDING = 0x0000_0103_u32,
    BUFFER_OVERFLOW = 0x8000_0005_u32,
    DEVICE_BUSY = 0x8000_0011_u32,
    UNSUCCESSFUL = 0xC000_0001_u32,
    INVALID_PARAMETER = 0xC000_000D_u32,
    NO_SUCH_DEVICE = 0xC000_000E_u32,
    INVALID_DEVICE_REQUEST = 0xC000_0010_u32,
    ACCESS_DENIED = 0xC000_0022_u32,
    BUFFER_TOO_SMALL = 0xC000_0023_u32,
    OBJECT_TYPE_MISMATCH = 0xC000_0024_u32,
    OBJECT_NAME_NOT_FOUND = 0xC000_0034_u32,
    OBJECT_NAME_COLLISION = 0xC000_0035_u32,
    REVISION_MISMATCH = 0xC000_0059_u32,
    PRIVILEGE_NOT_HELD = 0xC000_0061_u32,
    INSUFFICIENT_RESOURCES = 0xC000_009A_u32,
    IO_TIMEOUT = 0xC000_00B5_u32,
    NOT_SUPPORTED = 0xC000_00BB_u32,
    INVALID_USER_BUFFER = 0xC000_00E8_u32,
    NAME_TOO_LONG = 0xC000_0106_u32,
    CANCELLED = 0xC000_0120_u32,
    FILE_CLOSED = 0xC000_0128_u32,
    DRIVER_INTERNAL_ERROR = 0xC000_0183_u32,
    INVALID_DEVICE_STATE = 0xC000_0184_u32,
    IO_DEVICE_ERROR = 0xC000_0185_u32,
    DEVICE_PROTOCOL_ERROR = 0xC000_0186_u32,
    POSSIBLE_DEADLOCK = 0xC000_0194_u32,
    INVALID_BUFFER_SIZE = 0xC000_0206_u32,
    WDF_REQUEST_INVALID_STATE = 0xC020_0208_u32,
}

impl Status {
    /// `NT_SUCCESS`: a success or an informational status, [`Status::TIMEOUT`] among them.
    pub const fn is_success(self) -> bool {
        self.0 >= 0
    }

    /// `NT_ERROR`. A warning is neither this nor a success, and may come with data.
    pub const fn is_error(self) -> bool {
        self.0 as u32 >= 0xC000_0000
    }

    /// `Ok` for a success, and the status itself otherwise.
    pub const fn ok(self) -> Result<()> {
        if self.is_success() { Ok(()) } else { Err(self) }
    }

    /// What a callback reports for `result`. An `Err` is a failure, whatever it holds.
    pub(crate) const fn of(result: Result<()>) -> Self {
        match result {
            Ok(()) => Self::SUCCESS,
            Err(status) if status.is_success() => Self::UNSUCCESSFUL,
            Err(status) => status,
        }
    }

    /// A status that a request can end with. Its sender would wait for ever on [`Status::PENDING`],
    /// and Driver Verifier stops the system for that and for -1.
    pub(crate) const fn as_final(self) -> Self {
        match self {
            Self::PENDING | Self(-1) => Self::DRIVER_INTERNAL_ERROR,
            status => status,
        }
    }
}

impl From<TryReserveError> for Status {
    fn from(_: TryReserveError) -> Self {
        Self::INSUFFICIENT_RESOURCES
    }
}

/// An `HRESULT`, for code ported from UMDF 1's `IWDFIoRequest2::Reuse`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Hresult(pub i32);

impl From<Hresult> for Status {
    /// Undoes `HRESULT_FROM_NT`, and turns `HRESULT_FROM_WIN32` into `NTSTATUS_FROM_WIN32`. Any
    /// other value keeps only whether it is a success.
    fn from(Hresult(value): Hresult) -> Self {
        const FACILITY_NT_BIT: u32 = 0x1000_0000;
        match value as u32 {
            bits if bits & FACILITY_NT_BIT != 0 => Self((bits & !FACILITY_NT_BIT) as NTSTATUS),
            bits @ 0x8007_0000..=0x8007_FFFF => Self((bits | 0x4000_0000) as NTSTATUS),
            _ if value >= 0 => Self::SUCCESS,
            _ => Self::UNSUCCESSFUL,
        }
    }
}
