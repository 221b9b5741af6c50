//! Control codes: the statistics, and a serial port's purge. All others pass through.

use core::sync::atomic::Ordering::Relaxed;

use kmdf::queue::{Control, Handler, ManualQueue};
use kmdf::request::{ControlCode, Incoming};
use kmdf::{Device, OnWork, Passive, Result, Status, WorkItem};
use readahead_protocol::control::{
    Header, IOCTL_SERIAL_PURGE, Malformed, SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR,
};
use readahead_protocol::filter::{IOCTL_STATISTICS, Statistics};

use crate::device::Filter;

impl<'d> Handler<'d, Self, Control> for Filter<'d> {
    /// IRQL <= `DISPATCH_LEVEL`.
    fn handle(filter: &Self, request: Incoming<'d, Control>, code: ControlCode) {
        match code.0 {
            IOCTL_STATISTICS => reply_with_statistics(filter, request),
            IOCTL_SERIAL_PURGE
                if purge_mask(&request) & (SERIAL_PURGE_RXABORT | SERIAL_PURGE_RXCLEAR) != 0 =>
            {
                filter.purges.waiting.push(request);
                filter.purges.worker.enqueue();
            }
            _ => request.pass_down(filter.device),
        }
    }
}

fn check_query(request: &Incoming<'_, Control>) -> Result<()> {
    let mut query = [0; Header::SIZE];
    request.read_input(0, &mut query)?;
    Statistics::HEADER
        .check(&query)
        .map_err(|fault| match fault {
            Malformed::TooShort => Status::BUFFER_TOO_SMALL,
            Malformed::Version(_) => Status::REVISION_MISMATCH,
        })
}

#[inline(never)]
fn reply_with_statistics(filter: &Filter<'_>, request: Incoming<'_, Control>) {
    if let Err(status) = check_query(&request) {
        return request.complete(status);
    }
    let Some(mut reply) = request.reply() else {
        return;
    };
    if reply.room() < Statistics::SIZE {
        return reply.complete(Status::BUFFER_TOO_SMALL);
    }
    let (settings, stream) = (&filter.settings, filter.stream.statistics());
    let statistics = Statistics {
        pool_size: settings.pool_size.into(),
        read_size: settings.read_size.into(),
        buffer_size: settings.buffer_size.into(),
        framing: settings.framing as u64,
        write_retries: settings.write_retries.into(),
        replaced_settings: settings.replaced.0,
        streaming: stream.now.open.into(),
        paused: stream.now.paused.into(),
        backing_off: stream.now.backing_off.into(),
        in_flight: stream.now.in_flight as u64,
        buffered_bytes: filter.buffered_bytes.load(Relaxed) as u64,
        requests_created: stream.requests.into(),
        lower_reads: stream.sends,
        reuses: stream.reuses,
        bytes_read: stream.bytes,
        failed_reads: stream.failures,
        writes_retried: filter.retries.total.load(Relaxed),
    };
    statistics.write_to(&mut |word| _ = reply.append(&word));
    reply.complete(Status::SUCCESS);
}

/// Zero if the request has none, which is then the device's to refuse.
fn purge_mask(request: &Incoming<'_, Control>) -> u32 {
    let mut mask = [0; 4];
    request
        .read_input(0, &mut mask)
        .map_or(0, |()| u32::from_le_bytes(mask))
}

/// Ends a purge even if a driver above answers each aborted read with another.
const MOST_ABORTS: usize = 1024;

/// Purges of the receive side. They wait for the pool to stop, so they get a thread of their own:
/// the sender's might be inside one of our completions.
pub struct Purges<'d> {
    waiting: ManualQueue<'d, Control>,
    worker: WorkItem<'d>,
}

impl<'d> Purges<'d> {
    #[inline(always)]
    pub fn new(device: Device<'d, Filter<'d>>) -> Result<Self> {
        Ok(Self {
            waiting: ManualQueue::new(device)?,
            worker: WorkItem::new::<Self, _>(device)?,
        })
    }
}

impl<'d> OnWork<Filter<'d>> for Purges<'d> {
    fn work(filter: &Filter<'d>, passive: Passive<'_>) {
        while let Some(purge) = filter.purges.waiting.pop() {
            let mask = purge_mask(&purge);
            if mask & SERIAL_PURGE_RXABORT != 0 {
                let reads = core::iter::from_fn(|| filter.waiting_reads.pop());
                reads
                    .take(MOST_ABORTS)
                    .for_each(|read| read.complete(Status::CANCELLED));
            }
            let clears = mask & SERIAL_PURGE_RXCLEAR != 0;
            let mut ended = None;
            filter.stream.purge(filter, passive, || {
                let purge = ended.insert(purge.format(filter.device).send_and_wait(passive));
                clears && purge.status().is_success()
            });
            if let Some(purge) = ended {
                purge.complete_as_it_ended();
            }
        }
    }
}
