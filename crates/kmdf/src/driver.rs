//! The driver's entry, and device add.

use core::cell::Cell;
use core::ptr::null_mut;

use wdk_sys::{
    NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT, PWDFDEVICE_INIT, WDF_DRIVER_CONFIG, WDFDRIVER,
};

use crate::object::size;
use crate::{DeviceEvents, DeviceInit, Passive, Result, Status, wdf};
#[cfg(driver_model__driver_type = "KMDF")]
use crate::{
    control::{self, ControlDevice, Devices},
    queue::Control,
    request::{ControlCode, Incoming},
};

/// A Plug and Play driver.
pub trait Driver {
    /// What the driver keeps for each device. Every callback is given a reference to it, and it
    /// is dropped when the device is removed, after the last of them.
    type State<'d>: DeviceEvents<'d>;

    /// `EvtDriverDeviceAdd`. `PASSIVE_LEVEL`.
    ///
    /// On an error the framework deletes whatever was created. A filter is then left out of the
    /// stack, which works without it. Until this returns `Ok`, no other callback is made: the
    /// routine of a request that completes sooner waits until then.
    fn add_device<'d>(
        init: DeviceInit<'d, Self::State<'d>>,
        passive: Passive<'_>,
    ) -> Result<Self::State<'d>>;

    /// [`Driver::add_device`] failed with `status`. `PASSIVE_LEVEL`.
    fn add_failed(status: Status) {
        let _ = status;
    }

    /// The names of a control device, which exists while the driver has any other device. If it
    /// cannot be created, the driver works without it.
    #[cfg(driver_model__driver_type = "KMDF")]
    const CONTROL_DEVICE: Option<ControlDevice> = None;

    /// `EvtIoDeviceControl` of the control device, one request at a time. `PASSIVE_LEVEL`.
    #[cfg(driver_model__driver_type = "KMDF")]
    fn control(
        request: Incoming<'_, Control>,
        code: ControlCode,
        devices: Devices<'_, Self>,
        passive: Passive<'_>,
    ) where
        Self: Sized,
    {
        let _ = (code, devices, passive);
        request.complete(Status::INVALID_DEVICE_REQUEST);
    }
}

/// The body of `DriverEntry`: registers `D` with the framework. `PASSIVE_LEVEL`.
///
/// # Safety
/// Called once, from `DriverEntry`, with that function's arguments.
pub unsafe fn driver_entry<D: Driver>(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    let mut config = WDF_DRIVER_CONFIG {
        Size: size::<WDF_DRIVER_CONFIG>(),
        EvtDriverDeviceAdd: Some(evt_device_add::<D>),
        ..Default::default()
    };
    let (attributes, handle) = (null_mut(), null_mut());
    // SAFETY: the caller vouches for the first two arguments, and the configuration is complete.
    let status = Status(unsafe {
        wdf!(
            WdfDriverCreate,
            driver,
            path,
            attributes,
            &mut config,
            handle
        )
    });
    #[cfg(driver_model__driver_type = "KMDF")]
    if status.is_success() && D::CONTROL_DEVICE.is_some() {
        control::prepare();
    }
    status.0
}

unsafe extern "C" fn evt_device_add<D: Driver>(
    driver: WDFDRIVER,
    init: PWDFDEVICE_INIT,
) -> NTSTATUS {
    let status = Status::of(add::<D>(driver, init));
    if !status.is_success() {
        D::add_failed(status);
    }
    status.0
}

#[cfg_attr(driver_model__driver_type = "UMDF", expect(unused_variables))]
fn add<D: Driver>(driver: WDFDRIVER, init: PWDFDEVICE_INIT) -> Result<()> {
    let created = Cell::new(None);
    let state = D::add_device(DeviceInit::new(init, &created), Passive::assume())?;
    if let Some(device) = created.get() {
        // SAFETY: a `DeviceInit` makes one device, and only this line publishes its state.
        unsafe { crate::device::Context::publish(device, state) };
        #[cfg(driver_model__driver_type = "KMDF")]
        control::add::<D>(driver, device.cast(), Passive::assume());
    }
    Ok(())
}
