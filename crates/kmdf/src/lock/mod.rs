//! A spin lock that owns what it guards.

#[cfg_attr(driver_model__driver_type = "KMDF", path = "kernel.rs")]
#[cfg_attr(driver_model__driver_type = "UMDF", path = "user.rs")]
mod system;

use core::cell::UnsafeCell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use self::system::{Held, RawLock, current_thread};
use crate::{Device, Result, Status};

const WDF_VIOLATION: u32 = 0x10D;
const WDF_RECURSIVE_LOCK: u64 = 2;

/// The system's lock, and who holds it.
struct Lock<'d> {
    raw: RawLock<'d>,
    /// The holder's thread, or zero. Only that thread writes its own number here, so a thread that
    /// reads its own number holds the lock.
    holder: AtomicUsize,
}

impl Lock<'_> {
    fn acquire(&self) -> Held {
        let thread = current_thread();
        if self.holder.load(Relaxed) == thread {
            self.raw.report_recursion();
        }
        let held = self.raw.acquire();
        self.holder.store(thread, Relaxed);
        held
    }

    /// # Safety
    /// `held` is from this thread's latest `acquire`, which was of this lock.
    unsafe fn release(&self, held: Held) {
        self.holder.store(0, Relaxed);
        // SAFETY: the caller's conditions are the same.
        unsafe { self.raw.release(held) }
    }
}

/// A spin lock and the value that it guards. IRQL <= `DISPATCH_LEVEL`.
pub struct SpinLock<'d, T> {
    lock: Lock<'d>,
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
        SpinLock {
            lock: self.lock,
            value: UnsafeCell::new(value),
        }
    }
}

impl<'d, T> SpinLock<'d, T> {
    /// A lock for the callbacks of `device`.
    pub fn new<D>(device: Device<'d, D>, value: T) -> Result<Self> {
        let lock = Lock {
            raw: RawLock::new(device)?,
            holder: AtomicUsize::new(0),
        };
        Ok(Self {
            lock,
            value: UnsafeCell::new(value),
        })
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
        let held = self.lock.acquire();
        // SAFETY: the lock is held, and was not before, so this is the only reference.
        let result = locked(unsafe { &mut *self.value.get() });
        // SAFETY: this thread acquired it above, and `locked` has released all that it took.
        unsafe { self.lock.release(held) };
        result
    }

    /// As [`SpinLock::with`], but fails with [`Status::POSSIBLE_DEADLOCK`] if this thread already
    /// holds the lock. It still waits for any other.
    pub fn try_with<R>(&self, locked: impl FnOnce(&mut T) -> R + Send) -> Result<R> {
        if self.lock.holder.load(Relaxed) == current_thread() {
            return Err(Status::POSSIBLE_DEADLOCK);
        }
        Ok(self.with(locked))
    }
}
