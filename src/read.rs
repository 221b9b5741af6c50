//! Client reads: which wait for the pool's data, and which pass through.
//! IRQL <= `DISPATCH_LEVEL`.

use kmdf::dispatch::{Arrival, Dispatched, Router};
use kmdf::queue::Read;
use kmdf::request::Incoming;
use kmdf::{File, Status};
use readahead_protocol::filter::Profile;

use crate::device::Filter;
use crate::hid;

impl<'d> Router<'d, Self, Read> for Filter<'d> {
    /// The first handle that reads owns the stream. Every other read passes through.
    fn route(filter: &Self, read: Arrival<'d, Read>) -> Dispatched {
        if let Some(serial) = &filter.serial {
            return serial.route_read(filter, read);
        }
        let Some(id) = read.file_id().filter(|_| read.detail() != 0) else {
            return read.pass_down();
        };
        if filter.profile == Profile::Hid && hid::has_no_room(filter, id, read.detail()) {
            return read.pass_down();
        }
        if !filter.stream.is_open_for(id.get()) {
            match read.file() {
                Some(file) if filter.claim(&file) => {}
                // Passed down, it would get the bytes after those that its cleanup discarded.
                Some(file) if file.is_cleaned_up() => return read.complete(Status::CANCELLED),
                _ => return read.pass_down(),
            }
        }
        // A device that is gone may keep the pool's reads, and yet fail a new one at once.
        if filter.is_removed() {
            filter.stream.recall(filter);
        }

        let pinned = read.pin_file();
        let dispatched = read.to_queue(&filter.waiting_reads);
        filter.stream.demand(filter);
        // A session that has ended since the check above has swept the queue without this read.
        if !filter.stream.is_open_for(id.get())
            && let Some(file) = pinned.and_then(|pinned| pinned.file())
        {
            filter.release_reads(&file);
        }
        dispatched
    }
}

impl<'d> Filter<'d> {
    /// Makes the stream that of `file`, if it is free and can be of use to it.
    fn claim(&self, file: &File<'d>) -> bool {
        let may = !self.gauges.is_switched_off() && !hid::wants_fresh_reports(file);
        let claimed = may && self.stream.open(self, Some(file));
        if claimed {
            self.gauges.note_bypass(None);
        }
        claimed
    }

    /// Lets go of the waiting reads of a file whose session has ended.
    pub fn release_reads(&self, file: &File<'d>) {
        let reads = core::iter::from_fn(|| self.waiting_reads.pop_for(file));
        for read in reads.take(self.waiting_reads.len()) {
            self.release(read);
        }
    }

    /// Leaves a request to the device, unless that has already swept away its file's requests.
    pub fn release<K>(&self, request: Incoming<'d, K>) {
        match request.file() {
            Some(file) if file.is_cleaned_up() => request.complete(Status::CANCELLED),
            _ => request.pass_down(self.device),
        }
    }
}
