//! The buffers of a delivered request.
//!
//! They can be a client's own pages, which it may change at any time, or system memory that was
//! never initialised. So they are only copied to and from, and never lent out as slices.

use core::mem::MaybeUninit;
use core::ptr::NonNull;

use wdk_sys::{NTSTATUS, PVOID};

use super::{Delivered, Incoming, Request};
use crate::queue::{Control, Read};
use crate::{Brand, Result, Status, wdf};

/// Runs a `WdfRequestRetrieve...Buffer` call. A buffer of no bytes is `BUFFER_TOO_SMALL`.
#[inline(always)]
fn retrieve(call: impl FnOnce(*mut PVOID, *mut usize) -> NTSTATUS) -> Result<(NonNull<u8>, usize)> {
    let (mut start, mut length) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    Status(call(start.as_mut_ptr(), length.as_mut_ptr())).ok()?;
    // SAFETY: the call writes both when it succeeds.
    let start = unsafe { start.assume_init() };
    // SAFETY: as above.
    let length = unsafe { length.assume_init() };
    let start = NonNull::new(start.cast()).ok_or(Status::INVALID_USER_BUFFER)?;
    Ok((start, length))
}

impl<K, S> Request<'_, Delivered<K>, S> {
    /// Fills `into` from the input of a write or a control request, starting at `offset`.
    /// [`Status::BUFFER_TOO_SMALL`] if the input ends sooner.
    ///
    /// A buffered control code has one buffer, so after a trip its output has replaced its input.
    pub fn read_input(&self, offset: usize, into: &mut [u8]) -> Result<()> {
        // SAFETY: the request is ours.
        let (start, length) = retrieve(|start, length| unsafe {
            wdf!(WdfRequestRetrieveInputBuffer, self.raw(), 0, start, length)
        })?;
        if length
            .checked_sub(offset)
            .is_none_or(|rest| rest < into.len())
        {
            return Err(Status::BUFFER_TOO_SMALL);
        }
        let from = start.as_ptr().wrapping_add(offset);
        // SAFETY: the range was checked, and the buffer lives until the request is completed.
        unsafe { from.copy_to_nonoverlapping(into.as_mut_ptr(), into.len()) };
        Ok(())
    }
}

impl<'d> Incoming<'d, Read> {
    /// The buffer of a read of a device that uses buffered I/O. The framework would give the same,
    /// for about 60 more instructions.
    #[cfg(driver_model__driver_type = "KMDF")]
    #[inline(always)]
    fn system_buffer(&self) -> Option<(NonNull<u8>, usize)> {
        // SAFETY: the request is ours, and a delivered one always has its IRP.
        let irp = unsafe { super::irp::irp_of(self.raw()) };
        // SAFETY: the IRP is ours, and came from above.
        let location = unsafe { crate::wdm::own_location(irp) };
        // SAFETY: `IoCallDriver` put our own device object there.
        let is_buffered = unsafe { (*location.DeviceObject).Flags } & wdk_sys::DO_BUFFERED_IO != 0;
        if !is_buffered || u32::from(location.MajorFunction) != wdk_sys::IRP_MJ_READ {
            return None;
        }
        // SAFETY: this is the member of the union for a read.
        let length = unsafe { location.Parameters.Read }.Length as usize;
        // SAFETY: the IRP is ours.
        let associated = unsafe { &(*irp).AssociatedIrp };
        // SAFETY: a buffered request has this member of the union.
        let start = NonNull::new(unsafe { associated.SystemBuffer })?;
        (length != 0).then_some((start.cast(), length))
    }

    /// Starts on the output. If there is none to be had (it is empty, or memory is too short to map
    /// it), the request is completed with the reason. So hold no lock.
    #[inline(always)]
    pub fn reply(self) -> Option<Reply<'d>> {
        #[cfg(driver_model__driver_type = "KMDF")]
        let system_buffer = self.system_buffer();
        #[cfg(driver_model__driver_type = "UMDF")]
        let system_buffer = None;
        let buffer = match system_buffer {
            Some(buffer) => Ok(buffer),
            // SAFETY: the request is ours.
            None => retrieve(|start, length| unsafe {
                wdf!(WdfRequestRetrieveOutputBuffer, self.raw(), 0, start, length)
            }),
        };
        match buffer {
            Ok((start, capacity)) => Some(Reply {
                request: self.origin,
                start,
                capacity,
                written: 0,
                device: self.device,
            }),
            Err(status) => {
                self.complete(status);
                None
            }
        }
    }
}

impl<'d> Incoming<'d, Control> {
    /// Starts on the output, which may overwrite the input. As for a read, the request may be
    /// completed instead.
    pub fn reply(self) -> Option<Reply<'d>> {
        self.into_read()?.reply()
    }

    /// For a control code that means "read", so that it can share a queue with reads.
    ///
    /// The second buffer of a `METHOD_IN_DIRECT` code may be pages that its sender can only read,
    /// so such a request is completed as invalid instead. So hold no lock.
    pub fn into_read(self) -> Option<Incoming<'d, Read>> {
        if self.code().0 & 3 == wdk_sys::METHOD_IN_DIRECT {
            self.complete(Status::INVALID_DEVICE_REQUEST);
            return None;
        }
        // SAFETY: the request is ours, and all that is ever asked of a read is its output.
        Some(unsafe { Incoming::from_raw(self.into_raw()) })
    }
}

/// A request whose output is being written. It returns exactly the bytes that were appended.
#[must_use = "dropping a reply fails its request"]
pub struct Reply<'d> {
    pub(super) request: Delivered<Read>,
    pub(super) start: NonNull<u8>,
    pub(super) capacity: usize,
    pub(super) written: usize,
    pub(super) device: Brand<'d>,
}

// SAFETY: the buffer is in system space, so it is valid on any thread.
unsafe impl Send for Reply<'_> {}

impl Reply<'_> {
    /// How many more bytes fit.
    pub const fn room(&self) -> usize {
        self.capacity - self.written
    }

    /// How many bytes have been appended.
    pub const fn written(&self) -> usize {
        self.written
    }

    /// Appends as much of `bytes` as fits, and returns the rest.
    #[inline(always)]
    pub fn append<'b>(&mut self, bytes: &'b [u8]) -> &'b [u8] {
        let (fits, rest) = bytes.split_at(bytes.len().min(self.room()));
        let end = self.start.as_ptr().wrapping_add(self.written);
        self.written += fits.len();
        // SAFETY: they fit, and the buffer lives until the request is completed.
        unsafe { end.copy_from_nonoverlapping(fits.as_ptr(), fits.len()) };
        rest
    }

    /// Completes the request with no bytes, whatever has been appended. Hold no lock.
    pub fn fail(self, status: Status) {
        // SAFETY: no bytes are returned.
        unsafe { self.request.complete(status, 0) }
    }

    /// Completes the request. Its sender's code may run inside this call, so hold no lock.
    #[inline(always)]
    pub fn complete(self, status: Status) {
        // SAFETY: `append` has written this many bytes.
        unsafe { self.request.complete(status, self.written) }
    }
}
