//! A port's settings, in the layouts of `ntddser.h`, and the checks that a port makes on them.

use kmdf::{Result, Status};

/// The fastest that USB serial adapters go.
pub const MAX_BAUD: u32 = 12_000_000;

/// Splits a structure into its little-endian `ULONG`s.
pub fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    let mut words = [0; N];
    for (word, bytes) in words.iter_mut().zip(bytes.as_chunks().0) {
        *word = u32::from_le_bytes(*bytes);
    }
    words
}

pub const fn require(is_valid: bool) -> Result<()> {
    if is_valid {
        Ok(())
    } else {
        Err(Status::INVALID_PARAMETER)
    }
}

/// `SERIAL_LINE_CONTROL`
#[derive(Clone, Copy)]
pub struct LineControl {
    stop_bits: u8,
    parity: u8,
    word_length: u8,
}

impl LineControl {
    const ONE_STOP_BIT: u8 = 0;
    const ONE_AND_A_HALF_STOP_BITS: u8 = 1;
    const TWO_STOP_BITS: u8 = 2;
    const NO_PARITY: u8 = 0;
    const SPACE_PARITY: u8 = 4;

    pub const EIGHT_N_ONE: Self = Self {
        stop_bits: Self::ONE_STOP_BIT,
        parity: Self::NO_PARITY,
        word_length: 8,
    };

    pub fn parse([stop_bits, parity, word_length]: [u8; 3]) -> Result<Self> {
        require((5..=8).contains(&word_length) && parity <= Self::SPACE_PARITY)?;
        require(match stop_bits {
            Self::ONE_STOP_BIT => true,
            Self::ONE_AND_A_HALF_STOP_BITS => word_length == 5,
            Self::TWO_STOP_BITS => word_length != 5,
            _ => false,
        })?;
        Ok(Self {
            stop_bits,
            parity,
            word_length,
        })
    }

    pub const fn to_bytes(self) -> [u8; 3] {
        [self.stop_bits, self.parity, self.word_length]
    }

    /// The bits of a byte that cross the wire.
    pub const fn data_mask(self) -> u8 {
        0xFF >> (8 - self.word_length)
    }

    /// How long a character is on the wire, in half bits.
    pub fn half_bits(self) -> u64 {
        let before_stop = 1 + self.word_length + u8::from(self.parity != Self::NO_PARITY);
        u64::from(2 * before_stop + 2 + self.stop_bits)
    }
}

/// `SERIAL_CHARS`
#[derive(Clone, Copy)]
pub struct Chars {
    pub eof: u8,
    pub error: u8,
    pub line_break: u8,
    pub event: u8,
    pub xon: u8,
    pub xoff: u8,
}

impl Chars {
    pub const DEFAULT: Self = Self::parse([0, 0, 0, 0, 0x11, 0x13]);

    pub const fn parse([eof, error, line_break, event, xon, xoff]: [u8; 6]) -> Self {
        Self {
            eof,
            error,
            line_break,
            event,
            xon,
            xoff,
        }
    }

    pub const fn to_bytes(self) -> [u8; 6] {
        [
            self.eof,
            self.error,
            self.line_break,
            self.event,
            self.xon,
            self.xoff,
        ]
    }
}

/// Who drives DTR or RTS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Drive {
    /// The program, and the line starts low.
    Low,
    /// The program, and the line starts high.
    High,
    /// The receiver, which lowers the line while it is short of room.
    Handshake,
    /// The transmitter, which raises the line while it sends. For RTS only.
    Toggle,
}

impl Drive {
    const fn from_bits(bits: u32) -> Self {
        match bits & 3 {
            0 => Self::Low,
            1 => Self::High,
            2 => Self::Handshake,
            _ => Self::Toggle,
        }
    }
}

/// A flag of `ControlHandShake`.
#[derive(Clone, Copy)]
pub enum Handshake {
    Cts = 0x08,
    Dsr = 0x10,
    Dcd = 0x20,
    DsrSensitivity = 0x40,
}

/// A flag of `FlowReplace`.
#[derive(Clone, Copy)]
pub enum Flow {
    AutoTransmit = 0x01,
    AutoReceive = 0x02,
    ErrorChar = 0x04,
    NullStripping = 0x08,
    BreakChar = 0x10,
}

/// `SERIAL_HANDFLOW`
#[derive(Clone, Copy)]
pub struct HandFlow {
    handshake: u32,
    flow: u32,
    /// The sender may go on once the ring holds no more than this.
    pub xon_limit: usize,
    /// The sender must stop once the ring has no more room than this.
    pub xoff_limit: usize,
}

impl HandFlow {
    const HANDSHAKE_INVALID: u32 = 0x7FFF_FF84;
    const FLOW_INVALID: u32 = 0x7FFF_FF20;
    const ERROR_ABORT: u32 = 1 << 31;
    const XOFF_CONTINUE: u32 = 1 << 31;

    /// DTR and RTS high, and no flow control.
    pub const DEFAULT: Self = Self {
        handshake: 0x01,
        flow: 0x40,
        xon_limit: 0,
        xoff_limit: 0,
    };

    pub fn parse(bytes: [u8; 16], ring_size: usize) -> Result<Self> {
        let [handshake, flow, xon_limit, xoff_limit] = words(&bytes);
        let (xon_limit, xoff_limit) = (xon_limit as usize, xoff_limit as usize);
        require(handshake & Self::HANDSHAKE_INVALID == 0 && flow & Self::FLOW_INVALID == 0)?;
        require(Drive::from_bits(handshake) != Drive::Toggle)?;
        require(xon_limit <= ring_size && xoff_limit <= ring_size)?;
        Ok(Self {
            handshake,
            flow,
            xon_limit,
            xoff_limit,
        })
    }

    pub const fn to_words(self) -> [u32; 4] {
        [
            self.handshake,
            self.flow,
            self.xon_limit as u32,
            self.xoff_limit as u32,
        ]
    }

    /// Sets the limits that a port chooses for a new ring.
    pub const fn fit(&mut self, ring_size: usize) {
        (self.xon_limit, self.xoff_limit) = (ring_size / 2, ring_size / 8);
    }

    pub const fn dtr(self) -> Drive {
        Drive::from_bits(self.handshake)
    }

    pub const fn rts(self) -> Drive {
        Drive::from_bits(self.flow >> 6)
    }

    pub const fn heeds(self, flag: Handshake) -> bool {
        self.handshake & flag as u32 != 0
    }

    pub const fn has(self, flag: Flow) -> bool {
        self.flow & flag as u32 != 0
    }

    pub const fn aborts_on_error(self) -> bool {
        self.handshake & Self::ERROR_ABORT != 0
    }

    pub const fn continues_after_xoff(self) -> bool {
        self.flow & Self::XOFF_CONTINUE != 0
    }
}
