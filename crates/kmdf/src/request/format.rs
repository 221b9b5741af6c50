//! Formatting a created request for a target.

use core::ptr::null_mut;

use wdk_sys::{WDFIOTARGET, WDFMEMORY, WDFMEMORY_OFFSET};

use super::created::{Memory, RequestContext};
use super::{Created, Done, Formatted, Idle, IrpOwner, Request};
use crate::object::Handle;
use crate::{File, IoTarget, Result, Status, wdf};

/// An I/O control code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ControlCode(pub u32);

/// What a request asks of its target. Lengths are in bytes.
///
/// The types keep this driver's memory safe. What a control code makes the target do with the
/// bytes, pointers among them, is between the two drivers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the fields are named for what they are")]
pub enum Operation {
    /// `WdfIoTargetFormatRequestForRead`
    Read { length: u32 },
    /// `WdfIoTargetFormatRequestForWrite`
    Write { length: u32 },
    /// `WdfIoTargetFormatRequestForIoctl`
    Control {
        code: ControlCode,
        input: u32,
        output: u32,
    },
    /// `WdfIoTargetFormatRequestForInternalIoctl`
    #[cfg(driver_model__driver_type = "KMDF")]
    InternalControl {
        code: ControlCode,
        input: u32,
        output: u32,
    },
}

impl Operation {
    const fn lengths(self) -> (u32, u32) {
        match self {
            Self::Read { length } => (0, length),
            Self::Write { length } => (length, 0),
            Self::Control { input, output, .. } => (input, output),
            #[cfg(driver_model__driver_type = "KMDF")]
            Self::InternalControl { input, output, .. } => (input, output),
        }
    }

    /// How many bytes go to the target.
    pub const fn input_length(self) -> usize {
        self.lengths().0 as usize
    }

    /// How many bytes may come back.
    pub const fn output_length(self) -> usize {
        self.lengths().1 as usize
    }
}

impl Memory {
    /// The first `length` bytes. To the framework a length of zero means all of the memory, so
    /// that case is given none.
    #[inline(always)]
    fn first(&self, length: usize) -> Result<(WDFMEMORY, WDFMEMORY_OFFSET)> {
        if length > self.bytes.len() {
            return Err(Status::INVALID_BUFFER_SIZE);
        }
        let part = WDFMEMORY_OFFSET {
            BufferOffset: 0,
            BufferLength: length,
        };
        Ok((if length == 0 { null_mut() } else { self.handle }, part))
    }
}

/// A read is formatted in line, since a stream does that for each result. Other operations share
/// one copy of their code.
#[inline(always)]
fn format(own: &mut RequestContext, target: IoTarget<'_>, operation: Operation) -> Result<()> {
    #[cfg(driver_model__driver_type = "KMDF")]
    own.known_irp.before_format(target);
    match operation {
        Operation::Read { length } => format_read(own, target.raw(), length),
        _ => format_any(own, target, operation),
    }
}

#[inline(always)]
fn format_read(own: &mut RequestContext, target: WDFIOTARGET, length: u32) -> Result<()> {
    let length = length as usize;
    let (output, mut wanted) = own.output.first(length)?;
    own.limit = length;
    // SAFETY: the request is ours and idle, and the memory is its own child.
    Status(unsafe {
        wdf!(
            WdfIoTargetFormatRequestForRead,
            target,
            own.handle,
            output,
            &mut wanted,
            null_mut()
        )
    })
    .ok()
}

fn format_any(own: &mut RequestContext, target: IoTarget<'_>, operation: Operation) -> Result<()> {
    let (request, target) = (own.handle, target.raw());
    let (input, mut sent) = own.input.first(operation.input_length())?;
    let (output, mut wanted) = own.output.first(operation.output_length())?;
    own.limit = match operation {
        Operation::Write { .. } => sent.BufferLength,
        _ => wanted.BufferLength,
    };
    let (sent, wanted, position) = (&raw mut sent, &raw mut wanted, null_mut());
    let status = match operation {
        Operation::Read { length } => return format_read(own, target, length),
        // SAFETY: the request is ours and idle, and the memory is its own child.
        Operation::Write { .. } => unsafe {
            wdf!(
                WdfIoTargetFormatRequestForWrite,
                target,
                request,
                input,
                sent,
                position
            )
        },
        // SAFETY: as for a write.
        Operation::Control { code, .. } => unsafe {
            wdf!(
                WdfIoTargetFormatRequestForIoctl,
                target,
                request,
                code.0,
                input,
                sent,
                output,
                wanted
            )
        },
        // SAFETY: as for a write.
        #[cfg(driver_model__driver_type = "KMDF")]
        Operation::InternalControl { code, .. } => unsafe {
            wdf!(
                WdfIoTargetFormatRequestForInternalIoctl,
                target,
                request,
                code.0,
                input,
                sent,
                output,
                wanted
            )
        },
    };
    Status(status).ok()
}

impl<'d, I: IrpOwner> Request<'d, Created<I>, Idle> {
    /// The `WdfIoTargetFormatRequestFor...` call of `operation`, on the request's own memory.
    ///
    /// The first format allocates; later ones of no greater length do not.
    ///
    /// A created request carries no file object (row g01), and many drivers need one. A filter can
    /// send to the driver below on behalf of a client by passing its `file`, which stays open until
    /// the request is done. For any other target, and under UMDF, a file is
    /// [`Status::NOT_SUPPORTED`]. One that a driver above has closed is [`Status::FILE_CLOSED`].
    #[inline(always)]
    pub fn format(
        mut self,
        target: IoTarget<'d>,
        operation: Operation,
        file: Option<&File<'d>>,
    ) -> Result<Request<'d, Created<I>, Formatted>, Request<'d, Created<I>, Done>> {
        match file {
            Some(_) if !target.carries_files() => return Err(self.abandon(Status::NOT_SUPPORTED)),
            Some(file) if file.is_closed() => return Err(self.abandon(Status::FILE_CLOSED)),
            _ => {}
        }
        if let Err(status) = format(self.origin.context_mut(), target, operation) {
            return Err(self.abandon(status));
        }
        #[cfg(driver_model__driver_type = "KMDF")]
        // SAFETY: the request has just been formatted for `operation`.
        unsafe {
            super::irp::finish_format(self.origin.context_mut(), target, operation, file)
        };
        Ok(self.into_state(Formatted(Handle::new(target.raw()))))
    }
}
