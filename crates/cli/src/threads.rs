//! Starts helper threads so that a lack of memory is an error.
//!
//! A new thread allocates before it runs any code of ours, and panics or aborts if it cannot.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::mpsc;
use std::{hint, io, thread};

const STACK: usize = 128 << 10;

/// Fails unless there is room for a thread with the default stack of 2 MiB.
pub fn require_room() -> io::Result<()> {
    let room = Layout::new::<[u8; 3 << 20]>();
    // SAFETY: the layout is not empty. The compiler may drop an allocation that it sees is unused.
    let block = hint::black_box(unsafe { System.alloc(room) });
    if block.is_null() {
        return Err(io::ErrorKind::OutOfMemory.into());
    }
    // SAFETY: it has just been allocated with this layout.
    unsafe { System.dealloc(block, room) };
    Ok(())
}

/// Returns once the thread runs, so that the caller cannot take its room.
pub fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    require_room()?;
    let (running, has_started) = mpsc::channel();
    thread::Builder::new().stack_size(STACK).spawn(move || {
        let _ = running.send(());
        work();
    })?;
    has_started.recv().map_err(io::Error::other)
}
