//! A driver that keeps reads pending on the device below, and acknowledges what they bring by
//! writing back the number of bytes received so far.
//!
//! The reads are a [`Stream`]: always pending, and taken in order. The writes are occasional, so
//! they come from a [`Pool`]: take, send, give back. Nothing is allocated after device add.

#![no_std]

extern crate alloc;
extern crate wdk_panic;

use alloc::boxed::Box;

use kmdf::request::{Created, OnCompletion, Operation};
use kmdf::{DeviceEvents, DeviceInit, Driver, File, Millis, Passive, Result};
use request_pool::{Completed, Config, Consumer, Outcome, Pool, Served, Stream};
use wdk_sys::{NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT};

const RECEIVE: Operation = Operation::Read { length: 512 };
const ACKNOWLEDGE: Operation = Operation::Write { length: 8 };

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: this is DriverEntry, and these are its arguments.
    unsafe { kmdf::driver_entry::<Acknowledger>(driver, path) }
}

struct Acknowledger;

/// What the driver keeps for each device.
struct Link<'d> {
    reads: Box<Stream<'d, Receiver>>,
    writes: Pool<'d, Self>,
}

impl Driver for Acknowledger {
    type State<'d> = Link<'d>;

    fn add_device<'d>(init: DeviceInit<'d, Link<'d>>, _: Passive<'_>) -> Result<Link<'d>> {
        let device = init.create()?;
        let target = device.io_target();
        let reads = Config {
            target,
            depth: 4,
            operation: RECEIVE,
            timeout: None,
        };
        let writes = Config {
            target,
            depth: 2,
            operation: ACKNOWLEDGE,
            timeout: Some(Millis(100)),
        };
        Ok(Link {
            reads: Stream::new(device, reads, Receiver { total: 0 })?,
            writes: Pool::new(device, writes)?,
        })
    }
}

impl<'d> DeviceEvents<'d> for Link<'d> {
    fn started(&self, _: Passive<'_>) {
        // The reads are the driver's own, so they carry no client's file.
        self.reads.open(self, None);
        self.reads.resume(self);
    }

    fn stopping(&self, passive: Passive<'_>) {
        self.reads.pause(self, passive);
    }
}

/// The stream makes one call at a time, so `total` needs no lock.
struct Receiver {
    total: u64,
}

impl<'d> Consumer<'d> for Receiver {
    type State = Link<'d>;

    fn stream<'s>(link: &'s Link<'d>) -> &'s Stream<'d, Self> {
        &link.reads
    }

    fn take(&mut self, link: &Link<'d>, _: Option<&File<'d>>, read: Outcome<'_>) -> Served {
        self.total += read.data.len() as u64;
        // If every write is out, or this one fails, the next acknowledgement covers these bytes.
        if !read.data.is_empty()
            && let Some(mut write) = link.writes.take()
        {
            write.input_mut().copy_from_slice(&self.total.to_le_bytes());
            let _ = link.writes.send::<Acknowledged>(write, ACKNOWLEDGE, None);
        }
        Served::Nobody
    }
}

/// The completion routine of the writes.
struct Acknowledged;

impl<'d> OnCompletion<'d, Link<'d>, Created> for Acknowledged {
    fn completed(link: &Link<'d>, write: Completed<'d>) {
        link.writes.give_back(write);
    }
}
