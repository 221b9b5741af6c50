//! What `readaheadctl status` shows: asked of a filtered device, or of the control device.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use kmdf::queue::Control;
use kmdf::request::Incoming;
use kmdf::{Devices, Result, Status};
use readahead_protocol::control::{Header, Malformed};
use readahead_protocol::filter::Statistics;
use readahead_protocol::status::{Bypass, Condition, LONGEST_INSTANCE_ID, REPLY_SIZE};

use crate::device::{Filter, Readahead};

/// Copies, for any thread to read, of what the stream's sender knows.
#[derive(Default)]
pub struct Gauges {
    buffered: AtomicUsize,
    peak: AtomicUsize,
    /// The number of a [`Bypass`], or zero.
    bypass: AtomicU8,
    /// That reason holds until the device is next added.
    is_switched_off: AtomicBool,
}

impl Gauges {
    /// Only the stream's sender calls this, so the peak has one writer.
    pub fn note_buffered(&self, bytes: usize) {
        self.buffered.store(bytes, Relaxed);
        if bytes > self.peak.load(Relaxed) {
            self.peak.store(bytes, Relaxed);
        }
    }

    /// Why the latest client is only passed through, or `None` if it is read ahead for.
    pub fn note_bypass(&self, reason: Option<Bypass>) {
        if !self.is_switched_off() {
            let number = reason.map_or(0, |reason| reason as u8);
            self.bypass.store(number, Relaxed);
        }
    }

    /// From now on every client is passed through.
    pub fn switch_off(&self, reason: Bypass) {
        self.note_bypass(Some(reason));
        self.is_switched_off.store(true, Relaxed);
    }

    pub fn is_switched_off(&self) -> bool {
        self.is_switched_off.load(Relaxed)
    }
}

fn statistics(filter: &Filter<'_>) -> Statistics {
    let (settings, stream) = (&filter.settings, filter.stream.statistics());
    let writes = filter.writes.as_ref();
    Statistics {
        pool_size: settings.pool_size.into(),
        read_size: settings.read_size.into(),
        buffer_size: settings.buffer_size.into(),
        framing: settings.framing as u64,
        write_retries: settings.write_retries.into(),
        replaced_settings: settings.replaced.0,
        streaming: stream.now.open.into(),
        paused: (!filter.is_started() || stream.now.open && stream.now.paused).into(),
        backing_off: stream.now.backing_off.into(),
        in_flight: stream.now.in_flight as u64,
        buffered_bytes: filter.gauges.buffered.load(Relaxed) as u64,
        requests_created: stream.requests.into(),
        lower_reads: stream.sends,
        reuses: stream.reuses,
        bytes_read: stream.bytes,
        failed_reads: stream.failures,
        writes_retried: writes.map_or(0, |writes| writes.retries.load(Relaxed)),
    }
}

fn condition(filter: &Filter<'_>) -> Condition {
    Condition {
        profile: filter.profile as u64,
        bypass: filter.gauges.bypass.load(Relaxed).into(),
        peak_buffered_bytes: filter.gauges.peak.load(Relaxed) as u64,
        times_full: filter.stream.times_full(),
    }
}

/// Checks that the request asks for the structure with this `header`, and has `room` for the reply.
fn check_query(request: &Incoming<'_, Control>, header: Header, room: usize) -> Result<()> {
    let mut query = [0; Header::SIZE];
    request.read_input(0, &mut query)?;
    match header.check(&query) {
        Err(Malformed::Version(_)) => Err(Status::REVISION_MISMATCH),
        Ok(()) if request.output_length() >= room => Ok(()),
        _ => Err(Status::BUFFER_TOO_SMALL),
    }
}

/// `IOCTL_STATISTICS`. IRQL <= `DISPATCH_LEVEL`.
pub fn reply_with_statistics(filter: &Filter<'_>, request: Incoming<'_, Control>) {
    if let Err(status) = check_query(&request, Statistics::HEADER, Statistics::SIZE) {
        return request.complete(status);
    }
    if let Some(mut reply) = request.reply() {
        statistics(filter).write_to(&mut |word| _ = reply.append(&word));
        reply.complete(Status::SUCCESS);
    }
}

/// `IOCTL_DEVICE_STATUS`. `PASSIVE_LEVEL`.
pub fn reply_with_device_status(request: Incoming<'_, Control>, devices: &Devices<'_, Readahead>) {
    let (statistics, condition) = match look_up(&request, devices) {
        Ok(found) => found,
        Err(status) => return request.complete(status),
    };
    if let Some(mut reply) = request.reply() {
        statistics.write_to(&mut |word| _ = reply.append(&word));
        condition.write_to(&mut |word| _ = reply.append(&word));
        reply.complete(Status::SUCCESS);
    }
}

fn look_up(
    request: &Incoming<'_, Control>,
    devices: &Devices<'_, Readahead>,
) -> Result<(Statistics, Condition)> {
    check_query(request, Condition::HEADER, REPLY_SIZE)?;
    let mut bytes = [0; 2 * LONGEST_INSTANCE_ID];
    let length = request.input_length().saturating_sub(Header::SIZE);
    let bytes = bytes.get_mut(..length).filter(|_| length.is_multiple_of(2));
    let bytes = bytes.ok_or(Status::INVALID_PARAMETER)?;
    request.read_input(Header::SIZE, bytes)?;

    let mut instance_id = [0; LONGEST_INSTANCE_ID];
    for (unit, pair) in instance_id.iter_mut().zip(bytes.as_chunks().0) {
        *unit = u16::from_le_bytes(*pair);
    }
    let instance_id = instance_id.get(..length / 2).unwrap_or_default();
    devices
        .with_instance_id(instance_id, |_, filter| {
            (statistics(filter), condition(filter))
        })
        .ok_or(Status::OBJECT_NAME_NOT_FOUND)
}
