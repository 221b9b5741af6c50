//! A control device: one for the whole driver, outside any stack. KMDF only.
//!
//! A Plug and Play driver is not unloaded while it has a device object. So the control device is
//! created with the driver's first device, and deleted with its last.

use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use wdk_sys::ntddk::{IoCreateSymbolicLink, IoDeleteSymbolicLink};
use wdk_sys::{
    _WDF_EXECUTION_LEVEL, _WDF_IO_QUEUE_DISPATCH_TYPE, FILE_DEVICE_SECURE_OPEN, PWDFDEVICE_INIT,
    UNICODE_STRING, WDF_OBJECT_ATTRIBUTES, WDFDEVICE, WDFDEVICE__, WDFDRIVER, WDFQUEUE, WDFREQUEST,
    WDFWAITLOCK__,
};

use crate::device::{Context, Header};
use crate::object::{self, Handle};
use crate::request::{ControlCode, Incoming};
use crate::text::{unicode_string, widen};
use crate::{Device, Driver, Passive, Result, Status, queue, wdf};

/// The names of a driver's control device, each in ASCII and at most 64 characters long. Only
/// SYSTEM and administrators can open it.
#[derive(Clone, Copy, Debug)]
pub struct ControlDevice {
    /// Such as `\Device\Example`.
    pub name: &'static str,
    /// Such as `\DosDevices\Example`.
    pub link: &'static str,
}

/// `SDDL_DEVOBJ_SYS_ALL_ADM_ALL`
const SYSTEM_AND_ADMINISTRATORS: &str = "D:P(A;;GA;;;SY)(A;;GA;;;BA)";

/// A `WDFWAITLOCK` that lives as long as the driver.
struct WaitLock(AtomicPtr<WDFWAITLOCK__>);

impl WaitLock {
    fn create(&self) -> Result<()> {
        // SAFETY: with no attributes, the driver is its parent.
        let lock = Handle::create(|out| unsafe { wdf!(WdfWaitLockCreate, null_mut(), out) })?;
        self.0.store(lock.raw(), Relaxed);
        Ok(())
    }

    /// `None` if the lock could not be created.
    fn with<R>(&self, _: Passive<'_>, locked: impl FnOnce() -> R) -> Option<R> {
        let lock = NonNull::new(self.0.load(Relaxed))?.as_ptr();
        // SAFETY: the lock is alive, and this thread may block. With no time-out it cannot fail.
        let _ = unsafe { wdf!(WdfWaitLockAcquire, lock, null_mut()) };
        let result = locked();
        // SAFETY: this thread acquired it above.
        unsafe { wdf!(WdfWaitLockRelease, lock) };
        Some(result)
    }
}

/// Guards [`CONTROL`], and is held around every change of the list. Deleting the control device
/// waits for its handler, so the handler never takes this lock.
static CHANGE_LOCK: WaitLock = WaitLock(AtomicPtr::new(null_mut()));
static CONTROL: AtomicPtr<WDFDEVICE__> = AtomicPtr::new(null_mut());
/// Guards the list of live devices that starts at [`FIRST`]. It is taken second.
static LIST_LOCK: WaitLock = WaitLock(AtomicPtr::new(null_mut()));
static FIRST: AtomicPtr<Header> = AtomicPtr::new(null_mut());

/// A device's place in the list. It starts as zeros.
pub(crate) struct Listing {
    next: AtomicPtr<Header>,
    /// Set while it is listed. A driver with no control device then links none of this code.
    remove: Cell<Option<Remove>>,
}

type Remove = fn(&Listing, Passive<'_>);

impl Listing {
    /// Once this returns, no handler is visiting the device.
    pub(crate) fn remove(&self, passive: Passive<'_>) {
        if let Some(remove) = self.remove.take() {
            remove(self, passive);
        }
    }
}

/// From `DriverEntry`. Without its locks the driver works, but has no control device.
pub(crate) fn prepare() {
    let _ = LIST_LOCK.create().and_then(|()| CHANGE_LOCK.create());
}

/// Lists a device whose state has just been published, and creates the control device if there is
/// none. That can fail, as when its name is taken; the next device to be added tries again.
pub(crate) fn add<D: Driver>(driver: WDFDRIVER, device: NonNull<Header>, passive: Passive<'_>) {
    let Some(names) = D::CONTROL_DEVICE else {
        return;
    };
    // SAFETY: the device is alive, since this is its device add.
    let listing = &unsafe { device.as_ref() }.listing;
    CHANGE_LOCK.with(passive, || {
        listing.remove.set(Some(remove::<D>));
        LIST_LOCK.with(passive, || {
            let rest = FIRST.swap(device.as_ptr(), Relaxed);
            listing.next.store(rest, Relaxed);
        });
        if CONTROL.load(Relaxed).is_null() {
            let control = create::<D>(driver, names);
            CONTROL.store(control.unwrap_or(null_mut()), Relaxed);
        }
    });
}

fn remove<D: Driver>(listing: &Listing, passive: Passive<'_>) {
    CHANGE_LOCK.with(passive, || {
        LIST_LOCK.with(passive, || {
            let mut link = &FIRST;
            // SAFETY: a device is alive while it is listed.
            while let Some(header) = unsafe { link.load(Relaxed).as_ref() } {
                if core::ptr::eq(&header.listing, listing) {
                    return link.store(listing.next.load(Relaxed), Relaxed);
                }
                link = &header.listing.next;
            }
        });
        if FIRST.load(Relaxed).is_null() {
            let control = NonNull::new(CONTROL.swap(null_mut(), Relaxed));
            if let Some((control, names)) = control.zip(D::CONTROL_DEVICE) {
                delete(control.as_ptr(), names);
            }
        }
    });
}

/// Room for one of the control device's strings in UTF-16.
type Wide = [u16; 64];

/// Describes `ascii`, which it widens into `wide`.
fn describe(ascii: &str, wide: &mut Wide) -> Result<UNICODE_STRING> {
    unicode_string(widen(ascii, wide)?)
}

fn create<D: Driver>(driver: WDFDRIVER, names: ControlDevice) -> Result<WDFDEVICE> {
    let (mut first, mut second) = ([0; 64], [0; 64]);
    let access = describe(SYSTEM_AND_ADMINISTRATORS, &mut first)?;
    let mut name = describe(names.name, &mut second)?;
    // SAFETY: the driver is alive, and the framework copies the string.
    let mut init = unsafe { wdf!(WdfControlDeviceInitAllocate, driver, &access) };
    if init.is_null() {
        return Err(Status::INSUFFICIENT_RESOURCES);
    }
    // SAFETY: it was allocated just now.
    let created = unsafe { create_named(&mut init, &name) };
    if !init.is_null() {
        // SAFETY: the framework has not taken it over.
        unsafe { wdf!(WdfDeviceInitFree, init) };
    }
    let device = created?;
    if let Err(status) = create_queue::<D>(device).and_then(|()| create_link(names.link, &mut name))
    {
        // SAFETY: the device is ours, and nobody can have opened it.
        unsafe { wdf!(WdfObjectDelete, device.cast()) };
        return Err(status);
    }
    // SAFETY: the device is complete.
    unsafe { wdf!(WdfControlFinishInitializing, device) };
    Ok(device)
}

/// # Safety
/// `init` is a control device's. It becomes null if the framework takes it over.
unsafe fn create_named(init: &mut PWDFDEVICE_INIT, name: &UNICODE_STRING) -> Result<WDFDEVICE> {
    let raw = *init;
    // SAFETY: the caller vouches for `init`, and the framework copies the name.
    Status(unsafe { wdf!(WdfDeviceInitAssignName, raw, name) }).ok()?;
    // Without this, a name that goes on past the device's would be opened with no access check.
    // SAFETY: the caller vouches for `init`.
    unsafe {
        wdf!(
            WdfDeviceInitSetCharacteristics,
            raw,
            FILE_DEVICE_SECURE_OPEN,
            1
        )
    };
    // SAFETY: as above.
    Handle::create(|out| unsafe { wdf!(WdfDeviceCreate, init, null_mut(), out) }).map(Handle::raw)
}

fn create_queue<D: Driver>(device: WDFDEVICE) -> Result<()> {
    let mut config = queue::config(_WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchSequential);
    config.DefaultQueue = 1;
    config.EvtIoDeviceControl = Some(evt_control::<D>);
    let mut attributes = WDF_OBJECT_ATTRIBUTES {
        ExecutionLevel: _WDF_EXECUTION_LEVEL::WdfExecutionLevelPassive,
        ..object::attributes(null_mut())
    };
    // SAFETY: the device is alive, and both structures are complete.
    let create = |out| unsafe { wdf!(WdfIoQueueCreate, device, &mut config, &mut attributes, out) };
    Handle::create(create).map(|_| ())
}

/// The link is not left to the framework, which would keep it until the last handle closes. A
/// control device that was created in the meantime would then find it taken.
fn create_link(link: &str, name: &mut UNICODE_STRING) -> Result<()> {
    let mut wide = [0; 64];
    let mut link = describe(link, &mut wide)?;
    // SAFETY: this is `PASSIVE_LEVEL`, and both strings are only read.
    Status(unsafe { IoCreateSymbolicLink(&mut link, name) }).ok()
}

/// The name goes at once. The framework keeps the rest until the last handle is closed.
fn delete(control: WDFDEVICE, names: ControlDevice) {
    let mut wide = [0; 64];
    if let Ok(mut link) = describe(names.link, &mut wide) {
        // SAFETY: this is `PASSIVE_LEVEL`, and the link is ours.
        let _ = unsafe { IoDeleteSymbolicLink(&mut link) };
    }
    // SAFETY: the device is ours, and is not used again.
    unsafe { wdf!(WdfObjectDelete, control.cast()) }
}

unsafe extern "C" fn evt_control<D: Driver>(
    _: WDFQUEUE,
    request: WDFREQUEST,
    _output_length: usize,
    _input_length: usize,
    code: u32,
) {
    // SAFETY: the queue hands over a control request.
    let request = unsafe { Incoming::from_raw(request) };
    let devices = Devices(Passive::assume(), PhantomData);
    D::control(request, ControlCode(code), devices, Passive::assume());
}

/// The live devices of the driver `D`, as its control device sees them. `PASSIVE_LEVEL`.
///
/// A visitor is `'static`, so it moves in what it needs and returns what it finds. That keeps the
/// control device's request, which was not made for their stacks, away from the devices.
pub struct Devices<'a, D>(Passive<'a>, PhantomData<D>);

impl<D: Driver> Devices<'_, D> {
    /// Visits each device until `visit` returns something. Adding and removing devices waits
    /// meanwhile.
    pub fn find_map<R>(
        &self,
        mut visit: impl for<'d> FnMut(Device<'d, D::State<'d>>, &D::State<'d>, Passive<'_>) -> Option<R>
        + 'static,
    ) -> Option<R> {
        self.search(&mut visit)
    }

    /// Visits the device that has this instance ID, whatever the case of its ASCII letters.
    pub fn with_instance_id<R>(
        &self,
        instance_id: &[u16],
        mut visit: impl for<'d> FnMut(Device<'d, D::State<'d>>, &D::State<'d>) -> R + 'static,
    ) -> Option<R> {
        let folded =
            |unit: &u16| u8::try_from(*unit).map_or(*unit, |c| c.to_ascii_uppercase().into());
        self.search(|device, state, passive| {
            let mut buffer = [0; 201];
            let own = device.instance_id(&mut buffer, passive).ok()?;
            let matches = own.iter().map(folded).eq(instance_id.iter().map(folded));
            matches.then(|| visit(device, state))
        })
    }

    fn search<R>(
        &self,
        mut visit: impl for<'d> FnMut(Device<'d, D::State<'d>>, &D::State<'d>, Passive<'_>) -> Option<R>,
    ) -> Option<R> {
        LIST_LOCK.with(self.0, || {
            let mut next = FIRST.load(Relaxed);
            while let Some(header) = NonNull::new(next) {
                let context = header.cast::<Context<D::State<'_>>>();
                // SAFETY: `add` lists only this driver's devices, and removal takes a device off
                // the list before it deletes anything.
                let device = unsafe { Device::from_context(context) };
                // SAFETY: as above.
                let state = unsafe { Context::state(context) };
                if let Some(found) = state.and_then(|state| visit(device, state, self.0)) {
                    return Some(found);
                }
                next = device.header().listing.next.load(Relaxed);
            }
            None
        })?
    }
}
