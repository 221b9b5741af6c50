//! Stands in for the WDK's `WdfDriverStubUm.lib`: binds the DLL to UMDF through the host's loader
//! interface, and calls `DriverEntry`. The host unloads the driver by itself.
//!
//! It is linked as a plain archive, so it must call nothing in `core`.

#![no_std]
#![allow(non_upper_case_globals)]

use core::ffi::c_void;
use core::ptr::{null, null_mut};

const MINOR_VERSION: u32 = include!("minor_version");
const FUNCTION_COUNT: u32 = 274;
const STATUS_INVALID_PARAMETER: i32 = 0xC000_000D_u32 as i32;

/// Microsoft publishes the entry point's prototype, but not this structure.
#[repr(C)]
struct LoaderInterface {
    size: u32,
    bind: unsafe extern "system" fn(*mut c_void, *mut BindInfo, *mut *mut c_void) -> i32,
    _rest: [usize; 5],
}

#[repr(C)]
struct BindInfo {
    size: u32,
    component: *const u16,
    version: [u32; 3],
    function_count: u32,
    function_table: *mut *const c_void,
    module: *mut c_void,
}

unsafe extern "system" {
    fn DriverEntry(driver: *mut c_void, path: *const c_void) -> i32;
}

#[unsafe(no_mangle)]
static mut WdfFunctions_02033: *const c_void = null();
#[unsafe(no_mangle)]
static mut WdfDriverGlobals: *mut c_void = null_mut();
/// wdk-sys checks each call against this, and the framework leaves it alone.
#[unsafe(no_mangle)]
static mut WdfFunctionCount: u32 = FUNCTION_COUNT;

/// A section of its own marks the image, so that tools can refuse to install it.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".simonly")]
static NoWdkMarker: [u8; 46] = *b"Built without the WDK: for the simulator only.";

static mut BIND_INFO: BindInfo = BindInfo {
    size: size_of::<BindInfo>() as u32,
    component: null(),
    version: [2, MINOR_VERSION, 0],
    function_count: FUNCTION_COUNT,
    function_table: &raw mut WdfFunctions_02033,
    module: null_mut(),
};

#[unsafe(no_mangle)]
unsafe extern "system" fn FxDriverEntryUm(
    loader: &LoaderInterface,
    context: *mut c_void,
    driver: *mut c_void,
    path: *const c_void,
) -> i32 {
    if (loader.size as usize) < size_of::<LoaderInterface>() {
        return STATUS_INVALID_PARAMETER;
    }
    // SAFETY: the host calls this once, so nothing else is using the statics.
    let status = unsafe { (loader.bind)(context, &raw mut BIND_INFO, &raw mut WdfDriverGlobals) };
    if status < 0 {
        return status;
    }
    // SAFETY: the image is bound, and these are the host's arguments.
    unsafe { DriverEntry(driver, path) }
}
