//! The control codes, other than the one that reads.

use core::sync::atomic::Ordering::Relaxed;

use kmdf::queue::Control;
use kmdf::request::Incoming;
use kmdf::{Result, Status};
use readahead_protocol::control::{
    Header, IOCTL_SERIAL_PURGE, Malformed, SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR,
};
use readahead_protocol::testdev::{Counters, IOCTL_COUNTERS};

use crate::behaviours::Personality;
use crate::device::TestDevice;
use crate::engine::Engine;

/// The receive bits and the two transmit bits. Those have nothing to act on: a loopback has no
/// transmitter.
const SERIAL_PURGE_BITS: u32 = 0xF;

impl<'d> Engine<'d> {
    pub fn control(&mut self, device: &TestDevice<'d>, request: Incoming<'d, Control>) {
        let is_serial = device.behaviours.personality == Personality::Serial;
        match request.code().0 {
            IOCTL_COUNTERS => self.report(device, request),
            IOCTL_SERIAL_PURGE if is_serial => {
                let purged = self.purge(device, &request);
                request.complete(purged.err().unwrap_or(Status::SUCCESS));
            }
            _ => request.complete(Status::INVALID_DEVICE_REQUEST),
        }
    }

    fn report(&self, device: &TestDevice<'d>, request: Incoming<'d, Control>) {
        if let Err(status) = check_query(&request) {
            return request.complete(status);
        }
        let counters = Counters {
            reads: device.reads_arrived.load(Relaxed),
            reads_pending: device.reads_pending.load(Relaxed),
            fifo_bytes: self.fifo.len() as u64,
            bytes_written: self.bytes_written,
            bytes_read: self.bytes_read,
            bytes_generated: self.generator.stored + self.generator.lost,
            overrun_bytes: self.generator.lost,
        };
        if let Some(mut reply) = request.reply() {
            reply.append(&counters.to_bytes());
            reply.complete(Status::SUCCESS);
        }
    }

    fn purge(&mut self, device: &TestDevice<'d>, request: &Incoming<'d, Control>) -> Result<()> {
        let mut mask = [0; 4];
        request.read_input(0, &mut mask)?;
        let mask = u32::from_le_bytes(mask);
        if mask == 0 || mask & !SERIAL_PURGE_BITS != 0 {
            return Err(Status::INVALID_PARAMETER);
        }
        // Data from before the purge must not turn up after it.
        while self.complete_read(device, crate::Micros::MAX) {}
        if mask & SERIAL_PURGE_RXCLEAR != 0 {
            self.fifo.clear();
        }
        if mask & SERIAL_PURGE_RXABORT != 0 {
            // Counted, because a read that is sent again at once is queued behind the others.
            for _ in 0..device.reads_pending.load(Relaxed) {
                if let Some(read) = device.reads.pop() {
                    device.end_read(read, Status::CANCELLED);
                }
            }
        }
        Ok(())
    }
}

fn check_query(request: &Incoming<'_, Control>) -> Result<()> {
    let mut header = [0; Header::SIZE];
    request.read_input(0, &mut header)?;
    match Counters::HEADER.check(&header) {
        Err(Malformed::Version(_)) => Err(Status::REVISION_MISMATCH),
        Ok(()) if request.output_length() >= Counters::SIZE => Ok(()),
        Ok(()) | Err(Malformed::TooShort) => Err(Status::BUFFER_TOO_SMALL),
    }
}
