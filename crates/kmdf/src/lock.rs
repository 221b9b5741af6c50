//! A spin lock that owns what it guards.

use core::cell::UnsafeCell;

use wdk_sys::WDFSPINLOCK__;

use crate::object::{self, Handle};
use crate::{Device, Result, wdf};

/// A `WDFSPINLOCK` and the value that it guards. IRQL <= `DISPATCH_LEVEL`.
pub struct SpinLock<'d, T> {
    handle: Handle<'d, WDFSPINLOCK__>,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: Send> Sync for SpinLock<'_, T> {}

impl<'d> SpinLock<'d, ()> {
    /// Creates the lock first, so that a large value can be made once nothing more can fail.
    #[inline(never)]
    pub fn empty<D>(device: Device<'d, D>) -> Result<Self> {
        let mut attributes = object::attributes(device.raw().cast());
        Ok(Self {
            // SAFETY: the attributes name a live parent.
            handle: Handle::create(|out| unsafe { wdf!(WdfSpinLockCreate, &mut attributes, out) })?,
            value: UnsafeCell::new(()),
        })
    }

    /// The same lock, around `value`.
    #[inline(always)]
    pub fn guarding<T>(self, value: T) -> SpinLock<'d, T> {
        SpinLock {
            handle: self.handle,
            value: UnsafeCell::new(value),
        }
    }
}

impl<'d, T> SpinLock<'d, T> {
    /// Creates the lock as a child of `device`.
    pub fn new<D>(device: Device<'d, D>, value: T) -> Result<Self> {
        Ok(SpinLock::empty(device)?.guarding(value))
    }

    /// Runs `locked` at `DISPATCH_LEVEL` with the lock held. It must be `Send` so that it cannot
    /// capture a [`Passive`](crate::Passive).
    #[inline(always)]
    pub fn with<R>(&self, locked: impl FnOnce(&mut T) -> R + Send) -> R {
        // SAFETY: the lock lives for `'d`.
        unsafe { wdf!(WdfSpinLockAcquire, self.handle.raw()) };
        // SAFETY: the lock is held and is not recursive, so this is the only reference.
        let result = locked(unsafe { &mut *self.value.get() });
        // SAFETY: this thread acquired it above.
        unsafe { wdf!(WdfSpinLockRelease, self.handle.raw()) };
        result
    }
}
