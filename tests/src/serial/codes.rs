//! The control codes and flags of `ntddser.h`, written out apart from the filter's own.
#![allow(missing_docs, reason = "each is named after its constant in ntddser.h")]

pub const FILE_DEVICE_SERIAL_PORT: u32 = 0x1B;

const fn code(function: u32) -> u32 {
    FILE_DEVICE_SERIAL_PORT << 16 | function << 2
}

pub const SET_QUEUE_SIZE: u32 = code(2);
pub const SET_TIMEOUTS: u32 = code(7);
pub const GET_TIMEOUTS: u32 = code(8);
pub const GET_WAIT_MASK: u32 = code(16);
pub const SET_WAIT_MASK: u32 = code(17);
pub const WAIT_ON_MASK: u32 = code(18);
pub const PURGE: u32 = code(19);
pub const GET_CHARS: u32 = code(22);
pub const SET_CHARS: u32 = code(23);
pub const GET_HANDFLOW: u32 = code(24);
pub const SET_HANDFLOW: u32 = code(25);
pub const GET_COMMSTATUS: u32 = code(27);
pub const GET_PROPERTIES: u32 = code(29);

/// Each code that the port knows: its name, and the input and output bytes that it needs.
pub const CONTROLS: [(u32, &str, usize, usize); 13] = [
    (SET_QUEUE_SIZE, "SET_QUEUE_SIZE", 8, 0),
    (SET_TIMEOUTS, "SET_TIMEOUTS", 20, 0),
    (GET_TIMEOUTS, "GET_TIMEOUTS", 0, 20),
    (GET_WAIT_MASK, "GET_WAIT_MASK", 0, 4),
    (SET_WAIT_MASK, "SET_WAIT_MASK", 4, 0),
    (WAIT_ON_MASK, "WAIT_ON_MASK", 0, 4),
    (PURGE, "PURGE", 4, 0),
    (GET_CHARS, "GET_CHARS", 0, 6),
    (SET_CHARS, "SET_CHARS", 6, 0),
    (GET_HANDFLOW, "GET_HANDFLOW", 0, 16),
    (SET_HANDFLOW, "SET_HANDFLOW", 16, 0),
    (GET_COMMSTATUS, "GET_COMMSTATUS", 0, 20),
    (GET_PROPERTIES, "GET_PROPERTIES", 0, 64),
];

/// `MAXULONG`
pub const MAX: u32 = u32::MAX;

pub const EV_RXCHAR: u32 = 0x1;
pub const EV_RXFLAG: u32 = 0x2;
pub const EV_TXEMPTY: u32 = 0x4;
pub const EV_CTS: u32 = 0x8;
pub const EV_ERR: u32 = 0x80;
pub const EV_ALL: u32 = 0x1FFF;

pub const TXABORT: u32 = 0x1;
pub const RXABORT: u32 = 0x2;
pub const TXCLEAR: u32 = 0x4;
pub const RXCLEAR: u32 = 0x8;
pub const PURGE_ALL: u32 = TXABORT | RXABORT | TXCLEAR | RXCLEAR;

pub const DTR_CONTROL: u32 = 0x1;
pub const DTR_MASK: u32 = 0x3;
pub const ERROR_ABORT: u32 = 0x8000_0000;
pub const CONTROL_INVALID: u32 = 0x7FFF_FF84;
pub const RTS_CONTROL: u32 = 0x40;
pub const RTS_HANDSHAKE: u32 = 0x80;
pub const RTS_MASK: u32 = 0xC0;
pub const FLOW_INVALID: u32 = 0x7FFF_FF20;

pub const ERROR_FRAMING: u32 = 0x2;
pub const ERROR_QUEUEOVERRUN: u32 = 0x8;

/// Where `EventChar` is in `SERIAL_CHARS`.
pub const EVENT_CHAR: usize = 3;

/// A `SERIAL_CHARS` with this event character, and the usual XON and XOFF.
pub fn chars(event: u8) -> [u8; 6] {
    [0, 0, 0, event, 0x11, 0x13]
}

/// A structure of `ULONG`s.
pub fn to_bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// One `ULONG` of a structure.
#[track_caller]
pub fn word(bytes: &[u8], index: usize) -> u32 {
    u32::from_le_bytes(bytes.as_chunks().0[index])
}
