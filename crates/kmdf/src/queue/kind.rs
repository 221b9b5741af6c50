//! The kinds of request that a queue can hold.

#[cfg(driver_model__driver_type = "KMDF")]
use wdk_sys::IO_STACK_LOCATION;
use wdk_sys::{_WDF_REQUEST_TYPE, WDF_IO_QUEUE_CONFIG, WDF_REQUEST_TYPE};

use super::{Handler, evt_io, evt_io_control};
use crate::request::ControlCode;

/// `IRP_MJ_READ`. Its handler is told the length.
pub struct Read;
/// `IRP_MJ_WRITE`. Its handler is told the length.
pub struct Write;
/// `IRP_MJ_DEVICE_CONTROL`. Its handler is told the control code.
pub struct Control;

/// [`Read`], [`Write`] or [`Control`].
#[expect(private_bounds, reason = "sealed")]
pub trait Kind: SealedKind + Sized {
    /// What a handler is told along with the request.
    type Detail;
}

pub(super) trait SealedKind {
    const TYPE: WDF_REQUEST_TYPE;

    fn set_handler<'d, H: Handler<'d, T, Self>, T>(config: &mut WDF_IO_QUEUE_CONFIG)
    where
        Self: Kind;

    #[cfg(driver_model__driver_type = "KMDF")]
    fn detail(location: &IO_STACK_LOCATION) -> <Self as Kind>::Detail
    where
        Self: Kind;
}

/// A request's type is numbered as its IRP's major function.
#[cfg(driver_model__driver_type = "KMDF")]
pub(crate) const fn major_function<K: Kind>() -> u8 {
    K::TYPE as u8
}

/// What the stack location of an IRP of kind `K` asks for.
#[cfg(driver_model__driver_type = "KMDF")]
pub(crate) fn detail<K: Kind>(location: &IO_STACK_LOCATION) -> K::Detail {
    K::detail(location)
}

impl Kind for Read {
    type Detail = usize;
}

impl SealedKind for Read {
    const TYPE: WDF_REQUEST_TYPE = _WDF_REQUEST_TYPE::WdfRequestTypeRead;

    fn set_handler<'d, H: Handler<'d, T, Self>, T>(config: &mut WDF_IO_QUEUE_CONFIG) {
        config.EvtIoRead = Some(evt_io::<H, T, Self>);
    }

    #[cfg(driver_model__driver_type = "KMDF")]
    fn detail(location: &IO_STACK_LOCATION) -> usize {
        // SAFETY: this is the member of the union for this kind.
        unsafe { location.Parameters.Read }.Length as usize
    }
}

impl Kind for Write {
    type Detail = usize;
}

impl SealedKind for Write {
    const TYPE: WDF_REQUEST_TYPE = _WDF_REQUEST_TYPE::WdfRequestTypeWrite;

    fn set_handler<'d, H: Handler<'d, T, Self>, T>(config: &mut WDF_IO_QUEUE_CONFIG) {
        config.EvtIoWrite = Some(evt_io::<H, T, Self>);
    }

    #[cfg(driver_model__driver_type = "KMDF")]
    fn detail(location: &IO_STACK_LOCATION) -> usize {
        // SAFETY: this is the member of the union for this kind.
        unsafe { location.Parameters.Write }.Length as usize
    }
}

impl Kind for Control {
    type Detail = ControlCode;
}

impl SealedKind for Control {
    const TYPE: WDF_REQUEST_TYPE = _WDF_REQUEST_TYPE::WdfRequestTypeDeviceControl;

    fn set_handler<'d, H: Handler<'d, T, Self>, T>(config: &mut WDF_IO_QUEUE_CONFIG) {
        config.EvtIoDeviceControl = Some(evt_io_control::<H, T>);
    }

    #[cfg(driver_model__driver_type = "KMDF")]
    fn detail(location: &IO_STACK_LOCATION) -> ControlCode {
        // SAFETY: this is the member of the union for this kind.
        ControlCode(unsafe { location.Parameters.DeviceIoControl }.IoControlCode)
    }
}
