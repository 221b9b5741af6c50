//! An open port, with Win32's calls and the ways in which libraries string them together.

use std::fmt::Debug;

use kmdf_sim::{File, Io, Request, Status};

use super::codes::*;
use super::{Bench, Got, Port, Quirks, Seen};
use crate::rig::{Value, ms, pattern};

/// `scenario` on a port like the sample's, without the filter and with it as installed.
pub fn serial<'a, T: Debug>(scenario: impl Fn(&Com<'_>) -> T + 'a) -> Seen<'a, T> {
    serial_on(Quirks::default(), &[], scenario)
}

/// [`serial`], with another port or other settings.
pub fn serial_on<'a, T: Debug>(
    quirks: Quirks,
    settings: &'a [Value],
    scenario: impl Fn(&Com<'_>) -> T + 'a,
) -> Seen<'a, T> {
    let port = move |sim| Port::new(sim, quirks);
    Seen::of(settings, port, move |bench, port| {
        let file = bench.open();
        scenario(&Com { bench, port, file })
    })
}

/// What became of a stream.
#[derive(Debug)]
pub struct Tally {
    /// Bytes that the client got.
    pub read: usize,
    /// Bytes that the port had no room for.
    pub overrun: usize,
    /// The client got exactly what was sent.
    pub intact: bool,
}

/// An open port.
pub struct Com<'a> {
    /// Its stack.
    pub bench: &'a Bench,
    /// The port, and the far end.
    pub port: Port,
    /// The handle.
    pub file: File,
}

impl Com<'_> {
    /// `DeviceIoControl`, with an input of `ULONG`s.
    pub fn control(&self, code: u32, input: &[u32], output: usize) -> Got {
        self.call(Request::ioctl(code, &to_bytes(input), output))
    }

    /// Issues `request`, and waits for it.
    pub fn call(&self, request: Request) -> Got {
        self.bench.call(self.file, request)
    }

    /// Waits for an overlapped call, and counts its time from now.
    pub fn finish(&self, io: &Io) -> Got {
        self.bench.finish(io, self.bench.now())
    }

    /// `SetCommTimeouts`, with none for writes.
    pub fn set_timeouts(&self, interval: u32, multiplier: u32, constant: u32) -> Got {
        self.control(SET_TIMEOUTS, &[interval, multiplier, constant, 0, 0], 0)
    }

    /// `SetupComm`
    pub fn setup_comm(&self, size: u32) -> Got {
        self.control(SET_QUEUE_SIZE, &[size, size], 0)
    }

    /// `PurgeComm`
    pub fn purge(&self, mask: u32) -> Got {
        self.control(PURGE, &[mask], 0)
    }

    /// `SetCommMask`
    pub fn set_mask(&self, mask: u32) -> Got {
        self.control(SET_WAIT_MASK, &[mask], 0)
    }

    /// `SetCommState` with this `EvtChar`.
    pub fn set_event_char(&self, byte: u8) -> Got {
        self.call(Request::ioctl(SET_CHARS, &chars(byte), 0))
    }

    /// `SetCommState` with `fAbortOnError`.
    pub fn abort_on_error(&self) -> Got {
        self.control(SET_HANDFLOW, &[ERROR_ABORT, 0, 0, 0], 0)
    }

    /// `ClearCommError`: the errors, and `cbInQue`.
    pub fn clear_error(&self) -> (u32, usize) {
        let status = self.control(GET_COMMSTATUS, &[], 20).bytes;
        (word(&status, 0), word(&status, 2) as usize)
    }

    /// `ClearCommError`'s `cbInQue`.
    pub fn in_queue(&self) -> usize {
        self.clear_error().1
    }

    /// An overlapped `WaitCommEvent`.
    pub fn begin_wait(&self) -> Io {
        self.file.submit(Request::ioctl(WAIT_ON_MASK, &[], 4))
    }

    /// `WaitCommEvent`, for two seconds at most.
    pub fn wait_event(&self) -> bool {
        let wait = self.begin_wait();
        wait.wait_timeout(ms(2000));
        wait.cancel();
        wait.wait().status == Status::SUCCESS
    }

    /// An overlapped `ReadFile`.
    pub fn begin_read(&self, length: usize) -> Io {
        self.file.submit(Request::read(length))
    }

    /// `ReadFile`. None of the libraries calls the driver for no bytes.
    pub fn read(&self, length: usize) -> Got {
        match length {
            0 => Got::default(),
            _ => self.call(Request::read(length)),
        }
    }

    /// `WriteFile`, which must succeed.
    pub fn write(&self, bytes: &[u8]) {
        assert_eq!(self.file.write(bytes).status, Status::SUCCESS);
    }

    /// Repeats `step` up to a newline, or until it brings nothing.
    pub fn line(&self, step: impl Fn() -> Got) -> Got {
        let (began, mut bytes) = (self.bench.now(), vec![]);
        loop {
            let got = step();
            bytes.extend(&got.bytes);
            if got.bytes.is_empty() || bytes.ends_with(b"\n") {
                let took = self.bench.now() - began;
                return Got { bytes, took, ..got };
            }
        }
    }

    /// The far end sends `total` bytes from `delay` on, and the client repeats `step`. Once it has
    /// a tenth of them it does something else for `stall`. It gives up three seconds after the end.
    pub fn stream(
        &self,
        (delay, total, per_ms): (u64, usize, usize),
        mut stall: u64,
        step: impl Fn() -> Got,
    ) -> Tally {
        let (sent, mut bytes) = (pattern(total as u64, total), vec![]);
        self.port.send(delay, &sent, per_ms);
        let end = self.bench.now() + delay + (total / per_ms) as u64 + stall + 3000;
        while bytes.len() < total && self.bench.now() < end {
            bytes.extend(step().bytes);
            if stall != 0 && bytes.len() >= total / 10 {
                self.bench.sleep(std::mem::take(&mut stall));
            }
        }
        Tally {
            read: bytes.len(),
            overrun: self.port.log().lost,
            intact: bytes == sent,
        }
    }

    /// pyserial's `timeout`, in milliseconds.
    pub fn pyserial_timeout(&self, timeout: Option<u32>) {
        match timeout {
            Some(0) => self.set_timeouts(MAX, 0, 0),
            _ => self.set_timeouts(0, 0, timeout.unwrap_or(0)),
        };
        self.set_mask(EV_ERR);
    }

    /// `Serial(port, timeout=...)`
    pub fn pyserial_open(&self, timeout: Option<u32>) {
        self.setup_comm(4096);
        self.pyserial_timeout(timeout);
        self.purge(PURGE_ALL);
    }

    /// `read(size)`, with any `timeout` but zero.
    pub fn pyserial_read(&self, size: usize) -> Got {
        self.in_queue();
        self.read(size)
    }

    /// A command, and `readline()`.
    pub fn pyserial_query(&self) -> Got {
        self.write(b"AT\r");
        self.line(|| self.pyserial_read(1))
    }

    /// .NET's `Open`, with this `ReadTimeout`. `None` is the default, infinite.
    pub fn dotnet_open(&self, timeout: Option<u32>) {
        match timeout {
            Some(0) => self.set_timeouts(MAX, 0, 0),
            _ => self.set_timeouts(MAX, MAX, timeout.unwrap_or(MAX - 1)),
        };
        self.set_mask(EV_RXCHAR | EV_ERR);
        self.setup_comm(4096);
    }

    /// `DataReceived` with `ReadExisting`. The event is raised only if `BytesToRead` is not zero.
    pub fn dotnet_data_received(&self) -> Got {
        self.wait_event();
        self.in_queue();
        self.read(self.in_queue())
    }

    /// One read of node-serialport: a byte with no time-out, then whatever else is there.
    pub fn node_read(&self) -> Got {
        let began = self.bench.now();
        self.set_timeouts(0, 0, 0);
        let mut got = self.read(1);
        if !got.hung() {
            self.set_timeouts(MAX, 0, 0);
            let rest = self.read(65_535);
            got.bytes.extend(rest.bytes);
            (got.status, got.took) = (rest.status, self.bench.now() - began);
        }
        got
    }

    /// `QSerialPort::open`
    pub fn qt_open(&self) {
        self.set_timeouts(MAX, 0, 0);
        self.set_mask(EV_RXCHAR);
    }

    /// QSerialPort waits for an event, and reads until the port says that it is empty.
    pub fn qt_ready_read(&self) -> Got {
        let (began, mut all) = (self.bench.now(), Got::default());
        let mut more = self.wait_event();
        while more {
            let got = self.read(32_768);
            more = !got.hung() && (got.bytes.len() == 32_768 || self.in_queue() > 0);
            all.bytes.extend(got.bytes);
            (all.status, all.took) = (got.status, self.bench.now() - began);
        }
        all
    }
}
