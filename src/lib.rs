//! A KMDF upper filter that keeps a pool of reused read requests pending on the device below, so
//! that the device is read even while its client is not reading.
//!
//! | File | Holds |
//! |---|---|
//! | `device.rs` | device add, start and stop |
//! | `settings.rs` | the registry values, and the choice of a profile |
//! | `read.rs` | which client reads wait for the pool, and which pass through |
//! | `delivery.rs` | the pool's results, on their way to those reads |
//! | `buffer.rs` | that data, until it is asked for |
//! | `control.rs` | control codes that empty the device |
//! | `write.rs` | `WriteRetries`: reusing a request that came from above |
//! | `status.rs` | what `readaheadctl status` shows |
//! | `serial/`, `hid.rs` | what a COM port and a HID collection need besides |
//!
//! The pool's completion routine, with its `WDF_REQUEST_REUSE_PARAMS_INIT`, `WdfRequestReuse` and
//! `WdfRequestSetCompletionRoutine`, is `crates/request-pool/src/completion.rs`.

#![no_std]
#![deny(unsafe_code)]
#![deny(
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used,
    clippy::expect_used
)]

extern crate alloc;
extern crate wdk_panic;

mod buffer;
mod control;
mod delivery;
mod device;
mod hid;
mod read;
mod serial;
mod settings;
mod status;
mod write;

use wdk_sys::{NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT};

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

/// `DriverEntry`. `PASSIVE_LEVEL`.
#[expect(unsafe_code, reason = "the entry point")]
#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: the system calls this once, and these are its arguments.
    unsafe { kmdf::driver_entry::<device::Readahead>(driver, path) }
}
