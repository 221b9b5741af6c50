//! One of Wine's IRPs, for as long as the bridge owns it.

use std::slice;

use kmdf_sim::{Request, Status};
use windows_sys::Wdk::Foundation::{DEVICE_OBJECT, DRIVER_CANCEL, IO_STACK_LOCATION, IRP};
use windows_sys::Wdk::System::SystemServices::{
    IRP_MJ_DEVICE_CONTROL, IRP_MJ_READ, IRP_MJ_WRITE, IoAcquireCancelSpinLock,
    IoReleaseCancelSpinLock, IofCallDriver, IofCompleteRequest, SL_PENDING_RETURNED,
};
use windows_sys::Win32::Foundation::NTSTATUS;

/// The pointer stays valid until a method that takes `self` gives the IRP away.
pub struct Irp(*mut IRP);

// SAFETY: any thread may complete an IRP.
unsafe impl Send for Irp {}

impl Irp {
    /// # Safety
    /// `irp` has been sent to a device of this driver with buffered I/O, and has no other owner.
    pub unsafe fn new(irp: *mut IRP) -> Self {
        Self(irp)
    }

    pub fn address(&self) -> usize {
        self.0.addr()
    }

    fn current(&self) -> *mut *mut IO_STACK_LOCATION {
        // SAFETY: the IRP is valid.
        unsafe {
            &raw mut (*self.0)
                .Tail
                .Overlay
                .Anonymous2
                .Anonymous
                .CurrentStackLocation
        }
    }

    fn location(&self) -> &IO_STACK_LOCATION {
        // SAFETY: an IRP that has been sent has a current stack location.
        unsafe { &**self.current() }
    }

    pub fn major(&self) -> u32 {
        self.location().MajorFunction.into()
    }

    pub fn minor(&self) -> u32 {
        self.location().MinorFunction.into()
    }

    /// The address of the file object.
    pub fn file(&self) -> usize {
        self.location().FileObject.addr()
    }

    /// The same request for the simulator.
    pub fn request(&self) -> Request {
        // windows-sys leaves the pointer alignment out of the named forms of these parameters.
        // SAFETY: any bytes are valid as pointers.
        let raw = unsafe { self.location().Parameters.Others };
        let [length, input_length, code] =
            [raw.Argument1, raw.Argument2, raw.Argument3].map(|each| each.addr() as u32);
        let input = |length: u32| match length {
            0 => &[][..],
            // SAFETY: the system buffer holds the input, of which this is the length.
            _ => unsafe { slice::from_raw_parts(self.buffer(), length as usize) },
        };
        match self.major() {
            IRP_MJ_READ => Request::read(length as usize),
            IRP_MJ_WRITE => Request::write(input(length)),
            IRP_MJ_DEVICE_CONTROL => Request::ioctl(code, input(input_length), length as usize),
            other => Request::other(other as u8),
        }
    }

    fn buffer(&self) -> *mut u8 {
        // SAFETY: the IRP is valid, and any bytes are valid as a pointer.
        unsafe { (*self.0).AssociatedIrp.SystemBuffer.cast() }
    }

    /// Marks the IRP pending, and lets it be cancelled.
    pub fn pend(&self) {
        // SAFETY: the stack location is ours.
        unsafe { (**self.current()).Control |= SL_PENDING_RETURNED as u8 };
        self.set_cancel_routine(Some(crate::cancel));
    }

    fn set_cancel_routine(&self, routine: DRIVER_CANCEL) {
        let mut irql = 0;
        // SAFETY: the IRP is valid, and IoCancelIrp reads the routine under the same lock.
        unsafe {
            IoAcquireCancelSpinLock(&mut irql);
            (*self.0).CancelRoutine = routine;
            IoReleaseCancelSpinLock(irql);
        }
    }

    /// `data` is what the simulator returned for [`Irp::request`], so it fits.
    pub fn complete(self, status: Status, information: usize, data: &[u8]) -> Status {
        self.set_cancel_routine(None);
        // SAFETY: the IRP is ours until this completes it, and its buffer has room for `data`.
        unsafe {
            if !data.is_empty() {
                (self.buffer()).copy_from_nonoverlapping(data.as_ptr(), data.len());
            }
            (*self.0).IoStatus.Anonymous.Status = status.0.cast_signed();
            (*self.0).IoStatus.Information = information;
            IofCompleteRequest(self.0, 0);
        }
        status
    }

    /// # Safety
    /// `below` is the device to which ours is attached.
    pub unsafe fn pass_to(self, below: *mut DEVICE_OBJECT) -> NTSTATUS {
        // SAFETY: this is IoSkipCurrentIrpStackLocation, then the call that gives the IRP away.
        unsafe {
            (*self.0).CurrentLocation += 1;
            *self.current() = (*self.current()).add(1);
            IofCallDriver(below, self.0)
        }
    }
}
