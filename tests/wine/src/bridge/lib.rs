//! A WDM function driver for Wine, which has no KMDF. It runs the two real drivers in the simulator
//! and hands them every request that reaches its one device.
//!
//! Wine runs drivers in an ordinary process, so `std` works here.

mod host;
mod irp;

use std::ptr::{null, null_mut};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard};

use windows_registry::Key;
use windows_sys::Wdk::Foundation::{DEVICE_OBJECT, DRIVER_OBJECT, IRP};
use windows_sys::Wdk::Storage::FileSystem::{DO_BUFFERED_IO, DO_DEVICE_INITIALIZING};
use windows_sys::Wdk::System::SystemServices::{
    IRP_MJ_PNP, IRP_MN_REMOVE_DEVICE, IRP_MN_START_DEVICE, IoAttachDeviceToDeviceStack,
    IoCreateDevice, IoDeleteDevice, IoDetachDevice, IoOpenDeviceRegistryKey,
    IoRegisterDeviceInterface, IoReleaseCancelSpinLock, IoSetDeviceInterfaceState,
    PLUGPLAY_REGKEY_DEVICE,
};
use windows_sys::Win32::Foundation::{NTSTATUS, STATUS_SUCCESS, UNICODE_STRING};
use windows_sys::Win32::System::Registry::KEY_READ;
use windows_sys::core::GUID;

use crate::host::Host;
use crate::irp::Irp;

const FILE_DEVICE_UNKNOWN: u32 = 0x22;

/// The physical device. It is outside [`STARTED`], because starting makes Wine send more PnP IRPs.
static BELOW: AtomicPtr<DEVICE_OBJECT> = AtomicPtr::new(null_mut());
static STARTED: Mutex<Option<Started>> = Mutex::new(None);

struct Started {
    host: Host,
    /// The name of each interface that the simulated drivers have enabled.
    links: Vec<UNICODE_STRING>,
}

// SAFETY: the names are in the kernel's pool, which belongs to no thread.
unsafe impl Send for Started {}

fn started() -> MutexGuard<'static, Option<Started>> {
    STARTED.lock().expect("no dispatch routine has panicked")
}

#[unsafe(export_name = "DriverEntry")]
extern "system" fn driver_entry(driver: &mut DRIVER_OBJECT, _: *const UNICODE_STRING) -> NTSTATUS {
    extern "system" fn unload(_: *const DRIVER_OBJECT) {}

    driver.MajorFunction.fill(Some(dispatch));
    driver.MajorFunction[IRP_MJ_PNP as usize] = Some(pnp);
    driver.DriverUnload = Some(unload);
    // SAFETY: every driver object has an extension.
    unsafe { (*driver.DriverExtension).AddDevice = Some(add_device) };
    STATUS_SUCCESS
}

unsafe extern "system" fn add_device(
    driver: *const DRIVER_OBJECT,
    physical: *const DEVICE_OBJECT,
) -> NTSTATUS {
    let mut ours = null_mut();
    // SAFETY: the system passes both objects, and `ours` is used only once it has been created.
    let below = unsafe {
        let status = IoCreateDevice(driver, 0, null(), FILE_DEVICE_UNKNOWN, 0, false, &mut ours);
        if status != STATUS_SUCCESS {
            return status;
        }
        (*ours).Flags = (*ours).Flags & !DO_DEVICE_INITIALIZING | DO_BUFFERED_IO;
        IoAttachDeviceToDeviceStack(ours, physical)
    };
    BELOW.store(below, SeqCst);
    STATUS_SUCCESS
}

unsafe extern "system" fn pnp(ours: *const DEVICE_OBJECT, irp: *mut IRP) -> NTSTATUS {
    // SAFETY: the system has just handed the IRP to this driver.
    let irp = unsafe { Irp::new(irp) };
    let (minor, below) = (irp.minor(), BELOW.load(SeqCst));
    match minor {
        IRP_MN_START_DEVICE => start(below),
        IRP_MN_REMOVE_DEVICE => stop(),
        _ => {}
    }
    // SAFETY: we are attached to `below` until the removal has gone down.
    unsafe {
        let status = irp.pass_to(below);
        if minor == IRP_MN_REMOVE_DEVICE {
            IoDetachDevice(below);
            IoDeleteDevice(ours);
        }
        status
    }
}

fn start(physical: *mut DEVICE_OBJECT) {
    let mut key = null_mut();
    // SAFETY: the device is alive, and the key that is opened is ours to close.
    let key = unsafe {
        let status = IoOpenDeviceRegistryKey(physical, PLUGPLAY_REGKEY_DEVICE, KEY_READ, &mut key);
        assert_eq!(status, STATUS_SUCCESS, "the hardware key opens");
        Key::from_raw(key)
    };
    let (host, interfaces) = Host::start(&key);
    let mut started = started();
    let links = &mut started
        .insert(Started {
            host,
            links: Vec::new(),
        })
        .links;
    for class in interfaces.into_iter().map(GUID::from_u128) {
        let mut link = UNICODE_STRING::default();
        // SAFETY: the device is alive, and `link` is used only once it is filled.
        unsafe {
            let status = IoRegisterDeviceInterface(physical, &class, null(), &mut link);
            assert_eq!(status, STATUS_SUCCESS, "the interface is registered");
            IoSetDeviceInterfaceState(&link, true);
        }
        links.push(link);
    }
}

fn stop() {
    let Some(Started { host, links }) = started().take() else {
        return;
    };
    for link in links {
        // SAFETY: the name came from IoRegisterDeviceInterface.
        unsafe { IoSetDeviceInterfaceState(&link, false) };
    }
    host.stop();
}

unsafe extern "system" fn dispatch(_: *const DEVICE_OBJECT, irp: *mut IRP) -> NTSTATUS {
    // SAFETY: the system has just handed the IRP to this driver.
    let irp = unsafe { Irp::new(irp) };
    let status = match &*started() {
        Some(Started { host, .. }) => host.submit(irp),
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
