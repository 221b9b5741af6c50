//! What a delivered request asks for, for a driver that took it from a manual queue.

use wdk_sys::WDF_REQUEST_PARAMETERS;

use super::{ControlCode, Incoming};
use crate::object::size;
use crate::queue::{Control, Read, Write};
use crate::wdf;

impl<K> Incoming<'_, K> {
    fn parameters(&self) -> WDF_REQUEST_PARAMETERS {
        let mut parameters = WDF_REQUEST_PARAMETERS {
            Size: size::<WDF_REQUEST_PARAMETERS>() as u16,
            ..Default::default()
        };
        // SAFETY: the request is ours, and the structure has its size.
        unsafe { wdf!(WdfRequestGetParameters, self.raw(), &mut parameters) };
        parameters
    }
}

impl Incoming<'_, Write> {
    /// How many bytes it brings.
    pub fn length(&self) -> usize {
        // SAFETY: this is the member of the union for a write.
        unsafe { self.parameters().Parameters.Write }.Length
    }
}

impl<'d> Incoming<'d, Control> {
    /// Its control code.
    pub fn code(&self) -> ControlCode {
        // SAFETY: this is the member of the union for a control request.
        ControlCode(unsafe { self.parameters().Parameters.DeviceIoControl }.IoControlCode)
    }

    /// How many bytes it has room for.
    pub fn output_length(&self) -> usize {
        // SAFETY: this is the member of the union for a control request.
        unsafe { self.parameters().Parameters.DeviceIoControl }.OutputBufferLength
    }

    /// For a control code that means "read", so that it can share a queue with reads.
    pub fn into_read(self) -> Incoming<'d, Read> {
        // SAFETY: the request is ours, and all that is ever asked of a read is its output.
        unsafe { Incoming::from_raw(self.into_raw()) }
    }
}
