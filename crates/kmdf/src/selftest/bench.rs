//! What one row works with: a target of its own, the lower end, and the record of what it saw.

use core::cell::Cell;
use core::ptr::null_mut;

use readahead_protocol::selftest::{INFORMATION, Observed};
use wdk_sys::_WDF_IO_TARGET_OPEN_TYPE::WdfIoTargetOpenUseExistingDevice;
#[cfg(target_arch = "x86_64")]
use wdk_sys::ntddk::KeLowerIrql;
use wdk_sys::ntddk::{KeDelayExecutionThread, KfRaiseIrql};
// On ARM64 `KeLowerIrql` is a macro, for which no binding is generated.
#[cfg(not(target_arch = "x86_64"))]
use wdk_sys::ntddk::KfLowerIrql as KeLowerIrql;
use wdk_sys::{
    _MODE, DISPATCH_LEVEL, LARGE_INTEGER, WDF_IO_TARGET_OPEN_PARAMS, WDF_IO_TARGET_PURGE_IO_ACTION,
    WDF_IO_TARGET_SENT_IO_ACTION, WDFDEVICE, WDFIOTARGET,
};

use super::calls::Tracker;
use super::lower::Lower;
use crate::object::{Handle, size};
use crate::{Millis, Passive, Result, Status, wdf};

/// `PASSIVE_LEVEL`.
pub(super) struct Bench<'a> {
    pub(super) target: WDFIOTARGET,
    pub(super) lower: Lower<'a>,
    /// The stack locations that one trip through the target takes.
    pub(super) stack_size: u8,
    trackers: [Tracker; 3],
    trackers_used: Cell<usize>,
    observed: Cell<Observed>,
    _passive: Passive<'a>,
}

impl<'a> Bench<'a> {
    pub(super) fn open(device: WDFDEVICE, lower: Lower<'a>, passive: Passive<'a>) -> Result<Self> {
        // SAFETY: the device is alive, as the driver is handling one of its requests.
        let object = unsafe { wdf!(WdfDeviceWdmGetDeviceObject, device) };
        // SAFETY: as above.
        let create = |out| unsafe { wdf!(WdfIoTargetCreate, device, null_mut(), out) };
        let bench = Self {
            target: Handle::create(create)?.raw(),
            lower,
            // SAFETY: the device object lives as long as the device.
            stack_size: unsafe { (*object).StackSize } as u8,
            trackers: Default::default(),
            trackers_used: Cell::new(0),
            observed: Cell::default(),
            _passive: passive,
        };
        let mut params = WDF_IO_TARGET_OPEN_PARAMS {
            Size: size::<WDF_IO_TARGET_OPEN_PARAMS>(),
            Type: WdfIoTargetOpenUseExistingDevice,
            TargetDeviceObject: object,
            ..Default::default()
        };
        // SAFETY: the parameters are complete, and the device object outlives the target.
        Status(unsafe { wdf!(WdfIoTargetOpen, bench.target, &mut params) }).ok()?;
        Ok(bench)
    }

    pub(super) fn new_tracker(&self) -> Result<&Tracker> {
        let index = self.trackers_used.replace(self.trackers_used.get() + 1);
        (self.trackers.get(index)).ok_or(Status::INSUFFICIENT_RESOURCES)
    }

    /// Records the value of the row's next check.
    pub(super) fn see(&self, value: impl Value) {
        let mut observed = self.observed.get();
        observed.push(value.word());
        self.observed.set(observed);
    }

    pub(super) fn observed(&self) -> Observed {
        self.observed.get()
    }

    pub(super) fn pause(&self) {
        let mut interval = LARGE_INTEGER {
            QuadPart: Millis(1).relative(),
        };
        // SAFETY: a bench is used at PASSIVE_LEVEL. A kernel-mode wait keeps this stack resident,
        // which matters because completion routines write to the trackers on it.
        let _ = unsafe { KeDelayExecutionThread(_MODE::KernelMode as _, 0, &mut interval) };
    }

    /// Driver Verifier can put off any completion, so no row takes one to be immediate.
    pub(super) fn wait_until(&self, is_so: impl Fn() -> bool) -> Result<()> {
        for _ in 0..500 {
            if is_so() {
                return Ok(());
            }
            self.pause();
        }
        Err(Status::IO_TIMEOUT)
    }

    /// Has the oldest request below succeed, from `DISPATCH_LEVEL` as a device's DPC would.
    pub(super) fn complete_below(&self) -> Result<()> {
        let request = self.lower.take()?;
        // SAFETY: this raises from PASSIVE_LEVEL.
        let old = unsafe { KfRaiseIrql(DISPATCH_LEVEL as _) };
        // SAFETY: the request is ours, and every row's buffer is this long.
        unsafe {
            wdf!(
                WdfRequestCompleteWithInformation,
                request,
                Status::SUCCESS.0,
                INFORMATION.into()
            )
        };
        // SAFETY: back to where it was.
        unsafe { KeLowerIrql(old) };
        Ok(())
    }

    pub(super) fn start(&self) -> Status {
        // SAFETY: the target is open, and only this thread starts it or waits on it.
        Status(unsafe { wdf!(WdfIoTargetStart, self.target) })
    }

    pub(super) fn stop(&self, action: WDF_IO_TARGET_SENT_IO_ACTION) {
        // SAFETY: as for `start`, at PASSIVE_LEVEL.
        unsafe { wdf!(WdfIoTargetStop, self.target, action) }
    }

    pub(super) fn purge(&self, action: WDF_IO_TARGET_PURGE_IO_ACTION) {
        // SAFETY: as for `start`, at PASSIVE_LEVEL.
        unsafe { wdf!(WdfIoTargetPurge, self.target, action) }
    }
}

impl Drop for Bench<'_> {
    fn drop(&mut self) {
        // SAFETY: the target is ours, and every request that used it borrowed the bench.
        unsafe { wdf!(WdfObjectDelete, self.target.cast()) }
    }
}

/// What a check can look at.
pub(super) trait Value {
    fn word(self) -> u32;
}

impl Value for u32 {
    fn word(self) -> u32 {
        self
    }
}

impl Value for bool {
    fn word(self) -> u32 {
        self.into()
    }
}

impl Value for Status {
    fn word(self) -> u32 {
        self.0 as u32
    }
}
