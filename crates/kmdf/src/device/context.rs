//! A device's context: its state, and what guards that state at the two ends of its life.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::{AtomicBool, Ordering};

use wdk_sys::{WDF_OBJECT_ATTRIBUTES, WDFDEVICE, WDFOBJECT};

use crate::object::{self, Handle};
use crate::request::EarlyCompletions;
use crate::rundown::Rundown;
use crate::{Passive, Result, wdf};

/// The part of a context that does not depend on the state's type. It starts as zeros.
pub(crate) struct Header {
    pub(crate) handle: WDFDEVICE,
    pub(crate) is_filter: bool,
    /// Whether the state is there.
    ready: AtomicBool,
    /// Closed when removal begins to delete the device's children. It covers what the framework
    /// does not wait for: routing an IRP, and starting a timer, a DPC or a work item.
    pub(crate) rundown: Rundown,
    pub(crate) early: EarlyCompletions,
    #[cfg(driver_model__driver_type = "KMDF")]
    pub(crate) listing: crate::control::Listing,
}

impl Header {
    #[inline(always)]
    pub(crate) fn has_state(&self) -> bool {
        self.ready.load(Ordering::Acquire)
    }
}

// SAFETY: `handle` and `is_filter` are written before it is shared, and the rest is synchronised.
unsafe impl Sync for Header {}

/// The context of a device's child.
#[derive(Clone, Copy)]
pub(crate) struct Link {
    /// The start of the device's context.
    pub(super) device: NonNull<Header>,
    pub(crate) is_manual_queue: bool,
}

/// The header comes first, so a pointer to one is a pointer to the other.
#[repr(C)]
pub(crate) struct Context<T> {
    pub(crate) header: Header,
    state: UnsafeCell<MaybeUninit<T>>,
}

impl<T> Context<T> {
    /// Attributes that give a device this context, and drop its state at removal.
    pub(super) fn attributes() -> WDF_OBJECT_ATTRIBUTES {
        WDF_OBJECT_ATTRIBUTES {
            EvtCleanupCallback: Some(evt_cleanup::<T>),
            ..object::attributes_with::<Self>(null_mut())
        }
    }

    /// Fills in the header, and creates the child that tells when removal has begun.
    ///
    /// # Safety
    /// `device` has just been given [`Context::attributes`], and this crate has made no child of it.
    pub(super) unsafe fn initialise(device: WDFDEVICE, is_filter: bool) -> Result<NonNull<Self>> {
        // SAFETY: the caller says that it has this context.
        let mut context = unsafe { object::context::<Self>(device.cast()) };
        // SAFETY: zeros are a valid `Context`, and nothing else refers to it yet.
        let header = &mut unsafe { context.as_mut() }.header;
        (header.handle, header.is_filter) = (device, is_filter);

        let mut attributes = WDF_OBJECT_ATTRIBUTES {
            EvtCleanupCallback: Some(evt_first_child_cleanup),
            ..object::attributes_with::<NonNull<Header>>(device.cast())
        };
        // SAFETY: the attributes name a live parent.
        let child = Handle::create(|out| unsafe { wdf!(WdfObjectCreate, &mut attributes, out) })?;
        // SAFETY: it was made with this context just now.
        let link = unsafe { object::context::<NonNull<Header>>(child.raw()) };
        // SAFETY: nobody else has the child, and the device is not being removed.
        unsafe { link.write(context.cast()) };
        Ok(context)
    }

    /// Lets callbacks see `state`, and runs the completion routines that were waiting for it.
    ///
    /// # Safety
    /// `context` is alive and has no state yet.
    pub(crate) unsafe fn publish(context: NonNull<Self>, state: T) {
        // SAFETY: the caller says that it is alive.
        let context = unsafe { context.as_ref() };
        // SAFETY: nothing reads the state before `ready` is set.
        unsafe { context.state.get().write(MaybeUninit::new(state)) };
        context.header.ready.store(true, Ordering::Release);
        context.header.early.run_and_close();
    }

    /// The state, unless device add has yet to return it.
    ///
    /// # Safety
    /// The caller is a callback of the device or of one of its children, or is inside the header's
    /// rundown, and `'a` ends with that. Removal waits for both before it drops the state.
    #[inline(always)]
    pub(crate) unsafe fn state<'a>(context: NonNull<Self>) -> Option<&'a T> {
        // SAFETY: the device outlives the caller.
        let context = unsafe { context.as_ref() };
        let ready = context.header.has_state();
        // SAFETY: `ready` says that the state was written, and it outlives the caller.
        ready.then(|| unsafe { &*context.state.get().cast::<T>() })
    }

    /// [`Context::state`] of a device made by `DeviceInit<T>`, on the same conditions.
    pub(crate) unsafe fn state_of_device<'a>(device: WDFDEVICE) -> Option<&'a T> {
        // SAFETY: such a device has this context.
        let context = unsafe { object::context(device.cast()) };
        // SAFETY: the caller's conditions are the same.
        unsafe { Self::state(context) }
    }

    /// [`Context::state`] for a child made by `Device::create_child`, on the same conditions.
    pub(crate) unsafe fn state_of_child<'a>(child: WDFOBJECT) -> Option<&'a T> {
        // SAFETY: such a child has this context.
        let link = unsafe { object::context::<Link>(child) };
        // SAFETY: the link was written before anything could trigger a callback.
        let context = unsafe { link.read() }.device.cast();
        // SAFETY: the caller's conditions are the same.
        unsafe { Self::state(context) }
    }
}

/// The framework cleans up a device's children oldest first, at `PASSIVE_LEVEL`, so this runs
/// before it touches any timer, work item or queue of ours. Unlike `EvtDeviceSelfManagedIoCleanup`,
/// it also runs for a device that never started. The framework's remove lock would not do: that
/// is waited for only after the device's own cleanup.
unsafe extern "C" fn evt_first_child_cleanup(child: WDFOBJECT) {
    // SAFETY: `initialise` gave the child this context.
    let link = unsafe { object::context::<NonNull<Header>>(child) };
    // SAFETY: `initialise` wrote it.
    let header = unsafe { link.read() };
    // SAFETY: a parent outlives its child's cleanup.
    let header = unsafe { header.as_ref() };
    #[cfg(driver_model__driver_type = "KMDF")]
    header.listing.remove(Passive::assume());
    header.rundown.close(Passive::assume());
}

/// The children have been cleaned up, so none calls back, but not destroyed, so the handles in
/// the state are still valid while it is dropped.
unsafe extern "C" fn evt_cleanup<T>(device: WDFOBJECT) {
    // SAFETY: a callback of a device that has this context.
    let context = unsafe { object::context::<Context<T>>(device) };
    // SAFETY: the context lives until the device is destroyed.
    let context = unsafe { context.as_ref() };
    if context.header.ready.swap(false, Ordering::Acquire) {
        // SAFETY: the state was written, and the last callback that could see it has returned.
        unsafe { context.state.get().cast::<T>().drop_in_place() }
    }
    // After a failed device add there is no state, so these requests are dropped.
    context.header.early.run_and_close();
}
