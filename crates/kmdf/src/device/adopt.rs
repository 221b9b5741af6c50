//! The way in for a driver that is written on raw wdk-sys.

use core::marker::PhantomData;
use core::ptr::null_mut;

use wdk_sys::WDFDEVICE;

use super::{Context, Device};
use crate::{Passive, Result, Status, object, wdf};

/// What a device is to its stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The driver below sees the creates of this device's files, so requests to it can carry them.
    Filter,
    /// It does not.
    Function,
}

impl<'d, T: Send + Sync> Device<'d, T> {
    /// Hangs a state on a device that the driver created itself, in a second context. The driver
    /// keeps its own `DriverEntry`, callbacks and context, and finds the state with
    /// [`Device::state_of`]. It is dropped when the device is removed.
    ///
    /// No [`DeviceEvents`](crate::DeviceEvents) are called: start and stop what the state holds from
    /// the driver's own callbacks.
    ///
    /// # Safety
    /// - `device` is a Plug and Play device, and this is its `EvtDriverDeviceAdd`.
    /// - `role` is true of it.
    /// - The caller chooses `'d`, usually `'static`, and so takes over what that lifetime enforces:
    ///   whatever carries it is used only with this device, and not once the framework has begun
    ///   the device's own `EvtCleanupCallback`. Keeping it in the state is enough.
    pub unsafe fn adopt(
        device: WDFDEVICE,
        role: Role,
        build: impl FnOnce(Self, Passive<'_>) -> Result<T>,
    ) -> Result<Self> {
        let mut attributes = Context::<T>::attributes();
        let object = device.cast();
        // SAFETY: the caller vouches for the device.
        match Status(unsafe {
            wdf!(
                WdfObjectAllocateContext,
                object,
                &mut attributes,
                null_mut()
            )
        }) {
            Status::SUCCESS => {}
            // The other success says that the device has been adopted already.
            status if status.is_success() => return Err(Status::INVALID_DEVICE_STATE),
            status => return Err(status),
        }
        // SAFETY: it was given those attributes just now.
        let context = unsafe { Context::initialise(device, role == Role::Filter) }?;
        let device = Self(context, PhantomData);
        let state = build(device, Passive::assume())?;
        // SAFETY: the context is new, and only this line publishes its state.
        unsafe { Context::publish(context, state) };
        Ok(device)
    }

    /// The state that [`Device::adopt`] gave `device`, or `None` if it has given it none.
    ///
    /// # Safety
    /// - If `device` was adopted, it was with this `T`.
    /// - The caller is a Plug and Play, power or file callback of the device, or a callback of one
    ///   of its queues, timers, DPCs, work items or targets, and `'a` ends when that returns.
    pub unsafe fn state_of<'a>(device: WDFDEVICE) -> Option<&'a T> {
        // SAFETY: the caller vouches for the device and the type.
        let context = unsafe { object::try_context(device.cast()) }?;
        // SAFETY: the caller's conditions are the same.
        unsafe { Context::state(context) }
    }
}
