//! Running later: timers, DPCs and work items. Each is a child of its device, whose removal waits
//! for a callback that is running.

use wdk_sys::{WDF_TIMER_CONFIG, WDF_WORKITEM_CONFIG, WDFTIMER__, WDFWORKITEM, WDFWORKITEM__};

use crate::device::Context;
use crate::object::{Handle, size};
use crate::{Device, Millis, Passive, Result, wdf};

/// The callback of a timer or a DPC, for a device whose state is a `T`.
pub trait OnDeferred<T> {
    /// `DISPATCH_LEVEL`. If it is triggered again meanwhile, it may run on two CPUs at once.
    fn run(state: &T);
}

/// The callback of a [`WorkItem`], for a device whose state is a `T`.
pub trait OnWork<T> {
    /// `PASSIVE_LEVEL`. If it is queued again meanwhile, it may run on two threads at once.
    fn work(state: &T, passive: Passive<'_>);
}

unsafe extern "C" fn evt_deferred<T, H: OnDeferred<T>, Object>(object: *mut Object) {
    // SAFETY: a callback of a child that a `Device<T>` created.
    if let Some(state) = unsafe { Context::state_of_child(object.cast()) } {
        H::run(state);
    }
}

unsafe extern "C" fn evt_work_item<T, H: OnWork<T>>(item: WDFWORKITEM) {
    // SAFETY: a callback of a child that a `Device<T>` created.
    if let Some(state) = unsafe { Context::state_of_child(item.cast()) } {
        H::work(state, Passive::assume());
    }
}

/// A one-shot timer. IRQL <= `DISPATCH_LEVEL`.
#[derive(Clone, Copy)]
pub struct Timer<'d>(Handle<'d, WDFTIMER__>);

impl<'d> Timer<'d> {
    /// A timer that calls `H`.
    pub fn new<H: OnDeferred<T>, T>(device: Device<'d, T>) -> Result<Self> {
        Self::create::<H, T>(device, false)
    }

    /// A timer that calls `H` without waiting for the next clock tick. While it runs, the system
    /// uses more power.
    #[cfg(driver_model__driver_type = "KMDF")]
    pub fn high_resolution<H: OnDeferred<T>, T>(device: Device<'d, T>) -> Result<Self> {
        Self::create::<H, T>(device, true)
    }

    #[inline(never)]
    fn create<H: OnDeferred<T>, T>(device: Device<'d, T>, high_resolution: bool) -> Result<Self> {
        let mut config = WDF_TIMER_CONFIG {
            Size: size::<WDF_TIMER_CONFIG>(),
            UseHighResolutionTimer: high_resolution.into(),
            EvtTimerFunc: Some(evt_deferred::<T, H, _>),
            ..Default::default()
        };
        // SAFETY: both structures are complete, and the callback matches the child's context.
        let create =
            |attributes: &mut _, out| unsafe { wdf!(WdfTimerCreate, &mut config, attributes, out) };
        device.create_child(create).map(Self)
    }

    /// Starts the timer, or moves it if it is already running.
    pub fn start(self, delay: Millis) {
        // SAFETY: the timer lives for `'d`.
        let _was_running = unsafe { wdf!(WdfTimerStart, self.0.raw(), delay.relative()) };
    }
}

/// A callback on a system thread. Queuing it allocates nothing. IRQL <= `DISPATCH_LEVEL`.
#[derive(Clone, Copy)]
pub struct WorkItem<'d>(Handle<'d, WDFWORKITEM__>);

impl<'d> WorkItem<'d> {
    /// A work item that calls `H`.
    #[inline(never)]
    pub fn new<H: OnWork<T>, T>(device: Device<'d, T>) -> Result<Self> {
        let mut config = WDF_WORKITEM_CONFIG {
            Size: size::<WDF_WORKITEM_CONFIG>(),
            EvtWorkItemFunc: Some(evt_work_item::<T, H>),
            ..Default::default()
        };
        // SAFETY: both structures are complete, and the callback matches the child's context.
        let create = |attributes: &mut _, out| unsafe {
            wdf!(WdfWorkItemCreate, &mut config, attributes, out)
        };
        device.create_child(create).map(Self)
    }

    /// Queues the callback, unless it is queued already.
    pub fn enqueue(self) {
        // SAFETY: the work item lives for `'d`.
        unsafe { wdf!(WdfWorkItemEnqueue, self.0.raw()) }
    }
}

/// A deferred procedure call. IRQL <= `DISPATCH_LEVEL`.
#[cfg(driver_model__driver_type = "KMDF")]
#[derive(Clone, Copy)]
pub struct Dpc<'d>(Handle<'d, wdk_sys::WDFDPC__>);

#[cfg(driver_model__driver_type = "KMDF")]
impl<'d> Dpc<'d> {
    /// A DPC that calls `H`.
    pub fn new<H: OnDeferred<T>, T>(device: Device<'d, T>) -> Result<Self> {
        let mut config = wdk_sys::WDF_DPC_CONFIG {
            Size: size::<wdk_sys::WDF_DPC_CONFIG>(),
            EvtDpcFunc: Some(evt_deferred::<T, H, _>),
            ..Default::default()
        };
        // SAFETY: both structures are complete, and the callback matches the child's context.
        let create =
            |attributes: &mut _, out| unsafe { wdf!(WdfDpcCreate, &mut config, attributes, out) };
        device.create_child(create).map(Self)
    }

    /// Queues the callback, unless it is queued already.
    pub fn enqueue(self) {
        // SAFETY: the DPC lives for `'d`.
        let _was_idle = unsafe { wdf!(WdfDpcEnqueue, self.0.raw()) };
    }
}
