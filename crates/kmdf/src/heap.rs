//! Allocation that reports failure where `Box::new` would panic.

use alloc::boxed::Box;
use core::alloc::Layout;
use core::ptr::NonNull;

use crate::{Result, Status};

/// Refuses to compile for a type that the pool cannot align: wdk-alloc and the framework both
/// give 16 bytes, whatever is asked for.
pub(crate) const fn assert_pool_aligned<T>() {
    const { assert!(align_of::<T>() <= 16, "pool memory is aligned to 16 bytes") }
}

/// Moves `value` to non-paged memory. IRQL <= `DISPATCH_LEVEL`.
pub fn try_box<T>(value: T) -> Result<Box<T>> {
    assert_pool_aligned::<T>();
    if size_of::<T>() == 0 {
        return Ok(Box::new(value));
    }
    // SAFETY: the layout's size is not zero.
    let memory = unsafe { alloc::alloc::alloc(Layout::new::<T>()) };
    let memory = NonNull::new(memory.cast::<T>()).ok_or(Status::INSUFFICIENT_RESOURCES)?;
    // SAFETY: the memory is new, and has T's size and alignment.
    unsafe { memory.write(value) };
    // SAFETY: it came from the global allocator with T's layout, and holds a T.
    Ok(unsafe { Box::from_raw(memory.as_ptr()) })
}
