//! A logger on a COM port, with no filter in the stack and then with it.
//!
//! It drives the port as programs on serialport-rs do: a read returns what is there, or else waits
//! for the first byte, and the port's queue is left at the size that it starts with.

use std::time::Duration;

use anyhow::{Result, ensure};
use readahead_protocol::testdev::{FIFO, PERSONALITY, RATE};

use super::Options;
use super::client::Client;
use super::results::{Pair, Serial};
use crate::backend::{Backend, Request};
use crate::values::Assignment;

/// Where `serial` is among the words of [`PERSONALITY`].
pub const PERSONALITY_NUMBER: u32 = 1;

/// A start bit, eight of data and a stop bit.
const BITS_A_BYTE: u32 = 10;

/// A port with the queue of Microsoft's serial driver, whose far end sends without a pause at
/// 3 Mbaud, and with no flow control.
const BUSY_PORT: [Assignment; 3] = [
    (PERSONALITY.setting, PERSONALITY_NUMBER),
    (RATE.setting, 3_000_000 / BITS_A_BYTE),
    (FIFO.setting, 4 << 10),
];

const WINDOWS_CLOCK_TICK: Duration = Duration::from_micros(15_625);
const READ_LENGTH: usize = 4096;

const IOCTL_SERIAL_SET_BAUD_RATE: u32 = 0x001B_0004;
const IOCTL_SERIAL_SET_QUEUE_SIZE: u32 = 0x001B_0008;
const IOCTL_SERIAL_SET_TIMEOUTS: u32 = 0x001B_001C;
const FIRST_BYTE_WITHIN_A_SECOND: [u32; 5] = [u32::MAX, u32::MAX, 1000, 0, 0];

pub fn measure<B: Backend>(backend: &B, options: &Options) -> Result<Serial> {
    let port = options.configure(backend, &BUSY_PORT)?;
    let baud = port.behaviour(RATE.setting).saturating_mul(BITS_A_BYTE);
    ensure!(
        port.behaviour(PERSONALITY.setting) == PERSONALITY_NUMBER && baud != 0,
        "--only serial needs a port that sends: personality=serial, and a rate above 0"
    );
    let log = |label| {
        Client::run(backend, label, Request::Read(READ_LENGTH), |client| {
            if let Some(size) = options.setup_comm {
                client.set("SetupComm", IOCTL_SERIAL_SET_QUEUE_SIZE, &[size, 0])?;
            }
            client.set("SetCommState", IOCTL_SERIAL_SET_BAUD_RATE, &[baud])?;
            let timeouts = &FIRST_BYTE_WITHIN_A_SECOND;
            client.set("SetCommTimeouts", IOCTL_SERIAL_SET_TIMEOUTS, timeouts)?;
            client.loss(options.reading(), options.stall())
        })
    };
    backend.set_clock_tick(WINDOWS_CLOCK_TICK);
    backend.leave_filter_out(true)?;
    let without_pool = log("without the filter");
    backend.leave_filter_out(false)?;
    Ok(Serial {
        stall_ms: options.stall_ms,
        baud,
        queue: (port.behaviour(FIFO.setting)).max(options.setup_comm.unwrap_or(0)),
        bytes_lost: Pair {
            without_pool: without_pool?,
            with_pool: log("with the filter")?,
        },
    })
}
