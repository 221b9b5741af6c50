//! A device's Plug and Play, power and file callbacks.

use core::marker::PhantomData;

use wdk_sys::{
    _WDF_POWER_DEVICE_STATE, NTSTATUS, PWDFDEVICE_INIT, WDF_PNPPOWER_EVENT_CALLBACKS,
    WDF_POWER_DEVICE_STATE, WDFCMRESLIST, WDFDEVICE,
};

use super::Context;
use crate::object::size;
use crate::{File, Passive, Result, Status, wdf};

/// What happens to a device. Each callback runs at `PASSIVE_LEVEL`.
///
/// A start runs `prepare_hardware`, `d0_entry` and `try_start`. A stop or a removal runs
/// `stopping`, `d0_exit` and `release_hardware`. Sleep leaves out the two for the hardware.
#[expect(unused_variables, reason = "the defaults do nothing")]
pub trait DeviceEvents<'d>: Send + Sync {
    /// `EvtDevicePrepareHardware`. An error fails the start, and `release_hardware` still follows.
    fn prepare_hardware(&self, resources: Resources<'_>, passive: Passive<'_>) -> Result<()> {
        Ok(())
    }

    /// `EvtDeviceReleaseHardware`.
    fn release_hardware(&self, passive: Passive<'_>) {}

    /// `EvtDeviceD0Entry`. An error fails the device, and no `d0_exit` follows.
    fn d0_entry(&self, previous: PowerState, passive: Passive<'_>) -> Result<()> {
        Ok(())
    }

    /// `EvtDeviceD0Exit`.
    fn d0_exit(&self, target: PowerState, passive: Passive<'_>) {}

    /// `EvtDeviceSelfManagedIoInit` and `Restart`: the device has entered D0.
    fn started(&self, passive: Passive<'_>) {}

    /// In place of [`DeviceEvents::started`], for a start that can fail. An error fails the device,
    /// and no `stopping` follows.
    fn try_start(&self, passive: Passive<'_>) -> Result<()> {
        self.started(passive);
        Ok(())
    }

    /// `EvtDeviceSelfManagedIoSuspend`: the device is about to sleep, stop or be removed. It comes
    /// once after each start.
    fn stopping(&self, passive: Passive<'_>) {}

    /// `EvtDeviceSelfManagedIoFlush`: the device is gone for good, though handles may be open.
    fn removed(&self, passive: Passive<'_>) {}

    /// `EvtDeviceFileCreate`, on a device that is not a filter. The open succeeds.
    fn file_opened(&self, passive: Passive<'_>) {}

    /// In place of [`DeviceEvents::file_opened`], for an open that can fail. After an error the
    /// file gets no cleanup. A driver above may open with no file.
    fn try_open(&self, file: Option<&File<'d>>, passive: Passive<'_>) -> Result<()> {
        self.file_opened(passive);
        Ok(())
    }

    /// In a filter that has called [`DeviceInit::watch_opens`](crate::DeviceInit::watch_opens):
    /// the driver below has accepted an open, and the opener, whose thread this is, has yet to hear.
    fn file_created(&self, file: &File<'d>, passive: Passive<'_>) {}

    /// `EvtFileCleanup`: the last handle to `file` has been closed. When this returns, the
    /// framework cancels the file's requests that are waiting in queues.
    fn file_cleanup(&self, file: &File<'d>, passive: Passive<'_>) {}

    /// `IRP_MJ_FLUSH_BUFFERS`, after `DeviceInit::accept_flush`. It may block, but cannot be
    /// cancelled, and removal waits for it: so give up at [`DeviceEvents::removed`].
    fn flush(&self, passive: Passive<'_>) -> Status {
        Status::SUCCESS
    }
}

/// The hardware resources that a device starts with.
#[derive(Clone, Copy)]
pub struct Resources<'a> {
    raw: WDFCMRESLIST,
    translated: WDFCMRESLIST,
    callback: PhantomData<&'a ()>,
}

impl Resources<'_> {
    /// The list as the bus sees it.
    pub fn raw(self) -> WDFCMRESLIST {
        self.raw
    }

    /// The list as the processor sees it.
    pub fn translated(self) -> WDFCMRESLIST {
        self.translated
    }
}

/// The state from which a device enters D0, or for which it leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PowerState {
    /// `WdfPowerDeviceD1`
    D1,
    /// `WdfPowerDeviceD2`
    D2,
    /// `WdfPowerDeviceD3`
    D3,
    /// `WdfPowerDeviceD3Final`: before a start, or for a stop, a removal or a shutdown.
    D3Final,
    /// `WdfPowerDevicePrepareForHibernation`: the device must stay on to take the hibernation file.
    PrepareForHibernation,
}

impl PowerState {
    fn from_raw(state: WDF_POWER_DEVICE_STATE) -> Self {
        match state {
            _WDF_POWER_DEVICE_STATE::WdfPowerDeviceD1 => Self::D1,
            _WDF_POWER_DEVICE_STATE::WdfPowerDeviceD2 => Self::D2,
            _WDF_POWER_DEVICE_STATE::WdfPowerDeviceD3 => Self::D3,
            _WDF_POWER_DEVICE_STATE::WdfPowerDevicePrepareForHibernation => {
                Self::PrepareForHibernation
            }
            _ => Self::D3Final,
        }
    }
}

/// # Safety
/// `init` is valid, and becomes a device whose state is a `T`.
pub(super) unsafe fn register<'d, T: DeviceEvents<'d>>(init: PWDFDEVICE_INIT) {
    let mut callbacks = WDF_PNPPOWER_EVENT_CALLBACKS {
        Size: size::<WDF_PNPPOWER_EVENT_CALLBACKS>(),
        EvtDevicePrepareHardware: Some(evt_prepare_hardware::<T>),
        EvtDeviceReleaseHardware: Some(evt_release_hardware::<T>),
        EvtDeviceD0Entry: Some(evt_d0_entry::<T>),
        EvtDeviceD0Exit: Some(evt_d0_exit::<T>),
        EvtDeviceSelfManagedIoInit: Some(evt_start::<T>),
        EvtDeviceSelfManagedIoRestart: Some(evt_start::<T>),
        EvtDeviceSelfManagedIoSuspend: Some(evt_stopping::<T>),
        EvtDeviceSelfManagedIoFlush: Some(evt_removed::<T>),
        ..Default::default()
    };
    // SAFETY: the caller vouches for `init`, and the framework copies the structure.
    unsafe { wdf!(WdfDeviceInitSetPnpPowerEventCallbacks, init, &mut callbacks) }
}

/// Runs `event` on the state of `device`, if it has one.
///
/// # Safety
/// The caller is a `PASSIVE_LEVEL` callback of `device`, whose state is a `T`.
pub(crate) unsafe fn try_notify<T>(
    device: WDFDEVICE,
    event: impl FnOnce(&T, Passive<'_>) -> Result<()>,
) -> NTSTATUS {
    // SAFETY: the caller's conditions are the same.
    let state = unsafe { Context::<T>::state_of_device(device) };
    Status::of(state.map_or(Ok(()), |state| event(state, Passive::assume()))).0
}

/// [`try_notify`] for an event that cannot fail, on the same conditions.
pub(crate) unsafe fn notify<T>(device: WDFDEVICE, event: impl FnOnce(&T, Passive<'_>)) -> NTSTATUS {
    let event = |state: &T, passive: Passive<'_>| {
        event(state, passive);
        Ok(())
    };
    // SAFETY: the caller's conditions are the same.
    unsafe { try_notify(device, event) }
}

unsafe extern "C" fn evt_prepare_hardware<'d, T: DeviceEvents<'d>>(
    device: WDFDEVICE,
    raw: WDFCMRESLIST,
    translated: WDFCMRESLIST,
) -> NTSTATUS {
    let resources = Resources {
        raw,
        translated,
        callback: PhantomData,
    };
    // SAFETY: `register` set this callback.
    unsafe { try_notify::<T>(device, |state, p| state.prepare_hardware(resources, p)) }
}

unsafe extern "C" fn evt_release_hardware<'d, T: DeviceEvents<'d>>(
    device: WDFDEVICE,
    _: WDFCMRESLIST,
) -> NTSTATUS {
    // SAFETY: `register` set this callback.
    unsafe { notify(device, T::release_hardware) }
}

unsafe extern "C" fn evt_d0_entry<'d, T: DeviceEvents<'d>>(
    device: WDFDEVICE,
    previous: WDF_POWER_DEVICE_STATE,
) -> NTSTATUS {
    let previous = PowerState::from_raw(previous);
    // SAFETY: `register` set this callback.
    unsafe { try_notify::<T>(device, |state, passive| state.d0_entry(previous, passive)) }
}

unsafe extern "C" fn evt_d0_exit<'d, T: DeviceEvents<'d>>(
    device: WDFDEVICE,
    target: WDF_POWER_DEVICE_STATE,
) -> NTSTATUS {
    let target = PowerState::from_raw(target);
    // SAFETY: `register` set this callback.
    unsafe { notify::<T>(device, |state, passive| state.d0_exit(target, passive)) }
}

unsafe extern "C" fn evt_start<'d, T: DeviceEvents<'d>>(device: WDFDEVICE) -> NTSTATUS {
    // SAFETY: `register` set this callback.
    unsafe { try_notify(device, T::try_start) }
}

unsafe extern "C" fn evt_stopping<'d, T: DeviceEvents<'d>>(device: WDFDEVICE) -> NTSTATUS {
    // SAFETY: `register` set this callback.
    unsafe { notify(device, T::stopping) }
}

unsafe extern "C" fn evt_removed<'d, T: DeviceEvents<'d>>(device: WDFDEVICE) {
    // SAFETY: `register` set this callback.
    unsafe { notify(device, T::removed) };
}
