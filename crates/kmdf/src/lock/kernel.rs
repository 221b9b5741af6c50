//! The lock under KMDF: a `KSPIN_LOCK`. A `WDFSPINLOCK` wraps the same lock, and checking its
//! handle would add about 75 instructions to each use.

use core::cell::UnsafeCell;

use wdk_sys::ntddk::{KeAcquireSpinLockRaiseToDpc, KeBugCheckEx, KeReleaseSpinLock};
use wdk_sys::{KIRQL, KSPIN_LOCK};

use super::{WDF_RECURSIVE_LOCK, WDF_VIOLATION};
use crate::{Brand, Device, Result};

/// Zero is a free lock, so it needs no initialising and can be moved while it is not borrowed.
pub(super) struct RawLock<'d>(UnsafeCell<KSPIN_LOCK>, Brand<'d>);

/// The IRQL to go back to.
pub(super) struct Held(KIRQL);

impl<'d> RawLock<'d> {
    pub(super) fn new<D>(_: Device<'d, D>) -> Result<Self> {
        Ok(Self(UnsafeCell::new(0), core::marker::PhantomData))
    }

    pub(super) fn acquire(&self) -> Held {
        // SAFETY: the IRQL is at most DISPATCH_LEVEL, and a driver's stack and heap are not paged.
        Held(unsafe { KeAcquireSpinLockRaiseToDpc(self.0.get()) })
    }

    /// # Safety
    /// `held` is from this thread's latest `acquire`, which was of this lock.
    pub(super) unsafe fn release(&self, held: Held) {
        // SAFETY: the caller holds the lock.
        unsafe { KeReleaseSpinLock(self.0.get(), held.0) }
    }

    #[cold]
    pub(super) fn report_recursion(&self) -> ! {
        let lock = self.0.get().addr() as u64;
        // SAFETY: it may be called at any IRQL.
        unsafe { KeBugCheckEx(WDF_VIOLATION, WDF_RECURSIVE_LOCK, lock, 0, 0) }
    }
}

/// Never zero. A DPC borrows the thread that it interrupts, which cannot be holding a spin lock.
/// The thread's ID would not do, since every CPU's idle thread has the same one.
pub(super) fn current_thread() -> usize {
    unsafe extern "C" {
        /// The kernel exports it, but the headers make it inline, so wdk-sys has no binding.
        safe fn PsGetCurrentThread() -> usize;
    }
    PsGetCurrentThread()
}
