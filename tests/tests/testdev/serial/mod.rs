//! The serial personality. The expected values are those of Microsoft's serial sample.

mod controls;
mod events;
mod lifecycle;
mod name;
mod reads;
mod writes;

use kmdf_sim::{Io, Request, Status};

use crate::{Device, staged};

const M: u32 = u32::MAX;

const SET_BAUD_RATE: u32 = 0x1B_0004;
const SET_QUEUE_SIZE: u32 = 0x1B_0008;
const SET_LINE_CONTROL: u32 = 0x1B_000C;
const SET_BREAK_ON: u32 = 0x1B_0010;
const SET_BREAK_OFF: u32 = 0x1B_0014;
const IMMEDIATE_CHAR: u32 = 0x1B_0018;
const SET_TIMEOUTS: u32 = 0x1B_001C;
const GET_TIMEOUTS: u32 = 0x1B_0020;
const SET_DTR: u32 = 0x1B_0024;
const CLR_DTR: u32 = 0x1B_0028;
const SET_RTS: u32 = 0x1B_0030;
const CLR_RTS: u32 = 0x1B_0034;
const SET_XOFF: u32 = 0x1B_0038;
const SET_XON: u32 = 0x1B_003C;
const GET_WAIT_MASK: u32 = 0x1B_0040;
const SET_WAIT_MASK: u32 = 0x1B_0044;
const WAIT_ON_MASK: u32 = 0x1B_0048;
const PURGE: u32 = 0x1B_004C;
const GET_BAUD_RATE: u32 = 0x1B_0050;
const GET_LINE_CONTROL: u32 = 0x1B_0054;
const GET_CHARS: u32 = 0x1B_0058;
const SET_CHARS: u32 = 0x1B_005C;
const GET_HANDFLOW: u32 = 0x1B_0060;
const SET_HANDFLOW: u32 = 0x1B_0064;
const GET_MODEMSTATUS: u32 = 0x1B_0068;
const GET_COMMSTATUS: u32 = 0x1B_006C;
const GET_PROPERTIES: u32 = 0x1B_0074;
const GET_DTRRTS: u32 = 0x1B_0078;
const GET_STATS: u32 = 0x1B_008C;

const TXABORT: u32 = 1;
const RXABORT: u32 = 2;
const RXCLEAR: u32 = 8;

const DTR_CONTROL: u32 = 0x01;
const CTS_HANDSHAKE: u32 = 0x08;
const ERROR_ABORT: u32 = 1 << 31;
const XON_XOFF: u32 = 0x03;
const RTS_CONTROL: u32 = 0x40;
const RTS_HANDSHAKE: u32 = 0x80;

const QUEUE_OVERRUN: u32 = 8;

/// `SERIAL_STATUS`
#[derive(Debug, Default, PartialEq)]
struct CommStatus {
    errors: u32,
    holds: u32,
    received: u32,
    unsent: u32,
}

fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn port(options: &str, scenario: impl FnOnce(Device)) {
    staged(&format!("personality=serial {options}"), scenario);
}

/// Its result, which it must have by now.
#[track_caller]
fn ended(io: &Io) -> (Status, Vec<u8>) {
    let done = io.result().expect("it has ended");
    (done.status, done.data)
}

impl Device {
    fn try_set(self, code: u32, words: &[u32]) -> Status {
        self.file.ioctl(code, &bytes(words), 0).status
    }

    #[track_caller]
    fn set(self, code: u32, words: &[u32]) {
        assert_eq!(self.try_set(code, words), Status::SUCCESS);
    }

    #[track_caller]
    fn get(self, code: u32) -> Vec<u32> {
        let reply = self.file.ioctl(code, &[], 100);
        assert_eq!(reply.status, Status::SUCCESS);
        (reply.data.as_chunks().0.iter())
            .map(|word| u32::from_le_bytes(*word))
            .collect()
    }

    fn read_timeouts(self, interval: u32, multiplier: u32, constant: u32) {
        self.set(SET_TIMEOUTS, &[interval, multiplier, constant, 0, 0]);
    }

    fn handflow(self, handshake: u32, flow: u32) {
        self.set(SET_HANDFLOW, &[handshake, flow, 2048, 512]);
    }

    fn comm_status(self) -> CommStatus {
        let [errors, holds, received, unsent, _] = self.get(GET_COMMSTATUS)[..] else {
            panic!("SERIAL_STATUS has 20 bytes");
        };
        CommStatus {
            errors,
            holds,
            received,
            unsent,
        }
    }

    fn start_read(self, length: usize) -> Io {
        self.file.submit(Request::read(length))
    }

    fn start_write(self, data: &[u8]) -> Io {
        self.file.submit(Request::write(data))
    }

    fn start_wait(self) -> Io {
        self.file.submit(Request::ioctl(WAIT_ON_MASK, &[], 4))
    }

    /// Waits for `io`, and returns the whole milliseconds that it took.
    fn millis_until(self, io: &Io) -> u128 {
        let start = self.sim.now();
        io.wait();
        (self.sim.now() - start).as_millis()
    }
}
