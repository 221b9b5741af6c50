//! Waiting for the threads that are inside a short section.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use crate::Passive;

/// Counts the threads inside a section, and can be closed to newcomers. Zero is open and empty.
pub(crate) struct Rundown(AtomicU32);

/// A thread's stay in the section.
pub(crate) struct Inside<'a>(&'a Rundown);

impl Rundown {
    const CLOSED: u32 = 1 << 31;

    #[cfg(driver_model__driver_type = "KMDF")]
    pub(crate) const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    /// `None` once it is closed.
    pub(crate) fn enter(&self) -> Option<Inside<'_>> {
        let before = self.0.fetch_add(1, SeqCst);
        let inside = Inside(self);
        (before & Self::CLOSED == 0).then_some(inside)
    }

    /// Turns newcomers away for good, and waits for the rest to leave.
    pub(crate) fn close(&self, passive: Passive<'_>) {
        self.0.fetch_or(Self::CLOSED, SeqCst);
        self.wait_until_empty(passive);
    }

    /// It polls, because that is rare and spares every exit a test for waiters.
    pub(crate) fn wait_until_empty(&self, passive: Passive<'_>) {
        while self.0.load(Acquire) & !Self::CLOSED != 0 {
            crate::event::pause_briefly(passive);
        }
    }
}

impl Drop for Inside<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Release);
    }
}
