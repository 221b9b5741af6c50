//! Control codes: the statistics, and those that empty the device. All others pass through.
//! IRQL <= `DISPATCH_LEVEL`.
//!
//! A code that concerns the filter goes to the device first, and has its effect here only if the
//! device agrees. No thread waits for that.

use kmdf::dispatch::{Arrival, Dispatched, Router};
use kmdf::queue::{Control, Dispatch, Handler, ManualQueue, Queue};
use kmdf::request::{ControlCode, Delivered, Done, Incoming, OnCompletion, Request};
use kmdf::{Device, FileId, OnWork, Passive, Result, Status, WorkItem};
use readahead_protocol::control::{
    IOCTL_SERIAL_PURGE, SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR, SERIAL_PURGE_TXABORT,
};
use readahead_protocol::filter::{IOCTL_STATISTICS, Profile};

use crate::device::Filter;
use crate::hid::{self, IOCTL_HID_FLUSH_QUEUE, IOCTL_SET_NUM_DEVICE_INPUT_BUFFERS};
use crate::status;

pub struct Controls<'d> {
    queue: Queue<'d, Control>,
    /// Requests that the device has agreed to, until the worker comes to them.
    agreed: ManualQueue<'d, Control>,
    worker: WorkItem<'d>,
    /// Purges and flushes, until the pool has been emptied.
    emptying: ManualQueue<'d, Control>,
}

impl<'d> Controls<'d> {
    pub fn new(device: Device<'d, Filter<'d>>, passive: Passive<'_>) -> Result<Self> {
        Ok(Self {
            queue: Queue::new::<Filter<'d>, _>(device, Dispatch::Parallel, passive)?,
            agreed: ManualQueue::new(device)?,
            worker: WorkItem::new::<Self, _>(device)?,
            emptying: ManualQueue::new(device)?,
        })
    }

    /// The pool and the buffer have been emptied.
    pub fn finish_purges(&self) {
        let purges = core::iter::from_fn(|| self.emptying.pop());
        for purge in purges.take(self.emptying.len()) {
            purge.complete(Status::SUCCESS);
        }
    }
}

impl<'d> Router<'d, Self, Control> for Filter<'d> {
    fn route(filter: &Self, request: Arrival<'d, Control>) -> Dispatched {
        let is_ours = match (request.detail().0, &filter.serial) {
            (IOCTL_STATISTICS, _) => true,
            (_, Some(serial)) if serial.wants(&request) => {
                return serial.route_control(filter, request);
            }
            (_, Some(serial)) if serial.is_aborting() => {
                return request.complete(Status::CANCELLED);
            }
            (IOCTL_SERIAL_PURGE, _) => request.input_word().unwrap_or(0) & filter.purge_bits() != 0,
            (IOCTL_HID_FLUSH_QUEUE, _) => {
                let is_owners = |id: FileId| filter.stream.is_open_for(id.get());
                filter.profile == Profile::Hid && request.file_id().is_some_and(is_owners)
            }
            (IOCTL_SET_NUM_DEVICE_INPUT_BUFFERS, _) => filter.profile == Profile::Hid,
            _ => false,
        };
        match is_ours {
            true => request.to_queue(&filter.controls.queue),
            false => request.pass_down(),
        }
    }
}

impl<'d> Handler<'d, Self, Control> for Filter<'d> {
    fn handle(filter: &Self, request: Incoming<'d, Control>, code: ControlCode) {
        if code.0 == IOCTL_STATISTICS {
            return status::reply_with_statistics(filter, request);
        }
        if code.0 == IOCTL_SERIAL_PURGE {
            filter.before_purge();
        }
        let formatted = request.format(filter.device);
        let armed = formatted.set_completion_routine::<Controls<'d>, _>(filter.device);
        if let Err(refused) = armed.send(None) {
            Controls::completed(filter, refused);
        }
    }
}

impl<'d> OnCompletion<'d, Filter<'d>, Delivered<Control>> for Controls<'d> {
    fn completed(filter: &Filter<'d>, request: Request<'d, Delivered<Control>, Done>) {
        let agreed = request.status().is_success();
        if request.code().0 == IOCTL_SERIAL_PURGE {
            filter.after_purge(first_word(&request), agreed);
        }
        if !agreed {
            return request.complete_as_it_ended();
        }
        // This may be inside the send, and a recall from here would make the stack deeper still.
        filter.controls.agreed.push(request.into_incoming());
        filter.controls.worker.enqueue();
    }
}

impl<'d> OnWork<Filter<'d>> for Controls<'d> {
    fn work(filter: &Filter<'d>, _: Passive<'_>) {
        while let Some(request) = filter.controls.agreed.pop() {
            if apply(filter, &request) == Effect::EmptiesTheStream {
                // Another purge's discard may complete this one as soon as it is queued. The closed
                // gate keeps its client's next data in the device until this discard is over too.
                filter.stream.suspend(filter);
                filter.controls.emptying.push(request);
                filter.stream.discard(filter);
                filter.stream.resume(filter);
            } else {
                request.complete(Status::SUCCESS);
            }
        }
    }
}

#[derive(PartialEq)]
enum Effect {
    Done,
    EmptiesTheStream,
}

fn apply<'d>(filter: &Filter<'d>, request: &Incoming<'d, Control>) -> Effect {
    match request.code().0 {
        IOCTL_HID_FLUSH_QUEUE => return Effect::EmptiesTheStream,
        IOCTL_SERIAL_PURGE => {
            let mask = first_word(request) & filter.purge_bits();
            if mask & SERIAL_PURGE_RXABORT != 0 {
                abort_reads(filter);
            }
            if mask & SERIAL_PURGE_RXCLEAR != 0 {
                return Effect::EmptiesTheStream;
            }
        }
        IOCTL_SET_NUM_DEVICE_INPUT_BUFFERS => {
            if let Some(file) = request.file() {
                hid::input_buffers_set(filter, &file, first_word(request));
            }
        }
        _ => {}
    }
    Effect::Done
}

impl Filter<'_> {
    /// The bits of a purge that this file acts on. The serial contract has its own purge.
    fn purge_bits(&self) -> u32 {
        let reads = match self.profile {
            Profile::Stream => SERIAL_PURGE_RXABORT | SERIAL_PURGE_RXCLEAR,
            _ => 0,
        };
        reads | self.writes.as_ref().map_or(0, |_| SERIAL_PURGE_TXABORT)
    }
}

/// Only those that are waiting now, since a driver above may answer each with another.
fn abort_reads(filter: &Filter<'_>) {
    let reads = core::iter::from_fn(|| filter.waiting_reads.pop());
    for read in reads.take(filter.waiting_reads.len()) {
        read.complete(Status::CANCELLED);
    }
}

/// Zero if the request has none, which is then the device's to refuse.
fn first_word<S>(request: &Request<'_, Delivered<Control>, S>) -> u32 {
    let mut word = [0; 4];
    let read = request.read_input(0, &mut word);
    read.map_or(0, |()| u32::from_le_bytes(word))
}
