//! Starts helper threads so that a lack of memory is an error.
//!
//! A new thread allocates before it runs any code of ours, and panics or aborts if it cannot.

use std::sync::mpsc;
use std::{io, thread};

use memmap2::MmapMut;

const STACK: usize = 128 << 10;

/// Fails unless there is room for a thread with the default stack of 2 MiB.
pub fn require_room() -> io::Result<()> {
    let room = MmapMut::map_anon(3 << 20);
    room.map(drop)
        .map_err(|_| io::ErrorKind::OutOfMemory.into())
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
