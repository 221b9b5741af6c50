//! Runs rows of `docs/conformance.md` on the framework that the driver is bound to.
//!
//! The rows make raw calls, some of them the very mistakes that [`crate::request`] rules out, but
//! only ones that the framework survives. The driver is its own lower driver: each row opens a
//! target on the device's own object, so nothing above or below the device takes part.

mod bench;
mod calls;
mod lower;
mod probe;
mod rows;

use core::sync::atomic::{AtomicBool, Ordering};

use readahead_protocol::control::Malformed;
use readahead_protocol::selftest::{Observed, Query, Row};
use wdk_sys::WDFDEVICE__;

use self::bench::Bench;
use self::lower::Lower;
use crate::object::Handle;
use crate::{Device, Passive, Result, Status};

/// What a device needs in order to run rows.
pub struct Selftest<'d> {
    device: Handle<'d, WDFDEVICE__>,
    lower: Lower<'d>,
    running: AtomicBool,
}

impl<'d> Selftest<'d> {
    /// Takes over the device's internal control requests, and fails any that are not a row's.
    /// Only during device add.
    pub fn create<T>(device: Device<'d, T>, _: Passive<'_>) -> Result<Self> {
        Ok(Self {
            device: Handle::new(device.raw()),
            lower: Lower::create(device.raw())?,
            running: AtomicBool::new(false),
        })
    }

    /// Answers `IOCTL_SELFTEST`, which takes some tens of milliseconds at most if all goes well.
    pub fn run(&self, input: &[u8], passive: Passive<'_>) -> Result<[u8; Observed::SIZE]> {
        let query = Query::from_bytes(input).map_err(|malformed| match malformed {
            Malformed::TooShort => Status::BUFFER_TOO_SMALL,
            Malformed::Version(_) => Status::REVISION_MISMATCH,
        })?;
        let row = Row::from_code(query.row).ok_or(Status::NOT_SUPPORTED)?;
        // Two rows at once would complete each other's requests.
        if self.running.swap(true, Ordering::Acquire) {
            return Err(Status::DEVICE_BUSY);
        }
        let observed = Bench::open(self.device.raw(), self.lower, passive).map(|bench| {
            let stopped = rows::run(row, &bench).err().unwrap_or(Status::SUCCESS);
            let mut observed = bench.observed();
            observed.stopped = stopped.0 as u32;
            observed
        });
        self.running.store(false, Ordering::Release);
        Ok(observed?.to_bytes())
    }
}
