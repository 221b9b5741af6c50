//! The `WdfRequestReuse` cycle, as a whole KMDF filter on raw wdk-sys calls. Start at [`send`].
//!
//! It keeps four reads pending on the device below, and gives each result to the client read that
//! has waited longest. That suits a device whose next report makes up for a missed one. A stream of
//! bytes needs what this leaves to the `request-pool` crate (docs/pool.md):
//!
//! - **Buffering.** A result is dropped if no client is waiting, or if it does not fit.
//! - **Order.** Results that complete on two CPUs at once can overtake each other.
//! - **Pace.** After an empty, failed or immediate result, a request always rests for 10 ms.
//! - **Files.** Its reads carry no file object, which some devices, such as HID, insist on.

#![no_std]

extern crate wdk_panic;

use core::cell::UnsafeCell;
use core::ptr::{from_ref, null_mut};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use wdk_sys::_WDF_SYNCHRONIZATION_SCOPE::WdfSynchronizationScopeInheritFromParent;
use wdk_sys::ntddk::{KeInitializeEvent, KeSetEvent, KeWaitForSingleObject};
#[expect(clippy::unsafe_removed_from_name, reason = "each use still needs an unsafe block")]
use wdk_sys::{call_unsafe_wdf_function_binding as wdf, *};

const DEPTH: usize = 4;
const READ_SIZE: usize = 512;
/// 10 ms from now, in units of 100 ns.
const REST: i64 = -100_000;

/// The device's context, which starts as zeros. Its handles are written only in device add.
struct Filter {
    target: WDFIOTARGET,
    client_reads: WDFQUEUE,
    readers: [Reader; DEPTH],
    removing: AtomicBool,
    retired: AtomicUsize,
    all_retired: UnsafeCell<KEVENT>,
}

/// One request. It is always in one place: at the target, in its routine, on its timer or retired.
struct Reader {
    request: WDFREQUEST,
    memory: WDFMEMORY,
    timer: WDFTIMER,
    /// Calls of `WdfRequestSend` on it that have yet to return.
    sends_running: AtomicUsize,
    buffer: UnsafeCell<[u8; READ_SIZE]>,
}

/// Reuse wipes the format and the completion routine, so both come after it, every time. Formatted
/// first, the request would go down as a create; with its routine set first, it would never come
/// back. KMDF's verifier reports neither (rows a22 and a17 of docs/conformance.md).
///
/// # Safety
/// The caller holds `reader`'s request, and gives it up. IRQL <= `DISPATCH_LEVEL`.
unsafe fn send(filter: &Filter, reader: &Reader) {
    let (target, request, memory) = (filter.target, reader.request, reader.memory);
    let flags = _WDF_REQUEST_REUSE_FLAGS::WDF_REQUEST_REUSE_NO_FLAGS as ULONG;
    let context = from_ref(reader).cast_mut().cast();
    // All of the buffer, and no position on the device.
    let (all, at) = (null_mut(), null_mut());
    // SAFETY: the request is not in flight, and `reader` lives as long as it does.
    unsafe {
        let mut params = WDF_REQUEST_REUSE_PARAMS_INIT(flags, STATUS_SUCCESS);
        let mut status = wdf!(WdfRequestReuse, request, &mut params);
        if NT_SUCCESS(status) {
            status = wdf!(WdfIoTargetFormatRequestForRead, target, request, memory, all, at);
        }
        if !NT_SUCCESS(status) {
            return rest(filter, reader);
        }
        wdf!(WdfRequestSetCompletionRoutine, request, Some(read_completed), context);
        reader.sends_running.fetch_add(1, SeqCst);
        let sent = wdf!(WdfRequestSend, request, target, null_mut()) != 0;
        reader.sends_running.fetch_sub(1, SeqCst);
        // No routine follows a refused send. After any other, the request is no longer ours.
        if !sent {
            rest(filter, reader);
        }
    }
}

/// The completion routine. IRQL <= `DISPATCH_LEVEL`, on any thread.
unsafe extern "C" fn read_completed(
    _: WDFREQUEST,
    target: WDFIOTARGET,
    params: PWDF_REQUEST_COMPLETION_PARAMS,
    context: WDFCONTEXT,
) {
    // SAFETY: `send` set this context, and the request is ours again, with its buffer.
    unsafe {
        let filter = &*filter_of(wdf!(WdfIoTargetGetDevice, target));
        let (reader, result) = (&*context.cast::<Reader>(), (*params).IoStatus);
        let status = result.__bindgen_anon_1.Status;
        // The length comes from another driver, so it is checked.
        let (status, data) = match (&*reader.buffer.get()).get(..result.Information as usize) {
            _ if NT_ERROR(status) => (status, &[][..]),
            Some(data) => (status, data),
            None => (STATUS_DEVICE_PROTOCOL_ERROR, &[][..]),
        };
        deliver(filter, status, data);
        // A device may complete a read inside the send, and resending from there would recurse
        // until the stack overflows (row e01). Resending to an idle or failing one would spin.
        if data.is_empty() || reader.sends_running.load(SeqCst) != 0 {
            rest(filter, reader);
        } else {
            send(filter, reader);
        }
    }
}

/// Ends the oldest client read, if there is one, as the filter's own ended.
fn deliver(filter: &Filter, status: NTSTATUS, data: &[u8]) {
    let (queue, mut read, mut output) = (filter.client_reads, null_mut(), null_mut());
    // SAFETY: a retrieved request is ours to complete, and its buffer has the length asked for.
    unsafe {
        if wdf!(WdfIoQueueRetrieveNextRequest, queue, &mut read) != STATUS_SUCCESS {
            return;
        }
        let found = wdf!(WdfRequestRetrieveOutputBuffer, read, data.len(), &mut output, null_mut());
        if !NT_SUCCESS(found) {
            return wdf!(WdfRequestComplete, read, found);
        }
        data.as_ptr().copy_to(output.cast(), data.len());
        wdf!(WdfRequestCompleteWithInformation, read, status, data.len() as ULONG_PTR);
    }
}

/// Hands the request to its timer, or retires it if the device is being removed.
///
/// # Safety
/// As for [`send`].
unsafe fn rest(filter: &Filter, reader: &Reader) {
    if !filter.removing.load(SeqCst) {
        // SAFETY: the timer is not deleted before this request has retired.
        let _ = unsafe { wdf!(WdfTimerStart, reader.timer, REST) };
    } else if filter.retired.fetch_add(1, SeqCst) + 1 == DEPTH {
        // SAFETY: device add initialised the event.
        unsafe { KeSetEvent(filter.all_retired.get(), 0, 0) };
    }
}

/// `EvtTimerFunc`. `DISPATCH_LEVEL`.
unsafe extern "C" fn rested(timer: WDFTIMER) {
    // SAFETY: the timer's parent is the device, and `rest` handed it its reader's request.
    unsafe {
        let filter = &*filter_of(wdf!(WdfTimerGetParentObject, timer).cast());
        if let Some(reader) = filter.readers.iter().find(|reader| reader.timer == timer) {
            send(filter, reader);
        }
    }
}

// Plug and Play and power. All that follows runs at PASSIVE_LEVEL.

/// `EvtDeviceSelfManagedIoInit`: the first start.
unsafe extern "C" fn start(device: WDFDEVICE) -> NTSTATUS {
    // SAFETY: this comes once, so no request has been sent yet.
    unsafe {
        let filter = &*filter_of(device);
        filter.readers.iter().for_each(|reader| send(filter, reader));
    }
    STATUS_SUCCESS
}

/// `EvtDeviceSelfManagedIoSuspend`: a sleep, a rebalance or a removal begins.
///
/// A stopped target parks what is sent to it until it is started (rows d01, d03). Reads that
/// are below stay there, as a client's would: a cancel could lose bytes, and a wait might not end.
unsafe extern "C" fn suspend(device: WDFDEVICE) -> NTSTATUS {
    let leave = _WDF_IO_TARGET_SENT_IO_ACTION::WdfIoTargetLeaveSentIoPending;
    // SAFETY: this is a callback of our device.
    unsafe { wdf!(WdfIoTargetStop, (*filter_of(device)).target, leave) };
    STATUS_SUCCESS
}

/// `EvtDeviceSelfManagedIoRestart`
unsafe extern "C" fn restart(device: WDFDEVICE) -> NTSTATUS {
    // SAFETY: this is a callback of our device.
    unsafe { wdf!(WdfIoTargetStart, (*filter_of(device)).target) }
}

/// `EvtDeviceSelfManagedIoFlush`: the device is gone. Its removal waits for clients to close their
/// handles, which one that is blocked in a read would never do.
unsafe extern "C" fn flush(device: WDFDEVICE) {
    // SAFETY: this is a callback of our device.
    unsafe { wdf!(WdfIoQueuePurgeSynchronously, (*filter_of(device)).client_reads) }
}

/// `EvtDeviceSelfManagedIoCleanup`: the queue and the timers are about to be deleted.
///
/// Cancelling each request would miss one that is between two trips, since its reuse erases the
/// cancel (rows b03, b04). A purged target cancels what it has and refuses the rest. It never waits
/// for a routine that is already running (rows d30, d31), so the requests are counted.
unsafe extern "C" fn cleanup(device: WDFDEVICE) {
    let purge = _WDF_IO_TARGET_PURGE_IO_ACTION::WdfIoTargetPurgeIo;
    let (reason, mode) = (_KWAIT_REASON::Executive, _MODE::KernelMode as i8);
    // SAFETY: this is a callback of our device, which may block.
    unsafe {
        let filter = &*filter_of(device);
        filter.removing.store(true, SeqCst);
        wdf!(WdfIoTargetPurge, filter.target, purge);
        let _ = KeWaitForSingleObject(filter.all_retired.get().cast(), reason, mode, 0, null_mut());
    }
}

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    let mut config = sized!(WDF_DRIVER_CONFIG);
    config.EvtDriverDeviceAdd = Some(device_add);
    // SAFETY: these are DriverEntry's arguments.
    unsafe { wdf!(WdfDriverCreate, driver, path, null_mut(), &mut config, null_mut()) }
}

/// `EvtDriverDeviceAdd`. On a failure the framework deletes the device, and its children with it.
unsafe extern "C" fn device_add(_: WDFDRIVER, mut init: PWDFDEVICE_INIT) -> NTSTATUS {
    let mut pnp = sized!(WDF_PNPPOWER_EVENT_CALLBACKS);
    pnp.EvtDeviceSelfManagedIoInit = Some(start);
    pnp.EvtDeviceSelfManagedIoSuspend = Some(suspend);
    pnp.EvtDeviceSelfManagedIoRestart = Some(restart);
    pnp.EvtDeviceSelfManagedIoFlush = Some(flush);
    pnp.EvtDeviceSelfManagedIoCleanup = Some(cleanup);
    let mut queue = sized!(WDF_IO_QUEUE_CONFIG);
    queue.DispatchType = _WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchManual;
    let mut timer = sized!(WDF_TIMER_CONFIG);
    timer.EvtTimerFunc = Some(rested);
    let mut attributes = sized!(WDF_OBJECT_ATTRIBUTES);
    attributes.ExecutionLevel = _WDF_EXECUTION_LEVEL::WdfExecutionLevelInheritFromParent;
    attributes.SynchronizationScope = WdfSynchronizationScopeInheritFromParent;
    let (mut child, mut device) = (attributes, null_mut());
    attributes.ContextTypeInfo = &FILTER_TYPE.0;
    // SAFETY: the structures are complete, and no callback sees the context before this returns.
    unsafe {
        wdf!(WdfFdoInitSetFilter, init);
        wdf!(WdfDeviceInitSetPnpPowerEventCallbacks, init, &mut pnp);
        check!(WdfDeviceCreate, &mut init, &mut attributes, &mut device);
        let filter = &mut *filter_of(device);
        filter.target = wdf!(WdfDeviceGetIoTarget, device);
        KeInitializeEvent(filter.all_retired.get(), _EVENT_TYPE::NotificationEvent, 0);
        // Reads wait here. The framework passes down every kind of request that has no queue.
        let (clients, reads) = (&mut filter.client_reads, _WDF_REQUEST_TYPE::WdfRequestTypeRead);
        check!(WdfIoQueueCreate, device, &mut queue, null_mut(), clients);
        check!(WdfDeviceConfigureRequestDispatching, device, *clients, reads);
        child.ParentObject = device.cast();
        for reader in &mut filter.readers {
            let (buffer, memory) = (reader.buffer.get().cast(), &mut reader.memory);
            check!(WdfRequestCreate, &mut child, filter.target, &mut reader.request);
            check!(WdfMemoryCreatePreallocated, &mut child, buffer, READ_SIZE, memory);
            check!(WdfTimerCreate, &mut timer, &mut child, &mut reader.timer);
        }
    }
    STATUS_SUCCESS
}

// What C gets from the WDK's macros and inline functions, which wdk-sys does not have.

#[expect(non_snake_case, reason = "the WDK's name")]
fn WDF_REQUEST_REUSE_PARAMS_INIT(flags: ULONG, status: NTSTATUS) -> WDF_REQUEST_REUSE_PARAMS {
    let mut params = sized!(WDF_REQUEST_REUSE_PARAMS);
    (params.Flags, params.Status) = (flags, status);
    params
}

/// `WDF_DECLARE_CONTEXT_TYPE(Filter)`
static FILTER_TYPE: ContextType = ContextType(WDF_OBJECT_CONTEXT_TYPE_INFO {
    Size: size_of::<WDF_OBJECT_CONTEXT_TYPE_INFO>() as ULONG,
    ContextName: c"Filter".as_ptr(),
    ContextSize: size_of::<Filter>(),
    UniqueType: &raw const FILTER_TYPE.0,
    EvtDriverGetUniqueContextType: None,
});
struct ContextType(WDF_OBJECT_CONTEXT_TYPE_INFO);
// SAFETY: it is never written, and points only to statics.
unsafe impl Sync for ContextType {}

/// # Safety
/// `device` is one of this driver's, and is alive.
unsafe fn filter_of(device: WDFDEVICE) -> *mut Filter {
    // SAFETY: the caller vouches for the handle.
    unsafe { wdf!(WdfObjectGetTypedContextWorker, device.cast(), &FILTER_TYPE.0).cast() }
}

/// A structure of zeros with its `Size` set, which is how each `WDF_..._INIT` begins.
macro_rules! sized {
    ($name:ident) => {
        $name { Size: size_of::<$name>() as ULONG, ..Default::default() }
    };
}

/// Calls the framework, and returns its status if it fails.
macro_rules! check {
    ($($call:tt)*) => {
        let status = wdf!($($call)*);
        if !NT_SUCCESS(status) {
            return status;
        }
    };
}
use {check, sized};
