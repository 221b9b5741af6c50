//! All that differs between Linux and Windows hosts: address space and hardware traps.

#[cfg_attr(unix, path = "linux.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod os;

pub use os::prepare_thread;

use crate::machine::out_of_memory;

pub const PAGE: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    None,
    Read,
    ReadWrite,
    ReadExecute,
    All,
}

/// Zeroed pages, followed by one that can never be touched.
pub struct Region {
    pub start: u64,
    pub len: usize,
}

impl Region {
    pub fn new(len: usize) -> Option<Self> {
        let len = len.next_multiple_of(PAGE);
        let region = Self {
            start: os::reserve(len + PAGE)?,
            len,
        };
        // SAFETY: the pages were reserved just above, and nothing refers to them.
        unsafe { os::protect(region.start, len, Access::ReadWrite) }.then_some(region)
    }

    pub fn end(&self) -> u64 {
        self.start + self.len as u64
    }

    /// Changes the access to the pages that hold `len` bytes from a page-aligned `offset`.
    pub fn protect(&self, offset: usize, len: usize, access: Access) {
        assert!(offset + len <= self.len);
        // SAFETY: the range is inside this region, to which no Rust reference is ever kept.
        let changed = len == 0 || unsafe { os::protect(self.start + offset as u64, len, access) };
        if !changed {
            // The range is valid, so the host has run out of mappings or of commit charge.
            out_of_memory();
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: this is the whole of the reservation that `new` made.
        unsafe { os::release(self.start, self.len + PAGE) };
    }
}
