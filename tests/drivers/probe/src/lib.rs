//! A driver that makes the raw framework calls a test asks for, right or wrong.
//!
//! It decides nothing itself. Each export makes one call, and each callback hands its arguments to
//! the test, which may call the exports from there. `tests/tests/rows` is the other half.

#![no_std]

extern crate wdk_panic;

mod callbacks;
mod calls;
mod irps;
mod objects;
mod system;

#[expect(
    clippy::unsafe_removed_from_name,
    reason = "each use still needs `unsafe`"
)]
use wdk_sys::call_unsafe_wdf_function_binding as wdf;
use wdk_sys::{NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT, WDF_DRIVER_CONFIG};

/// Declares exports. An export's name in the image is its name here.
macro_rules! exports {
    ($($(#[$doc:meta])* fn $name:ident($($input:tt)*) $(-> $output:ty)? $body:block)*) => {$(
        $(#[$doc])*
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($input)*) $(-> $output)? {
            // SAFETY: the arguments are the test's, which breaks a contract only to see the result.
            unsafe { $body }
        }
    )*};
}
use exports;

/// The `Size` field of a framework structure.
const fn size<T>() -> u32 {
    size_of::<T>() as u32
}

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    let mut config = WDF_DRIVER_CONFIG {
        Size: size::<WDF_DRIVER_CONFIG>(),
        EvtDriverDeviceAdd: Some(callbacks::device_add),
        EvtDriverUnload: Some(callbacks::unload),
        ..Default::default()
    };
    let (attributes, handle) = (core::ptr::null_mut(), core::ptr::null_mut());
    // SAFETY: both pointers are the ones the system passed to DriverEntry.
    unsafe {
        wdf!(
            WdfDriverCreate,
            driver,
            path,
            attributes,
            &mut config,
            handle
        )
    }
}
