//! Waiting for another thread.

use alloc::boxed::Box;

pub(crate) use raw::RawEvent;

use crate::{Passive, Result, try_box};

/// A notification event: once set, it lets every waiter through until it is cleared.
pub struct Event(Box<RawEvent>);

impl Event {
    /// A new event, not set. IRQL <= `DISPATCH_LEVEL`.
    pub fn new() -> Result<Self> {
        let event = try_box(RawEvent::default())?;
        // SAFETY: nobody else has it, and the box keeps it in place.
        unsafe { event.initialize() };
        Ok(Self(event))
    }

    /// IRQL <= `DISPATCH_LEVEL`.
    pub fn set(&self) {
        // SAFETY: `new` initialised it, and `self` keeps it alive.
        unsafe { RawEvent::set(&raw const *self.0) }
    }

    /// IRQL <= `DISPATCH_LEVEL`.
    pub fn clear(&self) {
        // SAFETY: `new` initialised it.
        unsafe { self.0.clear() }
    }

    /// Blocks until the event is set. `PASSIVE_LEVEL`.
    pub fn wait(&self, passive: Passive<'_>) {
        // SAFETY: `new` initialised it.
        unsafe { self.0.wait(passive) }
    }
}

/// An event in place. It must be initialised before any other call, and must not move afterwards.
/// `set` takes a pointer, because the thread that it wakes may free the event before it returns.
#[cfg(driver_model__driver_type = "KMDF")]
mod raw {
    use core::cell::UnsafeCell;
    use core::ptr::null_mut;

    use wdk_sys::ntddk::{KeClearEvent, KeInitializeEvent, KeSetEvent, KeWaitForSingleObject};
    use wdk_sys::{_EVENT_TYPE, _KWAIT_REASON, _MODE, KEVENT};

    #[derive(Default)]
    #[repr(transparent)]
    pub(crate) struct RawEvent(UnsafeCell<KEVENT>);

    // SAFETY: only the kernel touches it, under its own lock.
    unsafe impl Send for RawEvent {}
    // SAFETY: as for `Send`.
    unsafe impl Sync for RawEvent {}

    impl RawEvent {
        pub(crate) unsafe fn initialize(&self) {
            // SAFETY: the caller has the event to itself.
            unsafe { KeInitializeEvent(self.0.get(), _EVENT_TYPE::NotificationEvent, 0) }
        }

        pub(crate) unsafe fn set(event: *const Self) {
            // SAFETY: the caller says that it is initialised.
            unsafe { KeSetEvent(event.cast_mut().cast(), 0, 0) };
        }

        pub(crate) unsafe fn clear(&self) {
            // SAFETY: the caller says that it is initialised.
            unsafe { KeClearEvent(self.0.get()) }
        }

        pub(crate) unsafe fn wait(&self, _: crate::Passive<'_>) {
            let (reason, mode) = (_KWAIT_REASON::Executive, _MODE::KernelMode as i8);
            // SAFETY: the caller says that it is initialised. With no alerts and no time-out, the
            // wait can only succeed.
            let _ =
                unsafe { KeWaitForSingleObject(self.0.get().cast(), reason, mode, 0, null_mut()) };
        }
    }
}

#[cfg(driver_model__driver_type = "UMDF")]
mod raw {
    use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

    #[link(name = "synchronization")]
    unsafe extern "system" {
        fn WaitOnAddress(address: *const u32, unwanted: &u32, size: usize, millis: u32) -> i32;
        fn WakeByAddressAll(address: *const u32);
    }

    #[derive(Default)]
    #[repr(transparent)]
    pub(crate) struct RawEvent(AtomicU32);

    impl RawEvent {
        pub(crate) unsafe fn initialize(&self) {}

        pub(crate) unsafe fn set(event: *const Self) {
            // SAFETY: the event is alive until a waiter sees this store.
            unsafe { &*event }.0.store(1, SeqCst);
            // SAFETY: the address is only a key, and is not read.
            unsafe { WakeByAddressAll(event.cast()) }
        }

        pub(crate) unsafe fn clear(&self) {
            self.0.store(0, SeqCst);
        }

        pub(crate) unsafe fn wait(&self, _: crate::Passive<'_>) {
            while self.0.load(SeqCst) == 0 {
                // SAFETY: both addresses are of live 4-byte values.
                unsafe { WaitOnAddress(self.0.as_ptr(), &0, 4, u32::MAX) };
            }
        }
    }
}
