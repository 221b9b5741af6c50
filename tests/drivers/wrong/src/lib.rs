//! A filter that makes, on purpose, the mistake that a control code asks for.
//!
//! `tests/tests/verifier` checks that the simulator catches each. Never load it on Windows.

#![no_std]

extern crate wdk_panic;

mod act;
mod features;
mod mistakes;
mod raw;

use core::ptr::null_mut;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use wdk_sys::{
    _WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchParallel, NTSTATUS, PCUNICODE_STRING,
    PDRIVER_OBJECT, STATUS_INVALID_DEVICE_REQUEST, STATUS_SUCCESS, WDF_DRIVER_CONFIG,
    WDF_IO_QUEUE_CONFIG, WDFDEVICE_INIT, WDFDRIVER, WDFQUEUE, WDFREQUEST,
};

use act::Act;
use raw::{call, size};

/// A test sets this before `DriverEntry`, when there is no other way to ask for a mistake.
#[unsafe(no_mangle)]
static SKIP_DRIVER_CREATE: AtomicBool = AtomicBool::new(false);

#[unsafe(export_name = "DriverEntry")]
extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    if SKIP_DRIVER_CREATE.load(Relaxed) {
        return STATUS_SUCCESS;
    }
    let mut config = WDF_DRIVER_CONFIG {
        Size: size::<WDF_DRIVER_CONFIG>(),
        EvtDriverDeviceAdd: Some(device_add),
        ..Default::default()
    };
    call!(
        WdfDriverCreate,
        driver,
        path,
        null_mut(),
        &mut config,
        null_mut()
    )
}

extern "C" fn device_add(_: WDFDRIVER, mut init: *mut WDFDEVICE_INIT) -> NTSTATUS {
    let mut device = null_mut();
    call!(WdfFdoInitSetFilter, init);
    let status = call!(WdfDeviceCreate, &mut init, null_mut(), &mut device);
    if status < 0 {
        return status;
    }
    raw::create_locks();
    let mut config = WDF_IO_QUEUE_CONFIG {
        Size: size::<WDF_IO_QUEUE_CONFIG>(),
        DispatchType: WdfIoQueueDispatchParallel,
        DefaultQueue: 1,
        EvtIoDeviceControl: Some(device_control),
        ..Default::default()
    };
    config.Settings.Parallel.NumberOfPresentedRequests = u32::MAX;
    call!(
        WdfIoQueueCreate,
        device,
        &mut config,
        null_mut(),
        null_mut()
    )
}

extern "C" fn device_control(queue: WDFQUEUE, request: WDFREQUEST, _: usize, _: usize, code: u32) {
    let target = call!(WdfDeviceGetIoTarget, call!(WdfIoQueueGetDevice, queue));
    match Act::ALL.iter().find(|act| act.control_code() == code) {
        Some(&act) => mistakes::perform(act, request, target),
        None => call!(WdfRequestComplete, request, STATUS_INVALID_DEVICE_REQUEST),
    }
}
