//! What a delivered request asks for.

use wdk_sys::{_WDF_REQUEST_TYPE, WDF_REQUEST_PARAMETERS};

use super::{ControlCode, Delivered, Incoming, Request};
use crate::object::size;
use crate::queue::{Control, Read, Write};
use crate::wdf;

impl<K, S> Request<'_, Delivered<K>, S> {
    fn parameters(&self) -> WDF_REQUEST_PARAMETERS {
        let mut parameters = WDF_REQUEST_PARAMETERS {
            Size: size::<WDF_REQUEST_PARAMETERS>() as u16,
            ..Default::default()
        };
        // SAFETY: the request is ours, and the structure has its size.
        unsafe { wdf!(WdfRequestGetParameters, self.raw(), &mut parameters) };
        parameters
    }

    /// The most that it can transfer.
    pub(super) fn limit(&self) -> usize {
        // SAFETY: a read's length, a write's length and a control request's output length are each
        // the first field of their member of the union.
        unsafe { self.parameters().Parameters.Read }.Length
    }
}

impl<'d> Incoming<'d, Read> {
    /// How many bytes it has room for.
    pub fn length(&self) -> usize {
        self.limit()
    }

    /// Undoes [`Incoming::into_read`]. A true read comes back as the error.
    pub fn into_control(self) -> Result<Incoming<'d, Control>, Self> {
        if self.parameters().Type != _WDF_REQUEST_TYPE::WdfRequestTypeDeviceControl {
            return Err(self);
        }
        // SAFETY: the request is ours, and is a control request.
        Ok(unsafe { Incoming::from_raw(self.into_raw()) })
    }
}

impl Incoming<'_, Write> {
    /// How many bytes it brings.
    pub fn length(&self) -> usize {
        self.limit()
    }
}

impl<S> Request<'_, Delivered<Control>, S> {
    /// Its control code.
    pub fn code(&self) -> ControlCode {
        // SAFETY: this is the member of the union for a control request.
        ControlCode(unsafe { self.parameters().Parameters.DeviceIoControl }.IoControlCode)
    }

    /// How many bytes it brings.
    pub fn input_length(&self) -> usize {
        // SAFETY: this is the member of the union for a control request.
        unsafe { self.parameters().Parameters.DeviceIoControl }.InputBufferLength
    }

    /// How many bytes it has room for.
    pub fn output_length(&self) -> usize {
        self.limit()
    }
}
