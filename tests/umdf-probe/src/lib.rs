//! A UMDF 2 driver that makes, at device add, the calls that the device's registry values ask for.
//! The tests watch the results.

#![no_std]

#[path = "../../../examples/umdf/src/runtime.rs"]
mod runtime;

use core::ptr::null_mut;

use kmdf::request::{Operation, Request, ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT};
use kmdf::{Device, DeviceEvents, DeviceInit, Driver, Hresult, Passive, Result, Status};
use wdk_sys::{
    _WDF_EXECUTION_LEVEL, _WDF_SYNCHRONIZATION_SCOPE, NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT,
    WDF_OBJECT_ATTRIBUTES, WDF_TIMER_CONFIG, call_unsafe_wdf_function_binding,
};

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: this is DriverEntry, and these are its arguments.
    unsafe { kmdf::driver_entry::<Probe>(driver, path) }
}

struct Probe;

impl DeviceEvents<'_> for Probe {}

impl Driver for Probe {
    type State<'d> = Self;

    fn add_device<'d>(init: DeviceInit<'d, Self>, passive: Passive<'_>) -> Result<Self> {
        let key = init.open_registry_key(passive)?;
        let device = init.create()?;
        if let Ok(value) = key.query_u32("Hresult") {
            reuse_with(device, Hresult(value.cast_signed()))?;
        }
        if let Ok(value) = key.query_u32("HighResolution") {
            create_timer(device, value != 0)?;
        }
        if let Ok(index) = key.query_u32("TableIndex") {
            call_table_entry(index as usize);
        }
        Ok(Self)
    }
}

/// Reuses a request with this status, and asks the framework what the request now reports.
fn reuse_with(device: Device<'_, Probe>, status: Hresult) -> Result<()> {
    let request = Request::create(device, device.io_target(), Operation::Read { length: 1 })?;
    let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, status);
    let request = request.reuse(&params).map_err(|error| error.reason)?;
    // SAFETY: the driver owns the request.
    let _watched = unsafe { call_unsafe_wdf_function_binding!(WdfRequestGetStatus, request.raw()) };
    Ok(())
}

/// A raw call, since `Timer::high_resolution` does not exist under UMDF.
fn create_timer(device: Device<'_, Probe>, high_resolution: bool) -> Result<()> {
    let mut config = WDF_TIMER_CONFIG {
        Size: size_of::<WDF_TIMER_CONFIG>() as u32,
        UseHighResolutionTimer: high_resolution.into(),
        ..Default::default()
    };
    let mut attributes = WDF_OBJECT_ATTRIBUTES {
        Size: size_of::<WDF_OBJECT_ATTRIBUTES>() as u32,
        ExecutionLevel: _WDF_EXECUTION_LEVEL::WdfExecutionLevelInheritFromParent,
        SynchronizationScope: _WDF_SYNCHRONIZATION_SCOPE::WdfSynchronizationScopeInheritFromParent,
        ParentObject: device.raw().cast(),
        ..Default::default()
    };
    let mut timer = null_mut();
    // SAFETY: both structures are complete.
    Status(unsafe {
        call_unsafe_wdf_function_binding!(WdfTimerCreate, &mut config, &mut attributes, &mut timer)
    })
    .ok()
}

/// For a function that the bindings do not declare. The call is to end the run, so it is given no
/// arguments.
fn call_table_entry(index: usize) {
    // SAFETY: the test gives an index into the table, of a function that the simulator lacks.
    unsafe {
        if let Some(function) = *wdk_sys::WdfFunctions.add(index) {
            function();
        }
    }
}
