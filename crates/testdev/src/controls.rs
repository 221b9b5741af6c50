//! The device's own control codes, other than the one that reads.

use core::sync::atomic::Ordering::Relaxed;

use kmdf::queue::Control;
use kmdf::request::Incoming;
use kmdf::{Result, Status};
use readahead_protocol::control::{Header, Malformed};
use readahead_protocol::testdev::{Counters, IOCTL_COUNTERS};

use crate::device::TestDevice;
use crate::engine::Engine;

impl<'d> Engine<'d> {
    pub fn control(&mut self, device: &TestDevice<'d>, request: Incoming<'d, Control>) {
        match request.code().0 {
            IOCTL_COUNTERS => report(request, self.counters(device)),
            _ => request.complete(Status::INVALID_DEVICE_REQUEST),
        }
    }

    pub fn counters(&self, device: &TestDevice<'d>) -> Counters {
        Counters {
            reads: device.reads_arrived.load(Relaxed),
            reads_pending: device.reads_pending.load(Relaxed),
            fifo_bytes: self.fifo.len() as u64,
            bytes_written: self.bytes_written,
            bytes_read: self.bytes_read,
            bytes_generated: self.generator.stored + self.generator.lost,
            overrun_bytes: self.generator.lost,
        }
    }
}

/// Answers `IOCTL_COUNTERS`.
pub fn report(request: Incoming<'_, Control>, counters: Counters) {
    match check_query(&request) {
        Ok(()) => return_bytes(request, &counters.to_bytes()),
        Err(status) => request.complete(status),
    }
}

pub fn return_bytes(request: Incoming<'_, Control>, bytes: &[u8]) {
    if let Some(mut reply) = request.reply() {
        reply.append(bytes);
        reply.complete(Status::SUCCESS);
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
