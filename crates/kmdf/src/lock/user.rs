//! The lock under UMDF: a `WDFSPINLOCK`, which there lets its holder in again.

use wdk_sys::WDFSPINLOCK__;

use super::{WDF_RECURSIVE_LOCK, WDF_VIOLATION};
use crate::object::{self, Handle};
use crate::{Device, Result, wdf};

pub(super) struct RawLock<'d>(Handle<'d, WDFSPINLOCK__>);

pub(super) struct Held;

impl<'d> RawLock<'d> {
    pub(super) fn new<D>(device: Device<'d, D>) -> Result<Self> {
        let mut attributes = object::attributes(device.raw().cast());
        // SAFETY: the attributes name a live parent.
        Handle::create(|out| unsafe { wdf!(WdfSpinLockCreate, &mut attributes, out) }).map(Self)
    }

    pub(super) fn acquire(&self) -> Held {
        // SAFETY: the lock lives for `'d`.
        unsafe { wdf!(WdfSpinLockAcquire, self.0.raw()) };
        Held
    }

    /// # Safety
    /// This thread holds the lock.
    pub(super) unsafe fn release(&self, _: Held) {
        // SAFETY: the caller holds the lock.
        unsafe { wdf!(WdfSpinLockRelease, self.0.raw()) }
    }

    pub(super) fn report_recursion(&self) -> ! {
        let lock = self.0.raw().addr() as u64;
        loop {
            // SAFETY: it takes only numbers, and ends the host process.
            unsafe {
                wdf!(
                    WdfVerifierKeBugCheck,
                    WDF_VIOLATION,
                    WDF_RECURSIVE_LOCK,
                    lock,
                    0,
                    0
                )
            }
        }
    }
}

/// Never zero.
pub(super) fn current_thread() -> usize {
    #[link(name = "kernel32")]
    unsafe extern "system" {
        safe fn GetCurrentThreadId() -> u32;
    }
    GetCurrentThreadId() as usize
}
