//! The inline functions of wdm.h that wdk-sys cannot generate. KMDF only.

use wdk_sys::ntddk::IofCompleteRequest;
use wdk_sys::{IO_STACK_LOCATION, IRP, NTSTATUS, PIRP};

use crate::Status;

/// The place of the pointer to the current stack location. It makes no reference to the IRP, whose
/// cancel flag another thread may be setting.
fn location_pointer(irp: PIRP) -> *mut *mut IO_STACK_LOCATION {
    const OFFSET: usize = core::mem::offset_of!(
        IRP,
        Tail.Overlay
            .__bindgen_anon_2
            .__bindgen_anon_1
            .CurrentStackLocation
    );
    irp.wrapping_byte_add(OFFSET).cast()
}

/// `IoGetCurrentIrpStackLocation`
///
/// # Safety
/// The driver owns `irp` for all of `'a`, and it came from above.
pub(crate) unsafe fn own_location<'a>(irp: PIRP) -> &'a IO_STACK_LOCATION {
    let pointer = location_pointer(irp);
    // SAFETY: the caller vouches for the IRP.
    let location = unsafe { pointer.read() };
    // SAFETY: an IRP from above has a current location, which only its owner writes.
    unsafe { &*location }
}

/// `IoSkipCurrentIrpStackLocation`
///
/// # Safety
/// The driver owns `irp`, which came from above, and passes it on next.
pub(crate) unsafe fn skip_location(irp: PIRP) {
    let pointer = location_pointer(irp);
    // SAFETY: the caller vouches for the IRP.
    let location = unsafe { pointer.read() };
    // SAFETY: as above.
    unsafe { pointer.write(location.wrapping_add(1)) };
    // SAFETY: the caller vouches for the IRP.
    unsafe { (*irp).CurrentLocation += 1 };
}

/// Completes `irp` with no bytes, and returns the status for its dispatch routine to return.
///
/// # Safety
/// The driver owns `irp`, has not marked it pending, and does not touch it again.
pub(crate) unsafe fn complete(irp: PIRP, status: Status) -> NTSTATUS {
    let status = status.as_final().0;
    // SAFETY: the caller vouches for the IRP.
    let result = unsafe { &mut (*irp).IoStatus };
    result.__bindgen_anon_1.Status = status;
    result.Information = 0;
    // SAFETY: as above.
    unsafe { IofCompleteRequest(irp, 0) };
    status
}
