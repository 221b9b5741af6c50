//! The callbacks, each of which reports to the test and returns what the test says.

use core::ffi::{CStr, c_void};

use wdk_sys::ntddk::DbgPrint;
use wdk_sys::*;

/// Prints the callback's name. The test hooks the print, where it finds the callback's arguments
/// and the place for its result.
fn report(name: &CStr, [first, second]: [usize; 2]) -> NTSTATUS {
    let mut status = STATUS_SUCCESS;
    let (text, length, result) = (name.as_ptr(), name.count_bytes(), &raw mut status);
    // SAFETY: the format reads one string, and `text` is one.
    unsafe { DbgPrint(c"%s\n".as_ptr(), text, length, result, first, second) };
    status
}

macro_rules! callbacks {
    ($($function:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? = $name:literal $words:expr;)*) => {$(
        pub extern "C" fn $function($($argument: $type),*) $(-> $result)? {
            let _status = report($name, $words);
            $(_status as $result)?
        }
    )*};
}

callbacks! {
    device_add(_driver: WDFDRIVER, init: PWDFDEVICE_INIT) -> NTSTATUS = c"DeviceAdd" [init.addr(), 0];
    unload(_driver: WDFDRIVER) = c"DriverUnload" [0; 2];
    prepare_hardware(_device: WDFDEVICE, _raw: WDFCMRESLIST, _translated: WDFCMRESLIST) -> NTSTATUS
        = c"PrepareHardware" [0; 2];
    release_hardware(_device: WDFDEVICE, _translated: WDFCMRESLIST) -> NTSTATUS
        = c"ReleaseHardware" [0; 2];
    d0_entry(_device: WDFDEVICE, from: WDF_POWER_DEVICE_STATE) -> NTSTATUS
        = c"D0Entry" [from as usize, 0];
    d0_exit(_device: WDFDEVICE, to: WDF_POWER_DEVICE_STATE) -> NTSTATUS = c"D0Exit" [to as usize, 0];
    smio_init(_device: WDFDEVICE) -> NTSTATUS = c"SmioInit" [0; 2];
    smio_suspend(_device: WDFDEVICE) -> NTSTATUS = c"SmioSuspend" [0; 2];
    smio_restart(_device: WDFDEVICE) -> NTSTATUS = c"SmioRestart" [0; 2];
    smio_flush(_device: WDFDEVICE) = c"SmioFlush" [0; 2];
    smio_cleanup(_device: WDFDEVICE) = c"SmioCleanup" [0; 2];
    query_stop(_device: WDFDEVICE) -> NTSTATUS = c"QueryStop" [0; 2];
    query_remove(_device: WDFDEVICE) -> NTSTATUS = c"QueryRemove" [0; 2];
    surprise_removal(_device: WDFDEVICE) = c"SurpriseRemoval" [0; 2];
    file_create(_device: WDFDEVICE, request: WDFREQUEST, file: WDFFILEOBJECT)
        = c"FileCreate" [request.addr(), file.addr()];
    read(_queue: WDFQUEUE, request: WDFREQUEST, _length: usize) = c"Read" [request.addr(), 0];
    routine(request: WDFREQUEST, _target: WDFIOTARGET, params: PWDF_REQUEST_COMPLETION_PARAMS, _context: WDFCONTEXT)
        = c"routine" [request.addr(), final_status(params)];
    preprocess(_device: WDFDEVICE, irp: PIRP) -> NTSTATUS = c"Preprocess" [irp.addr(), 0];
    dispatch(_device: WDFDEVICE, _major: u8, _minor: u8, _code: u32, _own: WDFCONTEXT, irp: PIRP, context: WDFCONTEXT) -> NTSTATUS
        = c"Dispatch" [irp.addr(), context.addr()];
    timer(_timer: WDFTIMER) = c"Timer" [0; 2];
    cleanup(object: WDFOBJECT) = c"cleanup" [object.addr(), 0];
    destroy(object: WDFOBJECT) = c"destroy" [object.addr(), 0];
}

fn final_status(params: PWDF_REQUEST_COMPLETION_PARAMS) -> usize {
    // SAFETY: the framework passes a completion routine its parameters, with the status filled in.
    unsafe { (*params).IoStatus.__bindgen_anon_1.Status as usize }
}

/// The WDM completion routine of an IRP that the probe allocated and will free.
pub extern "C" fn irp_completed(_: PDEVICE_OBJECT, irp: PIRP, _: *mut c_void) -> NTSTATUS {
    report(c"IrpCompleted", [irp.addr(), 0]);
    STATUS_MORE_PROCESSING_REQUIRED
}
