//! The control codes and structures of `ntddser.h` that have to do with reading.

/// An `NTSTATUS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub i32);

impl Status {
    /// `STATUS_SUCCESS`
    pub const SUCCESS: Self = Self(0);
    /// `STATUS_TIMEOUT`, which counts as a success.
    pub const TIMEOUT: Self = Self(0x102);
    /// `STATUS_INVALID_PARAMETER`
    pub const INVALID_PARAMETER: Self = Self(0xC000_000D_u32 as i32);
    /// `STATUS_BUFFER_TOO_SMALL`
    pub const BUFFER_TOO_SMALL: Self = Self(0xC000_0023_u32 as i32);
    /// `STATUS_CANCELLED`
    pub const CANCELLED: Self = Self(0xC000_0120_u32 as i32);

    /// `NT_SUCCESS`
    pub const fn is_success(self) -> bool {
        self.0 >= 0
    }

    /// Whether it is one of the ways in which a driver says that it does not know a control code.
    pub(crate) const fn is_unknown_code(self) -> bool {
        const NOT_IMPLEMENTED: u32 = 0xC000_0002;
        const INVALID_PARAMETER: u32 = 0xC000_000D;
        const INVALID_DEVICE_REQUEST: u32 = 0xC000_0010;
        const NOT_SUPPORTED: u32 = 0xC000_00BB;
        matches!(
            self.0 as u32,
            NOT_IMPLEMENTED | INVALID_PARAMETER | INVALID_DEVICE_REQUEST | NOT_SUPPORTED
        )
    }
}

pub(crate) const EV_RXCHAR: u32 = 0x1;
pub(crate) const EV_RXFLAG: u32 = 0x2;
pub(crate) const PURGE_RXABORT: u32 = 0x2;
pub(crate) const PURGE_RXCLEAR: u32 = 0x8;
/// In the first word of a `SERIAL_HANDFLOW`.
pub(crate) const ERROR_ABORT: u32 = 0x8000_0000;
/// The word of a `SERIAL_STATUS` that is `Errors`.
pub(crate) const ERRORS_WORD: usize = 0;
/// The word of a `SERIAL_STATUS` that is `AmountInInQueue`.
pub(crate) const IN_QUEUE_WORD: usize = 2;
/// The byte of a `SERIAL_CHARS` that is `EventChar`.
pub(crate) const EVENT_CHAR_BYTE: usize = 3;

/// An `IOCTL_SERIAL_` code, by its function number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "they have the names of the codes")]
pub enum Code {
    SetQueueSize = 2,
    SetTimeouts = 7,
    GetTimeouts = 8,
    GetWaitMask = 16,
    SetWaitMask = 17,
    WaitOnMask = 18,
    Purge = 19,
    GetChars = 22,
    SetChars = 23,
    GetHandflow = 24,
    SetHandflow = 25,
    GetCommStatus = 27,
}

impl Code {
    /// The whole control code.
    pub const fn number(self) -> u32 {
        const FILE_DEVICE_SERIAL_PORT: u32 = 0x1B;
        FILE_DEVICE_SERIAL_PORT << 16 | (self as u32) << 2
    }

    /// The code with this number, if a client's request with it must go through the contract.
    pub fn intercepted(number: u32) -> Option<Self> {
        let code = match number >> 2 & 0xFFF {
            2 => Self::SetQueueSize,
            7 => Self::SetTimeouts,
            8 => Self::GetTimeouts,
            16 => Self::GetWaitMask,
            17 => Self::SetWaitMask,
            18 => Self::WaitOnMask,
            19 => Self::Purge,
            23 => Self::SetChars,
            25 => Self::SetHandflow,
            27 => Self::GetCommStatus,
            _ => return None,
        };
        (code.number() == number).then_some(code)
    }

    /// The size of its input.
    pub const fn input_length(self) -> usize {
        match self {
            Self::SetWaitMask | Self::Purge => 4,
            Self::SetChars => 6,
            Self::SetQueueSize => 8,
            Self::SetHandflow => 16,
            Self::SetTimeouts => 20,
            _ => 0,
        }
    }

    /// The size of its output.
    pub const fn output_length(self) -> usize {
        match self {
            Self::GetWaitMask | Self::WaitOnMask => 4,
            Self::GetChars => 6,
            Self::GetHandflow => 16,
            Self::GetTimeouts | Self::GetCommStatus => 20,
            _ => 0,
        }
    }
}

/// The input or the output of a control request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Message {
    bytes: [u8; Self::LONGEST],
    length: u8,
}

impl Message {
    /// The size of the largest structure of any [`Code`].
    pub const LONGEST: usize = 20;

    /// As much of `bytes` as fits.
    pub fn new(bytes: &[u8]) -> Self {
        let mut message = Self::default();
        for (place, byte) in message.bytes.iter_mut().zip(bytes) {
            *place = *byte;
            message.length += 1;
        }
        message
    }

    /// One 32-bit word.
    pub fn of_word(word: u32) -> Self {
        Self::new(&word.to_le_bytes())
    }

    /// Its bytes.
    pub fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.length.into()).unwrap_or_default()
    }

    /// The 32-bit word at `index`, or zero if it is not all there.
    pub fn word(&self, index: usize) -> u32 {
        let word = self.bytes().as_chunks().0.get(index);
        word.copied().map_or(0, u32::from_le_bytes)
    }

    /// Replaces a word. The length stays as it is.
    pub fn set_word(&mut self, index: usize, word: u32) {
        if let Some(place) = self.bytes.as_chunks_mut().0.get_mut(index) {
            *place = word.to_le_bytes();
        }
    }
}

/// A control request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Call {
    /// What it asks for.
    pub code: Code,
    /// Its input, of [`Code::input_length`] bytes.
    pub input: Message,
}

impl Call {
    /// A call with no input.
    pub(crate) fn query(code: Code) -> Self {
        let input = Message::default();
        Self { code, input }
    }

    /// A client's call, unless a buffer is too short. `output_room` is the length of its output.
    pub fn new(code: Code, input: &[u8], output_room: usize) -> Option<Self> {
        let input = Message::new(input.get(..code.input_length())?);
        (output_room >= code.output_length()).then_some(Self { code, input })
    }
}

/// How a control request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    /// Its status.
    pub status: Status,
    /// Its output.
    pub output: Message,
}

impl From<Status> for Answer {
    fn from(status: Status) -> Self {
        let output = Message::default();
        Self { status, output }
    }
}
