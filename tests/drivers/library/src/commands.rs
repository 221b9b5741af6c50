//! What the driver and its tests agree on. The tests include this file.

/// A control code, whose input is one 32-bit argument.
///
/// The driver has one request of its own. Each command from `Create` to `ReuseWithNoIrp` acts on
/// that, and then sends it as a read of [`READ_LENGTH`] bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Returns the entries since the last time. It is taken with any transfer method.
    Journal,
    /// Takes a request from the pool, fills its input with the argument's low byte, and sends it.
    SendFromPool,
    /// The same, on behalf of the command's file.
    SendFromPoolWithFile,
    Delete,
    Create,
    CreateFromIrp,
    CreateFromDriverIrp,
    /// The argument is the status.
    Reuse,
    /// The argument is the `HRESULT`.
    ReuseWithHresult,
    ReuseWithWrongSize,
    ReuseWithUnknownFlag,
    /// The argument is the status. The IRP is the last one that came back, or else a new one.
    ReuseWithNewIrp,
    ReuseWithNoIrp,
}

impl Command {
    pub const fn code(self) -> u32 {
        0x8000 << 16 | (self as u32) << 2
    }
}

pub const READ_LENGTH: u32 = 8;

/// A write that starts with this byte is offered a new IRP. Any other is reused and sent down,
/// again and again while the device is busy.
pub const OFFER_A_NEW_IRP: u8 = b'!';

/// `REG_DWORD` values, zero if absent.
pub mod setting {
    /// 1 sends the driver's own requests to [`REMOTE_NAME`](super::REMOTE_NAME).
    pub const REMOTE: &str = "Remote";
    /// 1 runs a stream, whose inputs are filled with 1, 2, 3 and so on.
    pub const STREAM: &str = "Stream";
    /// What the pool and the stream do, as a [`Kind`](super::Kind).
    pub const KIND: &str = "Kind";
    pub const CODE: &str = "Code";
    pub const INPUT: &str = "Input";
    pub const OUTPUT: &str = "Output";
    pub const TIMEOUT_MS: &str = "TimeoutMs";
    /// A read from above is lent to a request from the pool. 1 drops that once it is done.
    pub const DROP_BORROWER: &str = "DropBorrower";
}

pub const REMOTE_NAME: &str = r"\Device\Remote";

/// Of the pool, and of the stream.
pub const DEPTH: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Control,
    InternalControl,
}

/// The first byte of a journal entry. There follow the status (4 bytes), the count transferred
/// (1 byte), the length of the output (1 byte), and the output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    Ended,
    /// A reuse gave back the driver's IRP.
    IrpReturned,
    InvalidParameter,
    InvalidState,
    Cancelled,
    OtherRefusal,
}

pub const JOURNAL_SIZE: usize = 8192;
