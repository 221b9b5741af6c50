//! Allocation that reports failure where `Box::new` would panic.

use alloc::boxed::Box;
use core::alloc::Layout;
use core::mem::MaybeUninit;

use crate::{Result, Status};

/// Refuses to compile for a type that the pool cannot align: wdk-alloc and the framework both
/// give 16 bytes, whatever is asked for.
pub(crate) const fn assert_pool_aligned<T>() {
    const { assert!(align_of::<T>() <= 16, "pool memory is aligned to 16 bytes") }
}

/// Moves `value` to non-paged memory. IRQL <= `DISPATCH_LEVEL`.
pub fn try_box<T>(value: T) -> Result<Box<T>> {
    Ok(Box::write(allocate()?, value))
}

/// Room for a `T`. IRQL <= `DISPATCH_LEVEL`.
#[deprecated = "use `try_box`"]
pub fn try_box_uninit<T>() -> Result<Box<MaybeUninit<T>>> {
    allocate()
}

fn allocate<T>() -> Result<Box<MaybeUninit<T>>> {
    assert_pool_aligned::<T>();
    if size_of::<T>() == 0 {
        return Ok(Box::new_uninit());
    }
    // SAFETY: the layout's size is not zero.
    let memory = unsafe { alloc::alloc::alloc(Layout::new::<T>()) };
    if memory.is_null() {
        return Err(Status::INSUFFICIENT_RESOURCES);
    }
    // SAFETY: it came from the global allocator with T's layout.
    Ok(unsafe { Box::from_raw(memory.cast()) })
}
