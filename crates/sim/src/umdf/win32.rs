//! The Win32 functions that a UMDF driver without `std` imports.

use std::time::Duration;

use crate::abi::{Class, Ret, Table};
use crate::kernel::cpu::PASSIVE;
use crate::kernel::exports::{allocate_pool, free_pool};
use crate::kernel::layout::{KernelEvent, read_bytes};
use crate::kernel::pool::Options;
use crate::kernel::thread;
use crate::machine::machine;

const PROCESS_HEAP: u64 = 0x10;
const HEAP_ZERO_MEMORY: u32 = 8;
const INFINITE: u32 = u32::MAX;

pub fn register(table: &mut Table) {
    table.insert("GetCurrentThreadId", PASSIVE, Class::Intrinsic, || {
        thread::current().id
    });
    table.insert("GetProcessHeap", PASSIVE, Class::Intrinsic, || PROCESS_HEAP);
    table.insert(
        "HeapAlloc",
        PASSIVE,
        Class::Fallible(().returned()),
        allocate,
    );
    table.add(
        "HeapFree",
        PASSIVE,
        |_heap: u64, _flags: u32, block: u64| {
            free_pool(block);
            true
        },
    );
    table.add("WaitOnAddress", PASSIVE, wait_on_address);
    table.add("WakeByAddressAll", PASSIVE, |address: u64| {
        machine().event_waiters.wake_all(KernelEvent(address));
    });
}

fn allocate(_heap: u64, flags: u32, len: usize) -> Option<u64> {
    let options = Options {
        zeroed: flags & HEAP_ZERO_MEMORY != 0,
        paged: false,
    };
    allocate_pool(len, u32::from_le_bytes(*b"Heap"), options)
}

/// A change of the value wakes nobody by itself.
fn wait_on_address(address: u64, unwanted: u64, len: usize, millis: u32) -> bool {
    let timeout = (millis != INFINITE).then(|| Duration::from_millis(millis.into()));
    let waiters = &machine().event_waiters;
    read_bytes(address, len) != read_bytes(unwanted, len)
        || waiters.wait(KernelEvent(address), "WakeByAddressAll", timeout)
}
