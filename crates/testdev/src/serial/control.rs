//! The `IOCTL_SERIAL_...` codes.

use core::mem::take;

use kmdf::{Result, Status};

use super::port::{Port, Statistics, event};
use super::settings::{Chars, HandFlow, LineControl, MAX_BAUD, require, words};
use super::timeouts::Timeouts;
use crate::Micros;

const fn code(function: u32) -> u32 {
    0x1B << 16 | function << 2
}

const SET_BAUD_RATE: u32 = code(1);
const SET_QUEUE_SIZE: u32 = code(2);
const SET_LINE_CONTROL: u32 = code(3);
const SET_BREAK_ON: u32 = code(4);
const SET_BREAK_OFF: u32 = code(5);
const IMMEDIATE_CHAR: u32 = code(6);
const SET_TIMEOUTS: u32 = code(7);
const GET_TIMEOUTS: u32 = code(8);
const SET_DTR: u32 = code(9);
const CLR_DTR: u32 = code(10);
const RESET_DEVICE: u32 = code(11);
const SET_RTS: u32 = code(12);
const CLR_RTS: u32 = code(13);
const SET_XOFF: u32 = code(14);
const SET_XON: u32 = code(15);
const GET_WAIT_MASK: u32 = code(16);
const SET_WAIT_MASK: u32 = code(17);
const WAIT_ON_MASK: u32 = code(18);
const PURGE: u32 = code(19);
const GET_BAUD_RATE: u32 = code(20);
const GET_LINE_CONTROL: u32 = code(21);
const GET_CHARS: u32 = code(22);
const SET_CHARS: u32 = code(23);
const GET_HANDFLOW: u32 = code(24);
const SET_HANDFLOW: u32 = code(25);
const GET_MODEMSTATUS: u32 = code(26);
const GET_COMMSTATUS: u32 = code(27);
const XOFF_COUNTER: u32 = code(28);
const GET_PROPERTIES: u32 = code(29);
const GET_DTRRTS: u32 = code(30);
const LSRMST_INSERT: u32 = code(31);
const CONFIG_SIZE: u32 = code(32);
const GET_STATS: u32 = code(35);
const CLEAR_STATS: u32 = code(36);
const GET_MODEM_CONTROL: u32 = code(37);
const SET_MODEM_CONTROL: u32 = code(38);
const SET_FIFO_CONTROL: u32 = code(39);

const PURGE_TXABORT: u32 = 0x1;
const PURGE_RXABORT: u32 = 0x2;
const PURGE_RXCLEAR: u32 = 0x8;
/// With `TXCLEAR`, which has nothing to clear: a write's bytes stay in the write until they are sent.
const PURGE_ALL: u32 = 0xF;

/// What a port reports until a program sets a rate.
const NOMINAL_BAUD: u32 = 115_200;

/// A control request, as far as the port needs it.
pub trait Call {
    fn code(&self) -> u32;
    /// The start of the input, or [`Status::BUFFER_TOO_SMALL`].
    fn input<const N: usize>(&self) -> Result<[u8; N]>;
    fn output_room(&self) -> usize;
}

/// What is left to do for a request that the port has accepted.
pub enum Action {
    Succeed,
    Return(Output),
    Wait,
    Resize,
    Purge {
        writes: bool,
        reads: bool,
        ring: bool,
    },
}

pub struct Output {
    bytes: [u8; 64],
    length: usize,
}

impl Output {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

fn return_bytes(call: &impl Call, bytes: impl IntoIterator<Item = u8>) -> Result<Action> {
    let mut output = Output {
        bytes: [0; 64],
        length: 0,
    };
    for (place, byte) in output.bytes.iter_mut().zip(bytes) {
        *place = byte;
        output.length += 1;
    }
    require_room(call, output.length)?;
    Ok(Action::Return(output))
}

fn return_words(call: &impl Call, words: &[u32]) -> Result<Action> {
    return_bytes(call, words.iter().flat_map(|word| word.to_le_bytes()))
}

fn require_room(call: &impl Call, length: usize) -> Result<()> {
    (call.output_room() >= length)
        .then_some(())
        .ok_or(Status::BUFFER_TOO_SMALL)
}

fn input_word(call: &impl Call) -> Result<u32> {
    call.input().map(u32::from_le_bytes)
}

/// The `InSize` of a `SERIAL_QUEUE_SIZE`.
pub fn requested_ring_size(call: &impl Call) -> Result<usize> {
    let [size] = words(&call.input::<8>()?);
    Ok(size as usize)
}

impl Port {
    /// A request that is refused changes nothing. `unsent` is what the writes have yet to send.
    pub fn control(&mut self, call: &impl Call, unsent: u64, now: Micros) -> Result<Action> {
        match call.code() {
            GET_COMMSTATUS => self.comm_status(call, unsent),
            _ if self.refuses_requests() => Err(Status::CANCELLED),
            GET_BAUD_RATE => return_words(call, &[self.baud.unwrap_or(NOMINAL_BAUD)]),
            GET_LINE_CONTROL => return_bytes(call, self.line_control.to_bytes()),
            GET_TIMEOUTS => return_words(call, &self.timeouts.to_words()),
            GET_CHARS => return_bytes(call, self.chars.to_bytes()),
            GET_HANDFLOW => return_words(call, &self.handflow.to_words()),
            GET_WAIT_MASK => return_words(call, &[self.events.mask]),
            GET_MODEMSTATUS => return_words(call, &[self.modem_status()]),
            GET_DTRRTS | GET_MODEM_CONTROL => return_words(call, &[self.modem_control()]),
            GET_PROPERTIES => return_words(call, &self.properties()),
            CONFIG_SIZE => return_words(call, &[0]),
            GET_STATS => {
                let Statistics {
                    received,
                    transmitted,
                    buffer_overruns,
                } = self.statistics;
                return_words(call, &[received, transmitted, 0, 0, buffer_overruns, 0])
            }
            WAIT_ON_MASK => {
                require_room(call, size_of::<u32>())?;
                require(self.events.mask != 0).map(|()| Action::Wait)
            }
            SET_QUEUE_SIZE => {
                let grows = requested_ring_size(call)? > self.receiver.ring_size();
                Ok(if grows {
                    Action::Resize
                } else {
                    Action::Succeed
                })
            }
            PURGE => {
                let mask = input_word(call)?;
                require(mask != 0 && mask & !PURGE_ALL == 0)?;
                Ok(Action::Purge {
                    writes: mask & PURGE_TXABORT != 0,
                    reads: mask & PURGE_RXABORT != 0,
                    ring: mask & PURGE_RXCLEAR != 0,
                })
            }
            _ => self.set(call, now).map(|()| Action::Succeed),
        }
    }

    fn set(&mut self, call: &impl Call, now: Micros) -> Result<()> {
        match call.code() {
            SET_BAUD_RATE => {
                let baud = input_word(call)?;
                require((1..=MAX_BAUD).contains(&baud))?;
                self.baud = Some(baud);
            }
            SET_LINE_CONTROL => self.line_control = LineControl::parse(call.input()?)?,
            SET_TIMEOUTS => self.timeouts = Timeouts::parse(call.input()?)?,
            SET_CHARS => self.chars = Chars::parse(call.input()?),
            SET_HANDFLOW => {
                self.set_handflow(HandFlow::parse(call.input()?, self.receiver.ring_size())?);
            }
            SET_WAIT_MASK => {
                let mask = input_word(call)?;
                require(mask & !event::ALL == 0)?;
                self.events.set_mask(mask);
            }
            code @ (SET_DTR | CLR_DTR) => self.set_dtr(code == SET_DTR)?,
            code @ (SET_RTS | CLR_RTS) => self.set_rts(code == SET_RTS)?,
            SET_MODEM_CONTROL => {
                let register = input_word(call)?;
                self.drive_lines(register & 1 != 0, register & 2 != 0);
            }
            code @ (SET_XOFF | SET_XON) => self.lines.awaits_xon = code == SET_XOFF,
            code @ (SET_BREAK_ON | SET_BREAK_OFF) => self.set_break(code == SET_BREAK_ON, now),
            IMMEDIATE_CHAR => {
                let [character] = call.input()?;
                require(self.immediate.is_none())?;
                self.immediate = Some(character);
            }
            CLEAR_STATS => self.statistics = Statistics::default(),
            SET_FIFO_CONTROL => _ = input_word(call)?,
            RESET_DEVICE => {}
            LSRMST_INSERT if call.input()? == [0] => {}
            LSRMST_INSERT | XOFF_COUNTER => return Err(Status::NOT_SUPPORTED),
            _ => return Err(Status::INVALID_PARAMETER),
        }
        Ok(())
    }

    /// `SERIAL_STATUS`. Its last word holds `EofReceived` and `WaitForImmediate`.
    fn comm_status(&mut self, call: &impl Call, unsent: u64) -> Result<Action> {
        require_room(call, size_of::<[u32; 5]>())?;
        let immediate = u32::from(self.immediate.is_some());
        let status = [
            take(&mut self.errors),
            self.hold_reasons(),
            self.receiver.in_ring() as u32,
            (unsent as u32).wrapping_add(immediate),
            immediate << 8,
        ];
        return_words(call, &status)
    }

    /// `SERIAL_COMMPROP`
    fn properties(&self) -> [u32; 16] {
        const BAUD_USER: u32 = 0x1000_0000;
        [
            64 | 2 << 16,                     // PacketLength, PacketVersion
            1,                                // ServiceMask: a serial device
            0,                                // Reserved1
            0,                                // MaxTxQueue: no limit
            0,                                // MaxRxQueue: no limit
            BAUD_USER,                        // MaxBaud
            1,                                // ProvSubType: RS-232
            0xFF,                             // ProvCapabilities: all flow control and time-outs
            0x7F,                             // SettableParams: all
            BAUD_USER | 0x7_FFFF,             // SettableBaud: every named rate, and any other
            0xF | 0x1F07 << 16,               // SettableData, SettableStopParity: all
            0,                                // CurrentTxQueue
            self.receiver.ring_size() as u32, // CurrentRxQueue
            0,                                // ProvSpec1
            0,                                // ProvSpec2
            0,                                // ProvChar
        ]
    }
}
