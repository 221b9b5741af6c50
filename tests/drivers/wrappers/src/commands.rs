//! What the driver and its tests agree on. The tests include this file.
//!
//! The driver reports with `DbgPrint`, which still works while its device is being removed.

macro_rules! commands {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A control code, whose input is one 32-bit argument. Any other code passes down.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Command { $($(#[$doc])* $name,)* }

        impl Command {
            /// The command that has this code, with any transfer method.
            pub fn from_code(code: u32) -> Option<Self> {
                [$(Self::$name),*].into_iter().find(|each| each.code() == code & !3)
            }
        }
    };
}

commands! {
    /// The router completes it, with the argument as its status.
    CompleteOnArrival,
    /// The router pins its file, passes it down, and then reports.
    PinAndPass,
    /// The router queues it among the reads.
    WaitAmongReads,
    /// Looks the pinned file up, and drops it.
    LookUpPinned,
    /// Reports the file that the request has.
    ShowFile,
    /// Keeps the request's file, with the argument as its tag.
    KeepFile,
    /// Reports the kept file, tries to send a read on it, and drops it.
    UseKeptFile,
    /// Appends the argument's low byte to the oldest read, which ends when it is full, or with
    /// `STATUS_BUFFER_OVERFLOW` if it cannot be parked.
    Feed,
    /// Parks the next read in the slot, without taking what is there.
    ParkAnother,
    /// Reports how many reads wait, and whether one is parked.
    Count,
    /// Takes the oldest read and pushes it back.
    PopAndPush,
    /// Requeues the command itself, which came from a parallel queue.
    Requeue,
    /// Sends the write that came back busy down again.
    Resend,
    /// Passes that write down.
    PassDown,
    /// Starts the timer. The argument is in microseconds, and its largest value stands for the longest.
    StartTimer,
    StopTimer,
    NestWith,
    NestTryWith,
    /// Sends a read from the home and waits, for at most the argument in milliseconds if not zero.
    SendAndWait,
    /// Takes every request from the home, drops them in different states, and reports the count.
    DropRequests,
    /// Formats a request from the home for more than its memory, and leaves with `?`.
    FormatTooLong,
}

impl Command {
    pub const fn code(self) -> u32 {
        0x8000 << 16 | (self as u32) << 2
    }
}

/// What is done with a write, by its first byte. Any other is sent down, and kept if it is busy.
pub mod write {
    pub const CLAIM_TOO_MUCH: u8 = b'>';
    pub const COMPLETE_AS_PENDING: u8 = b'?';
    /// It is armed, abandoned, and then sent synchronously.
    pub const ARM_THEN_WAIT: u8 = b'!';
}

/// `REG_DWORD` values, zero if absent. A `PortName` string makes the device a COM port.
pub mod setting {
    /// 1 makes the driver an exclusive function driver, and not a filter.
    pub const FUNCTION: &str = "Function";
    /// A [`Step`](super::Step) that fails.
    pub const FAIL: &str = "Fail";
    /// How many reads device add sends.
    pub const SEND_AT_ADD: &str = "SendAtAdd";
    /// What the control device answers for this device.
    pub const NUMBER: &str = "Number";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Add = 1,
    PrepareHardware,
    D0Entry,
    Start,
    Open,
    /// The open fails with `Err(Status::PENDING)`.
    OpenAsPending,
}

/// How many requests the home has, and how long a read of theirs is.
pub const DEPTH: usize = 4;
pub const READ_LENGTH: u32 = 8;

/// The control device takes an instance ID with any code, and returns that device's number. With
/// no input it returns a number that is odd.
pub const CONTROL_NAME: &str = r"\Device\Wrappers";
pub const CONTROL_LINK: &str = r"\DosDevices\Wrappers";
