//! Takes the pool's results to the owner's reads: directly if one is waiting, or else through the
//! buffer. IRQL <= `DISPATCH_LEVEL`.

use alloc::boxed::Box;

use kmdf::queue::Read;
use kmdf::request::{Incoming, Operation};
use kmdf::{File, Result, Status};
use readahead_protocol::filter::{Framing, Profile, Settings};
use request_pool::{Consumer, Outcome, Returned, Served, Stream};

use crate::buffer::Buffer;
use crate::device::Filter;
use crate::{hid, serial};

pub struct Delivery<'d> {
    buffer: Buffer<Status>,
    read_size: u32,
    /// On a COM port, this decides what becomes of the data.
    serial: Option<Box<serial::Client<'d>>>,
    /// A cancelled read has been sent again at once, and no data has come since.
    has_retried: bool,
}

/// Asks by file, so that a late read of the last owner cannot get the next owner's data.
#[inline(always)]
fn next_read<'d>(filter: &Filter<'d>, owner: Option<&File<'d>>) -> Option<Incoming<'d, Read>> {
    filter.waiting_reads.pop_for(owner?)
}

/// Ends the owner's oldest read with no bytes.
fn end_read<'d>(filter: &Filter<'d>, owner: Option<&File<'d>>, status: Status) -> Served {
    let Some(read) = next_read(filter, owner) else {
        return Served::Nobody;
    };
    read.complete(status);
    Served::Somebody
}

impl<'d> Delivery<'d> {
    pub fn new(
        settings: &Settings,
        framing: Framing,
        serial: Option<Box<serial::Client<'d>>>,
    ) -> Result<Self> {
        Ok(Self {
            buffer: Buffer::new(settings.buffer_size as usize, framing)?,
            read_size: settings.read_size,
            serial,
            has_retried: false,
        })
    }

    pub fn serial(&mut self) -> Option<(&mut serial::Client<'d>, &mut Buffer<Status>)> {
        Some((self.serial.as_deref_mut()?, &mut self.buffer))
    }
}

impl<'d> Consumer<'d> for Delivery<'d> {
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
        let (status, mut data) = (outcome.status, outcome.data);
        if let Some(serial) = &mut self.serial {
            serial.take(filter, &mut self.buffer, status, data);
            return Served::Nobody;
        }
        self.has_retried = false;
        let mut served = Served::Nobody;
        if self.buffer.is_empty()
            && let Some(read) = next_read(filter, owner)
        {
            served = Served::Somebody;
            if let Some(mut reply) = read.reply() {
                data = reply.append(data);
                reply.complete(match status {
                    Status::TIMEOUT => Status::TIMEOUT,
                    _ => Status::SUCCESS,
                });
            }
        }
        if !data.is_empty() {
            self.buffer.push(data);
            filter.gauges.note_buffered(self.buffer.len());
        }
        served
    }

    fn take_empty(
        &mut self,
        filter: &Filter<'d>,
        owner: Option<&File<'d>>,
        status: Status,
        returned: Returned,
    ) -> Served {
        if let Some(serial) = &mut self.serial {
            serial.take(filter, &mut self.buffer, status, &[]);
            return Served::Nobody;
        }
        let is_from_a_stop = returned == Returned::WhilePaused;
        if is_from_a_stop && filter.is_started() {
            // It says nothing of the device as it is now, so it is no reason to back off.
            filter.stream.demand(filter);
            return Served::Nobody;
        }
        let is_timeout = matches!(status, Status::TIMEOUT | Status::IO_TIMEOUT);
        let is_failure = !is_timeout && !status.is_success() && status != Status::CANCELLED;
        if !is_timeout && !is_failure || hid::give_up_if_refused(filter, owner, status) {
            return Served::Nobody;
        }
        let mut served = Served::Nobody;
        if self.buffer.is_empty() {
            served = end_read(filter, owner, status);
        }
        // A time-out or a stop is news only to a client that is reading at the time.
        if served == Served::Nobody && is_failure && !is_from_a_stop {
            self.buffer.push_error(status);
        }
        served
    }

    /// What the default gives, but here the compiler sees a read and leaves out the other formats.
    fn prepare(&mut self, _: &mut [u8], _: Operation) -> Operation {
        let length = self.read_size;
        Operation::Read { length }
    }

    fn serves_as_it_takes(&self) -> bool {
        self.serial.is_none()
    }

    /// While the pool backs off, the device can overrun. With no filter the client would have seen
    /// this result and read again at once, so a client that is waiting must not be kept waiting.
    fn starved(&mut self, filter: &Filter<'d>, owner: Option<&File<'d>>, status: Status) {
        match status {
            _ if self.serial.is_some() => {}
            Status::SUCCESS if self.buffer.is_empty() => _ = end_read(filter, owner, status),
            Status::CANCELLED if !self.has_retried && !filter.waiting_reads.is_empty() => {
                self.has_retried = true;
                filter.stream.demand(filter);
            }
            _ => {}
        }
    }

    fn room(&self) -> usize {
        self.buffer.room()
    }

    /// A COM port's client may be waiting for the pool to stop, as well as for data.
    #[inline(always)]
    fn has_backlog(&self) -> bool {
        !self.buffer.is_empty() || self.serial.is_some()
    }

    fn serve(&mut self, filter: &Filter<'d>, owner: Option<&File<'d>>) -> Served {
        let buffer = &mut self.buffer;
        if let Some(serial) = &mut self.serial {
            serial.wake_if_waiting(filter);
            return Served::Nobody;
        }
        let Some(read) = next_read(filter, owner) else {
            return Served::Nobody;
        };
        if let Some(mut reply) = read.reply() {
            let result = buffer.pop(reply.room(), |bytes| _ = reply.append(bytes));
            if result.is_ok() && filter.profile == Profile::Hid {
                hid::append_whole_reports(&mut reply, buffer);
            }
            filter.gauges.note_buffered(buffer.len());
            reply.complete(result.err().unwrap_or(Status::SUCCESS));
        }
        Served::Somebody
    }

    /// The device then deals with the read as if the filter were absent: it wakes for it, holds it
    /// until it is back, or fails it because it is gone.
    fn pass_on(&mut self, filter: &Filter<'d>, owner: Option<&File<'d>>) -> Served {
        let Some(read) = next_read(filter, owner) else {
            return Served::Nobody;
        };
        read.pass_down(filter.device);
        Served::Somebody
    }

    fn discard(&mut self, filter: &Filter<'d>) {
        self.buffer.clear();
        filter.gauges.note_buffered(0);
        filter.controls.finish_purges();
        serial::wake(filter);
    }
}
