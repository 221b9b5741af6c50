//! `WriteRetries`: reusing a request that came from above. IRQL <= `DISPATCH_LEVEL`.
//!
//! Writes come here only when that setting is not zero, and then one at a time.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use kmdf::queue::{Handler, Write};
use kmdf::request::{
    Delivered, Done, Formatted, Incoming, OnCompletion, Request, ReuseFlags,
    WDF_REQUEST_REUSE_PARAMS_INIT,
};
use kmdf::{Device, Millis, OnDeferred, Result, SpinLock, Status, Timer};

use crate::device::Filter;

/// The delay doubles from 1 ms up to this power of two. A cancel waits for it too.
const LONGEST_DELAY_LOG2: u32 = 5;

type ClientWrite<'d, S> = Request<'d, Delivered<Write>, S>;

pub struct Retries<'d> {
    /// The write that is waiting for the timer.
    refused: SpinLock<'d, Option<ClientWrite<'d, Done>>>,
    timer: Timer<'d>,
    /// Resends of the current write.
    attempts: AtomicU32,
    pub total: AtomicU64,
}

impl<'d> Retries<'d> {
    pub fn new(device: Device<'d, Filter<'d>>) -> Result<Self> {
        Ok(Self {
            refused: SpinLock::new(device, None)?,
            timer: Timer::new::<Self, _>(device)?,
            attempts: AtomicU32::new(0),
            total: AtomicU64::new(0),
        })
    }
}

fn send<'d>(filter: &Filter<'d>, write: ClientWrite<'d, Formatted>) {
    let armed = write.set_completion_routine::<Retries<'d>, _>(filter.device);
    if let Err(refused) = armed.send(None) {
        refused.complete_as_it_ended();
    }
}

impl<'d> Handler<'d, Self, Write> for Filter<'d> {
    fn handle(filter: &Self, write: Incoming<'d, Write>, _length: usize) {
        filter.retries.attempts.store(0, Relaxed);
        send(filter, write.format(filter.device));
    }
}

impl<'d> OnCompletion<'d, Filter<'d>, Delivered<Write>> for Retries<'d> {
    fn completed(filter: &Filter<'d>, write: ClientWrite<'d, Done>) {
        let retries = &filter.retries;
        let attempts = retries.attempts.fetch_add(1, Relaxed);
        // Sending again a write that was partly taken would repeat those bytes.
        let refused = write.status() == Status::DEVICE_BUSY && write.transferred() == 0;
        if !refused || attempts >= filter.settings.write_retries {
            return write.complete_as_it_ended();
        }
        let _none_before = retries.refused.with(|slot| slot.replace(write));
        retries
            .timer
            .start(Millis(1 << attempts.min(LONGEST_DELAY_LOG2)));
    }
}

impl<'d> OnDeferred<Filter<'d>> for Retries<'d> {
    fn run(filter: &Filter<'d>) {
        let Some(write) = filter.retries.refused.with(Option::take) else {
            return;
        };
        // The device has seen that cleanup, and would not sweep this write away again.
        if write.file().is_some_and(|file| file.is_cleaned_up()) {
            return write.complete(Status::CANCELLED);
        }
        // The reuse is refused if the client has cancelled meanwhile.
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        match write.reuse(&params) {
            Ok(write) => {
                filter.retries.total.fetch_add(1, Relaxed);
                send(filter, write.format(filter.device));
            }
            Err(error) => error.request.complete_as_it_ended(),
        }
    }
}
