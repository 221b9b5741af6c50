//! A WDM driver for Wine, which has no KMDF. It runs the two real drivers in the simulator, gives
//! them their names in Wine, and hands them every request that reaches those names.
//!
//! It is the function driver of one device, and takes the images and settings from that device's
//! hardware key. If the key [`STANDALONE`] exists, it starts from that instead, as a COM port with
//! no Plug and Play device.
//!
//! Wine runs drivers in an ordinary process, so `std` works here.

mod class_installer;
mod host;
mod irp;
mod names;
mod relay;

use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard};

use windows_registry::{Key, LOCAL_MACHINE};
use windows_sys::Wdk::Foundation::{DEVICE_OBJECT, DRIVER_OBJECT, IRP};
use windows_sys::Wdk::System::SystemServices::{
    IRP_MJ_PNP, IRP_MN_REMOVE_DEVICE, IRP_MN_START_DEVICE, IoAttachDeviceToDeviceStack,
    IoDeleteDevice, IoDetachDevice, IoOpenDeviceRegistryKey, IoReleaseCancelSpinLock,
    PLUGPLAY_REGKEY_DEVICE,
};
use windows_sys::Win32::Foundation::{
    NTSTATUS, STATUS_SUCCESS, STATUS_UNSUCCESSFUL, UNICODE_STRING,
};
use windows_sys::Win32::System::Registry::KEY_READ;

use crate::host::Host;
use crate::irp::Irp;
use crate::names::{Names, create_device};

const STANDALONE: &str = r"SYSTEM\CurrentControlSet\Services\bridge\Port";

/// The physical device. It is outside [`STARTED`], because starting makes Wine send more PnP IRPs.
static BELOW: AtomicPtr<DEVICE_OBJECT> = AtomicPtr::new(null_mut());
static STARTED: Mutex<Option<Started>> = Mutex::new(None);

struct Started {
    host: Host,
    names: Names,
}

fn started() -> MutexGuard<'static, Option<Started>> {
    STARTED.lock().expect("no dispatch routine has panicked")
}

#[unsafe(export_name = "DriverEntry")]
extern "system" fn driver_entry(driver: &mut DRIVER_OBJECT, _: *const UNICODE_STRING) -> NTSTATUS {
    extern "system" fn unload(_: *const DRIVER_OBJECT) {
        stop();
    }

    driver.MajorFunction.fill(Some(dispatch));
    driver.MajorFunction[IRP_MJ_PNP as usize] = Some(pnp);
    driver.DriverUnload = Some(unload);
    let Ok(key) = LOCAL_MACHINE.open(STANDALONE) else {
        // SAFETY: every driver object has an extension.
        unsafe { (*driver.DriverExtension).AddDevice = Some(add_device) };
        return STATUS_SUCCESS;
    };
    // SAFETY: this is our driver object.
    unsafe { start(&key, driver, null_mut()) };
    if started()
        .as_ref()
        .is_some_and(|started| started.names.has_port())
    {
        return STATUS_SUCCESS;
    }
    stop();
    STATUS_UNSUCCESSFUL
}

unsafe extern "system" fn add_device(
    driver: *const DRIVER_OBJECT,
    physical: *const DEVICE_OBJECT,
) -> NTSTATUS {
    // SAFETY: the system passes both objects.
    let below = unsafe {
        create_device(driver, None).map(|ours| IoAttachDeviceToDeviceStack(ours, physical))
    };
    below
        .map(|below| BELOW.store(below, SeqCst))
        .err()
        .unwrap_or(STATUS_SUCCESS)
}

unsafe extern "system" fn pnp(ours: *const DEVICE_OBJECT, irp: *mut IRP) -> NTSTATUS {
    // SAFETY: the system has just handed the IRP to this driver.
    let irp = unsafe { Irp::new(irp) };
    let (minor, below) = (irp.minor(), BELOW.load(SeqCst));
    // SAFETY: we are attached to `below` until the removal has gone down.
    unsafe {
        match minor {
            IRP_MN_START_DEVICE => start(&hardware_key(below), (*ours).DriverObject, below),
            IRP_MN_REMOVE_DEVICE => stop(),
            _ => {}
        }
        let status = irp.pass_to(below);
        if minor == IRP_MN_REMOVE_DEVICE {
            IoDetachDevice(below);
            IoDeleteDevice(ours);
        }
        status
    }
}

/// # Safety
/// `physical` is alive.
unsafe fn hardware_key(physical: *mut DEVICE_OBJECT) -> Key {
    let mut key = null_mut();
    // SAFETY: the caller vouches for the device, and the key that is opened is ours to close.
    unsafe {
        let status = IoOpenDeviceRegistryKey(physical, PLUGPLAY_REGKEY_DEVICE, KEY_READ, &mut key);
        assert_eq!(status, STATUS_SUCCESS, "the hardware key opens");
        Key::from_raw(key)
    }
}

/// # Safety
/// As for [`Names::publish`].
unsafe fn start(key: &Key, driver: *const DRIVER_OBJECT, physical: *mut DEVICE_OBJECT) {
    let (host, published) = Host::start(key);
    // Held meanwhile, so that a program which sees a name does not find the device missing.
    let mut started = started();
    // SAFETY: the caller's conditions are the same.
    let names = unsafe { Names::publish(published, driver, physical) };
    *started = Some(Started { host, names });
}

fn stop() {
    let Some(Started { host, names }) = started().take() else {
        return;
    };
    drop(names);
    host.stop();
}

unsafe extern "system" fn dispatch(device: *const DEVICE_OBJECT, irp: *mut IRP) -> NTSTATUS {
    // SAFETY: the system has just handed the IRP to this driver.
    let irp = unsafe { Irp::new(irp) };
    let status = match &*started() {
        Some(Started { host, names }) => host.submit(irp, names.route_to(device)),
        None => irp.complete(kmdf_sim::Status::DELETE_PENDING, 0, &[]),
    };
    status.0.cast_signed()
}

unsafe extern "system" fn cancel(_: *mut DEVICE_OBJECT, irp: *mut IRP) {
    // SAFETY: a cancel routine is called with the lock held, and until then the IRP cannot complete.
    unsafe { IoReleaseCancelSpinLock((*irp).CancelIrql) };
    if let Some(Started { host, .. }) = &*started() {
        host.cancel(irp.addr());
    }
}
