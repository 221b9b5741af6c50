//! Calls on requests and targets.

use core::ptr::null_mut;

use wdk_sys::*;

use crate::{callbacks, exports, size, wdf};

/// A call's result, as it goes back to the test.
trait Word: Sized {
    fn word(self) -> usize {
        0
    }
}

impl Word for () {}

impl<T> Word for *mut T {
    fn word(self) -> usize {
        self.addr()
    }
}

macro_rules! numbers {
    ($($type:ty),*) => {$(impl Word for $type { fn word(self) -> usize { self as usize } })*};
}
numbers!(u8, i32, u64);

/// Exports each function as `Call<function>`, with its arguments passed on as they are.
macro_rules! pass_on {
    ($($function:ident($($argument:ident),*);)*) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("Call", stringify!($function)))]
            unsafe extern "C" fn call($($argument: usize),*) -> usize {
                // SAFETY: as for `exports!`.
                unsafe { wdf!($function, $($argument as _),*) }.word()
            }
        };
    )*};
}

pass_on! {
    WdfControlDeviceInitAllocate(driver, sddl);
    WdfControlFinishInitializing(device);
    WdfDeviceCreateSymbolicLink(device, link);
    WdfDeviceGetDriver(device);
    WdfDeviceGetFileObject(device, file);
    WdfDeviceGetIoTarget(device);
    WdfDeviceInitAssignName(init, name);
    WdfDeviceInitFree(init);
    WdfDeviceInitSetExclusive(init, exclusive);
    WdfDeviceInitSetRemoveLockOptions(init, options);
    WdfDeviceOpenRegistryKey(device, which, access, attributes, key);
    WdfDeviceQueryProperty(device, property, length, buffer, needed);
    WdfDeviceQueryPropertyEx(device, property, length, buffer, needed, kind);
    WdfDeviceWdmDispatchIrp(device, irp, context);
    WdfDeviceWdmDispatchIrpToIoQueue(device, irp, queue, flags);
    WdfDeviceWdmDispatchPreprocessedIrp(device, irp);
    WdfDeviceWdmGetAttachedDevice(device);
    WdfFileObjectWdmGetFileObject(file);
    WdfIoQueueCreate(device, config, attributes, queue);
    WdfIoQueueRetrieveNextRequest(queue, request);
    WdfIoTargetFormatRequestForIoctl(target, request, code, input, input_part, output, output_part);
    WdfIoTargetGetState(target);
    WdfIoTargetPurge(target, action);
    WdfIoTargetStart(target);
    WdfIoTargetStop(target, action);
    WdfObjectDelete(object);
    WdfObjectDereferenceActual(object, tag, line, file);
    WdfObjectReferenceActual(object, tag, line, file);
    WdfRegistryQueryUnicodeString(key, name, needed, value);
    WdfRequestAllocateTimer(request);
    WdfRequestCancelSentRequest(request);
    WdfRequestComplete(request, status);
    WdfRequestCompleteWithInformation(request, status, information);
    WdfRequestFormatRequestUsingCurrentType(request);
    WdfRequestGetFileObject(request);
    WdfRequestGetInformation(request);
    WdfRequestGetStatus(request);
    WdfRequestIsCanceled(request);
    WdfRequestIsReserved(request);
    WdfRequestRetrieveOutputMemory(request, memory);
    WdfRequestReuse(request, params);
    WdfRequestWdmGetIrp(request);
    WdfTimerStart(timer, due);
}

exports! {
    fn reuse(request: WDFREQUEST, size: u32, flags: u32, status: NTSTATUS, irp: PIRP) -> NTSTATUS {
        let mut params =
            WDF_REQUEST_REUSE_PARAMS { Size: size, Flags: flags, Status: status, NewIrp: irp };
        wdf!(WdfRequestReuse, request, &mut params)
    }

    /// A `length` of 0 means the whole of `memory`.
    fn format_read(target: WDFIOTARGET, request: WDFREQUEST, memory: WDFMEMORY, length: usize) -> NTSTATUS {
        let mut part = WDFMEMORY_OFFSET { BufferOffset: 0, BufferLength: length };
        let part = if length == 0 { null_mut() } else { &raw mut part };
        wdf!(WdfIoTargetFormatRequestForRead, target, request, memory, part, null_mut())
    }

    fn set_routine(request: WDFREQUEST) {
        wdf!(WdfRequestSetCompletionRoutine, request, Some(callbacks::routine), null_mut())
    }

    fn send(request: WDFREQUEST, target: WDFIOTARGET, flags: u32, timeout: i64) -> BOOLEAN {
        let mut options = WDF_REQUEST_SEND_OPTIONS {
            Size: size::<WDF_REQUEST_SEND_OPTIONS>(),
            Flags: flags,
            Timeout: timeout,
        };
        let options = if flags == 0 { null_mut() } else { &raw mut options };
        wdf!(WdfRequestSend, request, target, options)
    }

    /// The type in the high half, and the status in the low.
    fn completion_params(request: WDFREQUEST) -> u64 {
        let mut params = WDF_REQUEST_COMPLETION_PARAMS {
            Size: size::<WDF_REQUEST_COMPLETION_PARAMS>(),
            ..Default::default()
        };
        wdf!(WdfRequestGetCompletionParams, request, &mut params);
        (params.Type as u64) << 32 | u64::from(params.IoStatus.__bindgen_anon_1.Status as u32)
    }
}
