//! Client reads, and the data that the pool brings for them. IRQL <= `DISPATCH_LEVEL`.

use core::sync::atomic::Ordering::Relaxed;

use kmdf::queue::{Handler, Read};
use kmdf::request::{Incoming, Operation};
use kmdf::{File, Result, Status};
use readahead_protocol::filter::Settings;
use request_pool::{Consumer, Outcome, Served, Stream};

use crate::buffer::Buffer;
use crate::device::Filter;

impl<'d> Handler<'d, Self, Read> for Filter<'d> {
    /// The first handle that reads owns the stream. Every other read passes through.
    fn handle(filter: &Self, read: Incoming<'d, Read>, length: usize) {
        let Some(file) = read.file().filter(|_| length != 0) else {
            return read.pass_down(filter.device);
        };
        if !filter.stream.open(filter, Some(&file)) {
            // Passed down, a late read would get the bytes after those that its cleanup discarded.
            if file.is_cleaned_up() {
                return read.complete(Status::CANCELLED);
            }
            return read.pass_down(filter.device);
        }
        filter.waiting_reads.push(read);
        filter.stream.demand(filter);
        // A cleanup between the open and the push has already swept the queue, without this read.
        if file.is_cleaned_up()
            && let Some(read) = filter.waiting_reads.pop_for(&file)
        {
            read.complete(Status::CANCELLED);
        }
    }
}

impl<'d> Filter<'d> {
    /// Asks by file, so that a late read of the last owner cannot get the next owner's data.
    #[inline(always)]
    fn serve_one(
        &self,
        owner: Option<&File<'d>>,
        serve: impl FnOnce(Incoming<'d, Read>),
    ) -> Served {
        let read = owner.and_then(|file| self.waiting_reads.pop_for(file));
        read.map(serve)
            .map_or(Served::Nobody, |()| Served::Somebody)
    }
}

/// Moves the pool's results to the owner's reads: directly if one is waiting, or else through the
/// buffer.
pub struct Delivery {
    buffer: Buffer<Status>,
    read_size: u32,
}

impl Delivery {
    #[inline(always)]
    pub fn new(settings: &Settings) -> Result<Self> {
        let buffer = Buffer::new(settings.buffer_size as usize, settings.framing)?;
        Ok(Self {
            buffer,
            read_size: settings.read_size,
        })
    }

    #[cold]
    fn take_nothing<'d>(
        &mut self,
        filter: &Filter<'d>,
        owner: Option<&File<'d>>,
        status: Status,
    ) -> Served {
        match status {
            // It tells a waiting client that nothing came in time. Later it would mean nothing.
            Status::TIMEOUT | Status::IO_TIMEOUT if self.buffer.is_empty() => {
                filter.serve_one(owner, |read| read.complete(status))
            }
            Status::TIMEOUT | Status::IO_TIMEOUT | Status::CANCELLED => Served::Nobody,
            _ if status.is_success() => Served::Nobody,
            _ => {
                self.buffer.push_error(status);
                // Not yet, but this has the stream look for one.
                Served::Somebody
            }
        }
    }
}

impl<'d> Consumer<'d> for Delivery {
    type State = Filter<'d>;

    fn stream<'a>(filter: &'a Filter<'d>) -> &'a Stream<'d, Self> {
        &filter.stream
    }

    #[inline(always)]
    fn take(
        &mut self,
        filter: &Filter<'d>,
        owner: Option<&File<'d>>,
        outcome: Outcome<'_>,
    ) -> Served {
        let Outcome {
            status, mut data, ..
        } = outcome;
        if data.is_empty() {
            return self.take_nothing(filter, owner, status);
        }
        let mut served = Served::Nobody;
        if self.buffer.is_empty() {
            served = filter.serve_one(owner, |read| {
                let Some(mut reply) = read.reply() else {
                    return;
                };
                data = reply.append(data);
                reply.complete(if status == Status::TIMEOUT {
                    status
                } else {
                    Status::SUCCESS
                });
            });
        }
        if !data.is_empty() {
            self.buffer.push(data);
            filter.buffered_bytes.store(self.buffer.len(), Relaxed);
        }
        served
    }

    /// The same as the default, but here the compiler can see that it is always a read.
    fn prepare(&mut self, _: &mut [u8], _: Operation) -> Operation {
        Operation::Read {
            length: self.read_size,
        }
    }

    fn room(&self) -> usize {
        self.buffer.room()
    }

    fn has_backlog(&self) -> bool {
        !self.buffer.is_empty()
    }

    #[inline(never)]
    fn serve(&mut self, filter: &Filter<'d>, owner: Option<&File<'d>>) -> Served {
        filter.serve_one(owner, |read| {
            let Some(mut reply) = read.reply() else {
                return;
            };
            let result = self
                .buffer
                .pop(reply.room(), |bytes| _ = reply.append(bytes));
            filter.buffered_bytes.store(self.buffer.len(), Relaxed);
            reply.complete(result.err().unwrap_or(Status::SUCCESS));
        })
    }

    /// The device then deals with the read as if the filter were absent: it wakes for it, holds it
    /// until it is back, or fails it because it is gone.
    #[cold]
    fn pass_on(&mut self, filter: &Filter<'d>, owner: Option<&File<'d>>) -> Served {
        filter.serve_one(owner, |read| read.pass_down(filter.device))
    }

    fn discard(&mut self, filter: &Filter<'d>) {
        self.buffer.clear();
        filter.buffered_bytes.store(0, Relaxed);
    }
}
