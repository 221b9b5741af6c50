//! Waiting for another thread.

use alloc::boxed::Box;

use crate::{Millis, Passive, Result, try_box};

#[cfg(driver_model__driver_type = "KMDF")]
pub use kernel::Event;
#[cfg(driver_model__driver_type = "KMDF")]
pub(crate) use kernel::pause_briefly;
#[cfg(driver_model__driver_type = "UMDF")]
pub use user::Event;
#[cfg(driver_model__driver_type = "UMDF")]
pub(crate) use user::pause_briefly;

impl Event {
    /// Blocks until the event is set. `PASSIVE_LEVEL`.
    pub fn wait(&self, passive: Passive<'_>) {
        self.block(None, passive);
    }

    /// Blocks until the event is set, or `timeout` has passed. `PASSIVE_LEVEL`.
    pub fn wait_at_most(&self, timeout: Millis, passive: Passive<'_>) {
        self.block(Some(timeout), passive);
    }
}

#[cfg(driver_model__driver_type = "KMDF")]
mod kernel {
    use core::cell::UnsafeCell;
    use core::ptr::{from_mut, null_mut};

    use wdk_sys::ntddk::{
        KeClearEvent, KeDelayExecutionThread, KeInitializeEvent, KeSetEvent, KeWaitForSingleObject,
    };
    use wdk_sys::{_EVENT_TYPE, _KWAIT_REASON, _MODE, KEVENT, LARGE_INTEGER};

    use super::{Box, Millis, Passive, Result, try_box};

    /// Lets other threads run for a millisecond or a clock tick.
    pub(crate) fn pause_briefly(_: Passive<'_>) {
        let mut delay = LARGE_INTEGER {
            QuadPart: Millis(1).relative(),
        };
        // SAFETY: this thread may block.
        let _ = unsafe { KeDelayExecutionThread(_MODE::KernelMode as i8, 0, &mut delay) };
    }

    /// A notification event: once set, it lets every waiter through until it is cleared.
    pub struct Event(Box<UnsafeCell<KEVENT>>);

    // SAFETY: only the kernel touches it, under its own lock.
    unsafe impl Send for Event {}
    // SAFETY: as for `Send`.
    unsafe impl Sync for Event {}

    impl Event {
        /// A new event, not set. IRQL <= `DISPATCH_LEVEL`.
        pub fn new() -> Result<Self> {
            let event = Self(try_box(UnsafeCell::default())?);
            // SAFETY: nobody else has it, and the box keeps it in place.
            unsafe { KeInitializeEvent(event.0.get(), _EVENT_TYPE::NotificationEvent, 0) };
            Ok(event)
        }

        /// IRQL <= `DISPATCH_LEVEL`.
        pub fn set(&self) {
            // SAFETY: `new` initialised it.
            unsafe { KeSetEvent(self.0.get(), 0, 0) };
        }

        /// IRQL <= `DISPATCH_LEVEL`.
        pub fn clear(&self) {
            // SAFETY: `new` initialised it.
            unsafe { KeClearEvent(self.0.get()) }
        }

        pub(super) fn block(&self, timeout: Option<Millis>, _: Passive<'_>) {
            let mut timeout = timeout.map(|timeout| LARGE_INTEGER {
                QuadPart: timeout.relative(),
            });
            let timeout = timeout.as_mut().map_or(null_mut(), from_mut);
            let (reason, mode) = (_KWAIT_REASON::Executive, _MODE::KernelMode as i8);
            // SAFETY: `new` initialised it, and this thread may block.
            let _ = unsafe { KeWaitForSingleObject(self.0.get().cast(), reason, mode, 0, timeout) };
        }
    }
}

#[cfg(driver_model__driver_type = "UMDF")]
mod user {
    use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use super::{Box, Millis, Passive, Result, try_box};

    #[link(name = "synchronization")]
    unsafe extern "system" {
        safe fn WaitOnAddress(address: &AtomicU32, unwanted: &u32, size: usize, millis: u32)
        -> i32;
        safe fn WakeByAddressAll(address: &AtomicU32);
    }

    /// Lets other threads run for a millisecond or a clock tick.
    pub(crate) fn pause_briefly(_: Passive<'_>) {
        WaitOnAddress(&AtomicU32::new(0), &0, 4, 1);
    }

    /// A notification event: once set, it lets every waiter through until it is cleared.
    pub struct Event(Box<AtomicU32>);

    impl Event {
        /// A new event, not set.
        pub fn new() -> Result<Self> {
            try_box(AtomicU32::new(0)).map(Self)
        }

        /// Lets the waiters through.
        pub fn set(&self) {
            self.0.store(1, SeqCst);
            WakeByAddressAll(&self.0);
        }

        /// Makes later waiters block.
        pub fn clear(&self) {
            self.0.store(0, SeqCst);
        }

        pub(super) fn block(&self, timeout: Option<Millis>, _: Passive<'_>) {
            let millis = timeout.map_or(u32::MAX, |timeout| timeout.0);
            while self.0.load(SeqCst) == 0 && WaitOnAddress(&self.0, &0, 4, millis) != 0 {}
        }
    }
}
