//! A device with no hardware: what is written to it can be read back, through a bounded FIFO.
//!
//! Registry values make it misbehave as real devices do, make data on its own clock, or act as a COM
//! port. They are described in [`readahead_protocol::testdev`].
//!
//! The framework's callbacks, in `device`, only queue work. All of it is done by the `engine`, on
//! one thread at a time, so order is kept and a request sent from a completion does not recurse.

#![no_std]
#![deny(unsafe_code)]

extern crate alloc;
extern crate wdk_panic;

mod behaviours;
mod controls;
mod device;
mod engine;
mod fifo;
mod generator;
mod selftest;
mod serial;
mod transit;

use wdk_sys::{NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT};

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

/// Microseconds on the clock of [`kmdf::precise_uptime_micros`], or a span of them.
type Micros = u64;

const MILLISECOND: Micros = 1000;

#[expect(unsafe_code, reason = "the entry point")]
#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: this is DriverEntry, and these are its arguments.
    unsafe { kmdf::driver_entry::<device::TestDriver>(driver, path) }
}
