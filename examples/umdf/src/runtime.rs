//! The two things that this driver would take from `std`, which cannot be linked without
//! Microsoft's C runtime. With the WDK, delete this file and `#![no_std]`.

use core::alloc::{GlobalAlloc, Layout};
use core::ffi::c_void;
use core::panic::PanicInfo;
use core::ptr::{null, null_mut};

/// What the process's heap gives on 64-bit Windows.
const HEAP_ALIGNMENT: usize = 16;

unsafe extern "system" {
    safe fn GetProcessHeap() -> *mut c_void;
    fn HeapAlloc(heap: *mut c_void, flags: u32, size: usize) -> *mut u8;
    fn HeapFree(heap: *mut c_void, flags: u32, block: *mut u8) -> i32;
    fn RaiseFailFastException(record: *const c_void, context: *const c_void, flags: u32) -> !;
}

struct ProcessHeap;

#[global_allocator]
static ALLOCATOR: ProcessHeap = ProcessHeap;

// SAFETY: the heap is serialised, and an alignment that it cannot give is refused.
unsafe impl GlobalAlloc for ProcessHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() > HEAP_ALIGNMENT {
            return null_mut();
        }
        // SAFETY: the process's heap lives as long as the process.
        unsafe { HeapAlloc(GetProcessHeap(), 0, layout.size()) }
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller says that `alloc` made this block.
        unsafe { HeapFree(GetProcessHeap(), 0, block) };
    }
}

#[panic_handler]
fn end_the_host(_: &PanicInfo<'_>) -> ! {
    // SAFETY: both pointers are optional.
    unsafe { RaiseFailFastException(null(), null(), 0) }
}
