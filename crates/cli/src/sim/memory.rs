//! Ends a simulated run in good order when the host has no more memory, as under `ulimit -v`.
//!
//! Rust aborts when an allocation fails. So a reserve is kept, and the first failure gives it up:
//! enough to stop the run, write its report and say why.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{self, Write};
use std::process;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Result, anyhow};
use memmap2::MmapMut;

pub const ADVICE: &str = "the simulator ran out of memory: raise this process's limit, or lower \
                          BufferSize, PoolSize, ReadSize or --client-read";

const RESERVE_SIZE: usize = 2 << 20;

/// A mapping, since a block of the heap might go back only to the thread that allocated it.
static RESERVE: Mutex<Option<MmapMut>> = Mutex::new(None);
static RAN_OUT: AtomicBool = AtomicBool::new(false);

#[global_allocator]
static ALLOCATOR: WithReserve = WithReserve;

fn reserve() -> MutexGuard<'static, Option<MmapMut>> {
    RESERVE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn set_reserve_aside() -> Result<()> {
    let mapping = MmapMut::map_anon(RESERVE_SIZE).map_err(|_| anyhow!(ADVICE))?;
    *reserve() = Some(mapping);
    Ok(())
}

/// Notes that the host has refused memory, and gives up the reserve. It allocates nothing.
pub fn run_out() {
    RAN_OUT.store(true, Ordering::Relaxed);
    *reserve() = None;
}

pub fn has_run_out() -> bool {
    RAN_OUT.load(Ordering::Relaxed)
}

struct WithReserve;

fn or_from_reserve(allocate: impl Fn() -> *mut u8) -> *mut u8 {
    let mut block = allocate();
    if block.is_null() {
        run_out();
        block = allocate();
    }
    if block.is_null() {
        // Standard error has no buffer, so this allocates nothing.
        let _ = writeln!(io::stderr(), "readaheadctl: {ADVICE}");
        process::exit(1);
    }
    block
}

// SAFETY: every block comes from `System` and goes back to it, and nothing here unwinds.
unsafe impl GlobalAlloc for WithReserve {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same.
        or_from_reserve(|| unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same.
        or_from_reserve(|| unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's contract is the same, and a failure leaves the block as it was.
        or_from_reserve(|| unsafe { System.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(block, layout) }
    }
}
