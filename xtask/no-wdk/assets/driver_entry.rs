//! Stands in for the WDK's `WdfDriverEntry.lib`: binds the image to KMDF through WDFLDR, calls
//! `DriverEntry`, and unbinds at unload.
//!
//! It is linked as a plain archive, so it must call nothing in `core`. The system runs a driver's
//! entry and unload one at a time, which is all the locking that the statics need.

#![no_std]
#![allow(non_upper_case_globals)]

use core::ffi::c_void;
use core::ptr::{null, null_mut};

const MINOR_VERSION: u32 = include!("minor_version");
/// The same in KMDF 1.31 and 1.33.
const FUNCTION_COUNT: u32 = 458;
const PATH_CAPACITY: usize = 260;
const STATUS_NAME_TOO_LONG: i32 = 0xC000_0106_u32 as i32;

type Unload = unsafe extern "system" fn(*mut DriverObject);

#[repr(C)]
struct DriverObject {
    _before: [usize; 13],
    unload: Option<Unload>,
}

#[repr(C)]
struct UnicodeString {
    length: u16,
    capacity: u16,
    buffer: *mut u16,
}

#[repr(C)]
struct Globals {
    _before: [u8; 48],
    displace_driver_unload: u8,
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
    fn DriverEntry(driver: *mut DriverObject, path: *const UnicodeString) -> i32;
    fn WdfVersionBind(
        driver: *mut DriverObject,
        path: *mut UnicodeString,
        info: *mut BindInfo,
        globals: *mut *mut Globals,
    ) -> i32;
    fn WdfVersionUnbind(
        path: *mut UnicodeString,
        info: *mut BindInfo,
        globals: *mut Globals,
    ) -> i32;
}

/// Named as the bindings name it, whichever version the image asks for.
#[unsafe(no_mangle)]
static mut WdfFunctions_01033: *const c_void = null();
#[unsafe(no_mangle)]
static mut WdfDriverGlobals: *mut Globals = null_mut();
/// wdk-sys checks each call against this, and the framework leaves it alone.
#[unsafe(no_mangle)]
static mut WdfFunctionCount: u32 = FUNCTION_COUNT;

/// A section of its own marks the image, so that tools can refuse to install it.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".simonly")]
static NoWdkMarker: [u8; 46] = *b"Built without the WDK: for the simulator only.";

static COMPONENT: [u16; 12] = {
    let mut wide = [0; 12];
    let mut index = 0;
    while index < 11 {
        wide[index] = b"KmdfLibrary"[index] as u16;
        index += 1;
    }
    wide
};

static mut BIND_INFO: BindInfo = BindInfo {
    size: size_of::<BindInfo>() as u32,
    component: COMPONENT.as_ptr(),
    version: [1, MINOR_VERSION, 0],
    function_count: FUNCTION_COUNT,
    function_table: &raw mut WdfFunctions_01033,
    module: null_mut(),
};

/// The system frees its copy of the registry path when `DriverEntry` returns.
static mut PATH: UnicodeString = UnicodeString {
    length: 0,
    capacity: 2 * PATH_CAPACITY as u16,
    buffer: (&raw mut PATH_BUFFER).cast(),
};
static mut PATH_BUFFER: [u16; PATH_CAPACITY] = [0; PATH_CAPACITY];
static mut FRAMEWORK_UNLOAD: Option<Unload> = None;

#[unsafe(no_mangle)]
unsafe extern "system" fn FxDriverEntry(driver: *mut DriverObject, path: &UnicodeString) -> i32 {
    let units = usize::from(path.length / 2);
    if units >= PATH_CAPACITY {
        return STATUS_NAME_TOO_LONG;
    }
    // SAFETY: the system passes a valid driver object and path, and the path fits the buffer.
    unsafe {
        PATH.buffer.copy_from_nonoverlapping(path.buffer, units);
        PATH.length = path.length;
        let globals = &raw mut WdfDriverGlobals;
        let status = WdfVersionBind(driver, &raw mut PATH, &raw mut BIND_INFO, globals);
        if status < 0 {
            return status;
        }
        let status = DriverEntry(driver, path);
        if status < 0 {
            WdfVersionUnbind(&raw mut PATH, &raw mut BIND_INFO, WdfDriverGlobals);
        } else if (*WdfDriverGlobals).displace_driver_unload != 0 {
            FRAMEWORK_UNLOAD = (*driver).unload;
            (*driver).unload = Some(unload);
        }
        status
    }
}

unsafe extern "system" fn unload(driver: *mut DriverObject) {
    // SAFETY: the system calls this once, after a successful bind.
    unsafe {
        if let Some(framework_unload) = FRAMEWORK_UNLOAD {
            framework_unload(driver);
        }
        WdfVersionUnbind(&raw mut PATH, &raw mut BIND_INFO, WdfDriverGlobals);
    }
}
