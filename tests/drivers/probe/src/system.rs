//! Calls that take an IRP as it arrives, timers, and the kernel's and the loader's own functions.

use core::arch::asm;
use core::ffi::c_void;
use core::ptr::null_mut;

use wdk_sys::*;

use crate::irps::current_location;
use crate::objects::attributes;
use crate::{callbacks, exports, size, wdf};

/// Exports each function as `Call<function>`, with its arguments passed on as they are.
macro_rules! pass_on {
    ($($function:ident($($argument:ident),*);)*) => {$(
        const _: () = {
            unsafe extern "system" {
                fn $function($($argument: usize),*) -> usize;
            }

            #[unsafe(export_name = concat!("Call", stringify!($function)))]
            unsafe extern "C" fn call($($argument: usize),*) -> usize {
                // SAFETY: as for `exports!`.
                unsafe { $function($($argument),*) }
            }
        };
    )*};
}

pass_on! {
    IoCreateSymbolicLink(link, target);
    IoDeleteSymbolicLink(link);
    IofCallDriver(device, irp);
    KeDelayExecutionThread(mode, alertable, interval);
    ObReferenceObjectSafe(object);
    ObfDereferenceObject(object);
    ObfReferenceObject(object);
    RtlCopyUnicodeString(to, from);
    RtlDeleteRegistryValue(root, path, name);
    RtlWriteRegistryValue(root, path, name, kind, data, length);
    WdfVersionBind(driver, path, info, globals);
}

// The WDK's headers inline this export, so wdk-sys has no binding for it.
#[link(name = "ntoskrnl.exe", kind = "raw-dylib", modifiers = "+verbatim")]
unsafe extern "system" {
    fn PsGetCurrentThread() -> usize;
}

/// What Microsoft's linker leaves in `__security_cookie`.
const LINKERS_COOKIE: u64 = 0x2B99_2DDF_A232;

#[unsafe(no_mangle)]
static mut STACK_COOKIE: u64 = LINKERS_COOKIE;

/// `IMAGE_LOAD_CONFIG_DIRECTORY64`, as far as the address of the stack cookie.
#[repr(C)]
struct LoadConfig {
    size: u32,
    unused: [u32; 21],
    cookie: *mut u64,
}

// SAFETY: never written, and only the loader follows the pointer.
unsafe impl Sync for LoadConfig {}

/// The linker looks for this name, and points the image's load configuration at it.
#[unsafe(export_name = "_load_config_used")]
static LOAD_CONFIG: LoadConfig = LoadConfig {
    size: size::<LoadConfig>(),
    unused: [0; 21],
    cookie: &raw mut STACK_COOKIE,
};

exports! {
    fn preprocess(init: PWDFDEVICE_INIT, major: u8) -> NTSTATUS {
        let callback = Some(callbacks::preprocess as _);
        wdf!(WdfDeviceInitAssignWdmIrpPreprocessCallback, init, callback, major, null_mut(), 0)
    }

    fn intercept(device: WDFDEVICE, major: u8, context: *mut c_void) -> NTSTATUS {
        let callback = Some(callbacks::dispatch as _);
        wdf!(WdfDeviceConfigureWdmIrpDispatchCallback, device, null_mut(), major, callback, context)
    }

    /// `IoSkipCurrentIrpStackLocation`
    fn skip_location(irp: PIRP) {
        (*irp).CurrentLocation += 1;
        *current_location(irp) = (*current_location(irp)).add(1);
    }

    fn create_manual_queue(device: WDFDEVICE, reserved: u32, out: *mut WDFQUEUE) -> NTSTATUS {
        let mut config = WDF_IO_QUEUE_CONFIG {
            Size: size::<WDF_IO_QUEUE_CONFIG>(),
            DispatchType: _WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchManual,
            ..Default::default()
        };
        let mut policy = WDF_IO_QUEUE_FORWARD_PROGRESS_POLICY {
            Size: size::<WDF_IO_QUEUE_FORWARD_PROGRESS_POLICY>(),
            TotalForwardProgressRequests: reserved,
            ForwardProgressReservedPolicy:
                _WDF_IO_FORWARD_PROGRESS_RESERVED_POLICY::WdfIoForwardProgressReservedPolicyAlwaysUseReservedRequest,
            ..Default::default()
        };
        match wdf!(WdfIoQueueCreate, device, &mut config, null_mut(), out) {
            STATUS_SUCCESS => wdf!(WdfIoQueueAssignForwardProgressPolicy, *out, &mut policy),
            failure => failure,
        }
    }

    fn create_timer(device: WDFOBJECT, high_resolution: BOOLEAN, out: *mut WDFTIMER) -> NTSTATUS {
        let mut config = WDF_TIMER_CONFIG {
            Size: size::<WDF_TIMER_CONFIG>(),
            EvtTimerFunc: Some(callbacks::timer),
            UseHighResolutionTimer: high_resolution,
            ..Default::default()
        };
        wdf!(WdfTimerCreate, &mut config, &mut attributes(device), out)
    }

    /// Reads the IRQL as C does, into a low register and a high one. Returns a byte for each.
    fn read_cr8() -> u64 {
        let (low, high): (u64, u64);
        asm!("mov rdx, cr8", "mov r9, cr8", inout("rdx") u64::MAX => low, inout("r9") u64::MAX => high);
        high << 8 | low
    }

    fn current_thread() -> usize {
        PsGetCurrentThread()
    }

    fn breakpoint() {
        asm!("int3");
    }

    /// `int1`: the exception of a single step, with no cause in the debug status register.
    fn debug_exception() {
        asm!(".byte 0xF1");
    }

    fn halt() {
        asm!("hlt");
    }
}
