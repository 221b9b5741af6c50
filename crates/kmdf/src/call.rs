//! Calling the framework.

/// wdk-sys's `call_unsafe_wdf_function_binding!`, with its bounds check made provable.
macro_rules! wdf {
    ($($call:tt)*) => {{
        $crate::call::assume_whole_table();
        wdk_sys::call_unsafe_wdf_function_binding!($($call)*)
    }};
}

pub(crate) use wdf;

/// wdk-sys checks each call against the length of the function table, and panics if it is too
/// short. Saying how long it is takes that panic, and three instructions, out of every call.
#[inline(always)]
pub(crate) fn assume_whole_table() {
    /// The table's length in KMDF 1.15 and in UMDF 2.15.
    const SHORTEST: usize = if cfg!(driver_model__driver_type = "KMDF") {
        444
    } else {
        257
    };
    let length = wdk_sys::wdf::__private::get_wdf_function_count();
    // SAFETY: no driver code runs before the bind, every Windows that has `ExAllocatePool2` has a
    // later framework than that, and tables only grow.
    unsafe { core::hint::assert_unchecked(length >= SHORTEST) }
}
