//! Correct uses of the parts of the framework that the project's own drivers leave alone.

use core::ffi::c_void;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

use wdk_sys::_WDF_EXECUTION_LEVEL::WdfExecutionLevelPassive;
use wdk_sys::_WDF_IO_QUEUE_DISPATCH_TYPE::{
    WdfIoQueueDispatchManual, WdfIoQueueDispatchSequential,
};
use wdk_sys::_WDF_IO_TARGET_OPEN_TYPE::WdfIoTargetOpenByName;
use wdk_sys::_WDF_REQUEST_SEND_OPTIONS_FLAGS::WDF_REQUEST_SEND_OPTION_SYNCHRONOUS;
use wdk_sys::_WDF_REQUEST_STOP_ACTION_FLAGS::WdfRequestStopActionSuspend;
use wdk_sys::_WDF_SYNCHRONIZATION_SCOPE::WdfSynchronizationScopeInheritFromParent;
use wdk_sys::_WDF_TRI_STATE::WdfTrue;
use wdk_sys::{
    IRP_MJ_READ, NTSTATUS, PDEVICE_OBJECT, PIRP, SL_INVOKE_ON_SUCCESS, STATUS_CANCELLED,
    STATUS_MORE_PROCESSING_REQUIRED, STATUS_SUCCESS, WDF_IO_QUEUE_CONFIG,
    WDF_IO_TARGET_OPEN_PARAMS, WDF_OBJECT_ATTRIBUTES, WDF_REQUEST_SEND_OPTIONS, WDF_TIMER_CONFIG,
    WDFCONTEXT, WDFDEVICE, WDFIOTARGET, WDFQUEUE, WDFREQUEST, WDFREQUEST__, WDFTIMER, ntddk,
};

use crate::act::Act;
use crate::mistakes::input;
use crate::raw::{Read, call, size, succeed, unchecked};

/// Returns whether the act is one of these. Each sees to its request's completion.
pub fn perform(act: Act, request: WDFREQUEST, target: WDFIOTARGET) -> bool {
    let device = call!(WdfIoTargetGetDevice, target);
    match act {
        Act::HoldOnPowerManagedQueue => hold_on_power_managed_queue(device, request),
        Act::PurgeQueue => purge_queue(device, request),
        Act::RestartPassiveTimer => restart_passive_timer(device, request),
        Act::ReadByName => read_by_name(device, request),
        Act::SendOwnIrp => send_own_irp(target, request),
        Act::CountWithoutLock => answer(request, count(request)),
        Act::CountWithWaitLock => {
            let lock = crate::raw::WAIT_LOCK.load(Relaxed);
            _ = call!(WdfWaitLockAcquire, lock, null_mut());
            let count = count(request);
            call!(WdfWaitLockRelease, lock);
            answer(request, count);
        }
        _ => return false,
    }
    true
}

fn answer(request: WDFREQUEST, information: u64) {
    call!(
        WdfRequestCompleteWithInformation,
        request,
        STATUS_SUCCESS,
        information
    );
}

/// An increment with a call, and so a chance of a thread switch, in the middle.
fn count(request: WDFREQUEST) -> u64 {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let count = COUNT.load(Relaxed) + 1;
    _ = call!(WdfRequestGetStatus, request);
    COUNT.store(count, Relaxed);
    count
}

fn forward_to_new_queue(
    device: WDFDEVICE,
    request: WDFREQUEST,
    mut config: WDF_IO_QUEUE_CONFIG,
) -> WDFQUEUE {
    let mut queue = null_mut();
    config.Size = size::<WDF_IO_QUEUE_CONFIG>();
    _ = call!(
        WdfIoQueueCreate,
        device,
        &mut config,
        null_mut(),
        &mut queue
    );
    _ = call!(WdfRequestForwardToIoQueue, request, queue);
    queue
}

/// Keeps the request through a sleep and completes it at the resume; a removal cancels it.
fn hold_on_power_managed_queue(device: WDFDEVICE, request: WDFREQUEST) {
    extern "C" fn keep(_: WDFQUEUE, _: WDFREQUEST) {}
    extern "C" fn resume(_: WDFQUEUE, request: WDFREQUEST) {
        succeed(request);
    }
    extern "C" fn stop(_: WDFQUEUE, request: WDFREQUEST, action: u32) {
        if action == WdfRequestStopActionSuspend as u32 {
            call!(WdfRequestStopAcknowledge, request, 0);
        } else {
            call!(WdfRequestComplete, request, STATUS_CANCELLED);
        }
    }
    let config = WDF_IO_QUEUE_CONFIG {
        DispatchType: WdfIoQueueDispatchSequential,
        PowerManaged: WdfTrue,
        EvtIoDefault: Some(keep),
        EvtIoStop: Some(stop),
        EvtIoResume: Some(resume),
        ..Default::default()
    };
    forward_to_new_queue(device, request, config);
}

fn purge_queue(device: WDFDEVICE, request: WDFREQUEST) {
    extern "C" fn purged(_: WDFQUEUE, _: WDFCONTEXT) {}
    let config = WDF_IO_QUEUE_CONFIG {
        DispatchType: WdfIoQueueDispatchManual,
        ..Default::default()
    };
    let queue = forward_to_new_queue(device, request, config);
    call!(WdfIoQueuePurge, queue, Some(purged), null_mut());
}

/// Starts a timer for 1 ms, stops it, and starts it for 5 ms. It answers with its IRQL.
fn restart_passive_timer(device: WDFDEVICE, request: WDFREQUEST) {
    static WAITING: AtomicPtr<WDFREQUEST__> = AtomicPtr::new(null_mut());
    extern "C" fn expired(_: WDFTIMER) {
        answer(
            WAITING.load(Relaxed),
            unchecked!(ntddk::KeGetCurrentIrql()).into(),
        );
    }
    let mut config = WDF_TIMER_CONFIG {
        Size: size::<WDF_TIMER_CONFIG>(),
        EvtTimerFunc: Some(expired),
        ..Default::default()
    };
    let mut attributes = WDF_OBJECT_ATTRIBUTES {
        Size: size::<WDF_OBJECT_ATTRIBUTES>(),
        ExecutionLevel: WdfExecutionLevelPassive,
        SynchronizationScope: WdfSynchronizationScopeInheritFromParent,
        ParentObject: device.cast(),
        ..Default::default()
    };
    let mut timer = null_mut();
    WAITING.store(request, Relaxed);
    _ = call!(WdfTimerCreate, &mut config, &mut attributes, &mut timer);
    _ = call!(WdfTimerStart, timer, -10_000);
    if call!(WdfTimerStop, timer, 1) != 0 {
        _ = call!(WdfTimerStart, timer, -50_000);
    }
}

/// Returns the count that the request came back with.
fn send_and_wait(own: Read) -> u64 {
    let mut options = WDF_REQUEST_SEND_OPTIONS {
        Size: size::<WDF_REQUEST_SEND_OPTIONS>(),
        Flags: WDF_REQUEST_SEND_OPTION_SYNCHRONOUS as u32,
        Timeout: 0,
    };
    _ = call!(WdfRequestSend, own.request, own.target, &mut options);
    call!(WdfRequestGetInformation, own.request)
}

/// Reads from the device whose name is the input.
fn read_by_name(device: WDFDEVICE, request: WDFREQUEST) {
    let mut params = WDF_IO_TARGET_OPEN_PARAMS {
        Size: size::<WDF_IO_TARGET_OPEN_PARAMS>(),
        Type: WdfIoTargetOpenByName,
        ..Default::default()
    };
    unchecked!(ntddk::RtlInitUnicodeString(
        &mut params.TargetDeviceName,
        input(request).cast()
    ));
    let mut target = null_mut();
    _ = call!(WdfIoTargetCreate, device, null_mut(), &mut target);
    let status = call!(WdfIoTargetOpen, target, &mut params);
    if status < 0 {
        return call!(WdfRequestComplete, request, status);
    }
    let received = send_and_wait(Read::new(target).format());
    call!(WdfIoTargetClose, target);
    answer(request, received);
}

/// A read with no buffer, sent the WDM way.
fn send_own_irp(target: WDFIOTARGET, request: WDFREQUEST) {
    extern "C" fn done(_: PDEVICE_OBJECT, irp: PIRP, request: *mut c_void) -> NTSTATUS {
        answer(request.cast(), unchecked!((*irp).IoStatus.Information));
        unchecked!(ntddk::IoFreeIrp(irp));
        STATUS_MORE_PROCESSING_REQUIRED
    }
    let below = call!(WdfIoTargetWdmGetTargetDeviceObject, target);
    let irp = unchecked!(ntddk::IoAllocateIrp((*below).StackSize, 0));
    let next = unchecked!(
        &mut *(*irp)
            .Tail
            .Overlay
            .__bindgen_anon_2
            .__bindgen_anon_1
            .CurrentStackLocation
            .sub(1)
    );
    next.MajorFunction = IRP_MJ_READ as u8;
    next.Control = SL_INVOKE_ON_SUCCESS as u8;
    next.CompletionRoutine = Some(done);
    next.Context = request.cast();
    _ = unchecked!(ntddk::IofCallDriver(below, irp));
}
