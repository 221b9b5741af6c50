//! A spin lock that owns what it guards.

use core::cell::UnsafeCell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use wdk_sys::WDFSPINLOCK__;

use crate::object::{self, Handle};
use crate::{Device, Result, Status, wdf};

/// A `WDFSPINLOCK` and the value that it guards. IRQL <= `DISPATCH_LEVEL`.
pub struct SpinLock<'d, T> {
    handle: Handle<'d, WDFSPINLOCK__>,
    /// The thread that holds it, or zero. Only that thread writes its own number here, so a thread
    /// that reads its own number holds the lock.
    holder: AtomicUsize,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: Send> Sync for SpinLock<'_, T> {}

impl<'d> SpinLock<'d, ()> {
    /// A lock around nothing.
    #[deprecated = "use `SpinLock::new`"]
    pub fn empty<D>(device: Device<'d, D>) -> Result<Self> {
        Self::new(device, ())
    }

    /// The same lock, around `value`.
    #[deprecated = "use `SpinLock::new`"]
    pub fn guarding<T>(self, value: T) -> SpinLock<'d, T> {
        SpinLock::around(self.handle, value)
    }
}

impl<'d, T> SpinLock<'d, T> {
    /// Creates the lock as a child of `device`.
    pub fn new<D>(device: Device<'d, D>, value: T) -> Result<Self> {
        let mut attributes = object::attributes(device.raw().cast());
        // SAFETY: the attributes name a live parent.
        let handle =
            Handle::create(|out| unsafe { wdf!(WdfSpinLockCreate, &mut attributes, out) })?;
        Ok(Self::around(handle, value))
    }

    fn around(handle: Handle<'d, WDFSPINLOCK__>, value: T) -> Self {
        Self {
            handle,
            holder: AtomicUsize::new(0),
            value: UnsafeCell::new(value),
        }
    }
}

/// The value and the closure must both be `Send`, so that neither brings in a
/// [`Passive`](crate::Passive).
impl<T: Send> SpinLock<'_, T> {
    /// Runs `locked` at `DISPATCH_LEVEL` with the lock held.
    ///
    /// A thread that already holds the lock could get neither the value nor a result. It stops with
    /// `WDF_VIOLATION` (`WDF_RECURSIVE_LOCK`), as under KMDF's verifier, rather than spin for ever
    /// or, under UMDF, get a second `&mut`. Where that could happen, use [`SpinLock::try_with`].
    #[inline(always)]
    pub fn with<R>(&self, locked: impl FnOnce(&mut T) -> R + Send) -> R {
        self.try_with(locked)
            .unwrap_or_else(|_| report_recursion(self.handle))
    }

    /// As [`SpinLock::with`], but fails with [`Status::POSSIBLE_DEADLOCK`] if this thread already
    /// holds the lock. It still waits for any other.
    #[inline(always)]
    pub fn try_with<R>(&self, locked: impl FnOnce(&mut T) -> R + Send) -> Result<R> {
        let thread = current_thread();
        if self.holder.load(Relaxed) == thread {
            return Err(Status::POSSIBLE_DEADLOCK);
        }
        // SAFETY: the lock lives for `'d`.
        unsafe { wdf!(WdfSpinLockAcquire, self.handle.raw()) };
        self.holder.store(thread, Relaxed);
        // SAFETY: the lock is held, and was not before, so this is the only reference.
        let result = locked(unsafe { &mut *self.value.get() });
        self.holder.store(0, Relaxed);
        // SAFETY: this thread acquired it above.
        unsafe { wdf!(WdfSpinLockRelease, self.handle.raw()) };
        Ok(result)
    }
}

/// Never zero. A DPC borrows the thread that it interrupts, which cannot be holding a spin lock.
/// The thread's ID would not do, since every CPU's idle thread has the same one.
#[cfg(driver_model__driver_type = "KMDF")]
#[inline(always)]
fn current_thread() -> usize {
    unsafe extern "C" {
        /// The kernel exports it, but the headers make it inline, so wdk-sys has no binding.
        safe fn PsGetCurrentThread() -> usize;
    }
    PsGetCurrentThread()
}

#[cfg(driver_model__driver_type = "UMDF")]
fn current_thread() -> usize {
    #[link(name = "kernel32")]
    unsafe extern "system" {
        safe fn GetCurrentThreadId() -> u32;
    }
    GetCurrentThreadId() as usize
}

#[cold]
fn report_recursion(lock: Handle<'_, WDFSPINLOCK__>) -> ! {
    const WDF_VIOLATION: u32 = 0x10D;
    const WDF_RECURSIVE_LOCK: u64 = 2;
    let lock = lock.raw().addr() as u64;
    #[cfg(driver_model__driver_type = "KMDF")]
    // SAFETY: it may be called at any IRQL.
    unsafe {
        wdk_sys::ntddk::KeBugCheckEx(WDF_VIOLATION, WDF_RECURSIVE_LOCK, lock, 0, 0)
    }
    #[cfg(driver_model__driver_type = "UMDF")]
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
