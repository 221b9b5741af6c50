//! IRPs of the probe's own, and fields of any IRP.

use wdk_sys::ntddk::{IoAllocateIrp, IoFreeIrp};
use wdk_sys::*;

use crate::{callbacks, exports};

/// Enough for every stack that the tests build.
const STACK_SIZE: CCHAR = 4;

/// # Safety
/// `irp` is a live IRP.
pub unsafe fn current_location(irp: PIRP) -> *mut PIO_STACK_LOCATION {
    // SAFETY: only an address within the IRP is computed.
    unsafe {
        &raw mut (*irp)
            .Tail
            .Overlay
            .__bindgen_anon_2
            .__bindgen_anon_1
            .CurrentStackLocation
    }
}

exports! {
    fn allocate_irp(status: NTSTATUS, cancel: BOOLEAN) -> PIRP {
        let irp = IoAllocateIrp(STACK_SIZE, 0);
        (*irp).IoStatus.__bindgen_anon_1.Status = status;
        (*irp).Cancel = cancel;
        irp
    }

    fn free_irp(irp: PIRP) {
        IoFreeIrp(irp)
    }

    fn irp_status(irp: PIRP) -> NTSTATUS {
        (*irp).IoStatus.__bindgen_anon_1.Status
    }

    fn irp_cancel(irp: PIRP) -> BOOLEAN {
        (*irp).Cancel
    }

    /// `IoSetCompletionRoutine`, then `IoSetNextIrpStackLocation`.
    fn enter_next_location(irp: PIRP) {
        let next = (*current_location(irp)).sub(1);
        (*next).CompletionRoutine = Some(callbacks::irp_completed);
        (*next).Control = (SL_INVOKE_ON_SUCCESS | SL_INVOKE_ON_ERROR | SL_INVOKE_ON_CANCEL) as u8;
        (*irp).CurrentLocation -= 1;
        *current_location(irp) = next;
    }

    fn set_next_file_object(irp: PIRP, file: PFILE_OBJECT) {
        (*(*current_location(irp)).sub(1)).FileObject = file;
    }
}
