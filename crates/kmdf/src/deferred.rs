//! Running later: timers, DPCs and work items. Each is a child of its device, whose removal waits
//! for a callback that is running. Once removal has begun to delete them, starting one does nothing.

use wdk_sys::{
    NTSTATUS, WDF_OBJECT_ATTRIBUTES, WDF_TIMER_CONFIG, WDF_WORKITEM_CONFIG, WDFTIMER__,
    WDFWORKITEM, WDFWORKITEM__,
};

use crate::device::Context;
use crate::object::{Handle, size};
use crate::rundown::Rundown;
use crate::{Device, Micros, Millis, Passive, Result, time, wdf};

/// A child of a device, which must not be started while the framework is deleting it. A timer
/// would be left running in freed memory.
struct Startable<'d, H> {
    handle: Handle<'d, H>,
    rundown: &'d Rundown,
}

impl<H> Copy for Startable<'_, H> {}
impl<H> Clone for Startable<'_, H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'d, H> Startable<'d, H> {
    fn create<T>(
        device: Device<'d, T>,
        create: impl FnOnce(&mut WDF_OBJECT_ATTRIBUTES, *mut *mut H) -> NTSTATUS,
    ) -> Result<Self> {
        Ok(Self {
            handle: device.create_child(create)?,
            rundown: &device.header().rundown,
        })
    }

    fn unless_removed<R>(self, call: impl FnOnce(*mut H) -> R) {
        if let Some(_inside) = self.rundown.enter() {
            call(self.handle.raw());
        }
    }
}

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
pub struct Timer<'d> {
    timer: Startable<'d, WDFTIMER__>,
    high_resolution: bool,
}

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
        Ok(Self {
            timer: Startable::create(device, create)?,
            high_resolution,
        })
    }

    /// Starts the timer, or moves it if it is already running.
    pub fn start(self, delay: Millis) {
        self.start_relative(delay.relative());
    }

    /// As [`Timer::start`], but the callback never comes before `delay` has passed. Windows counts an
    /// ordinary timer from the last clock tick, so the time since then is added.
    pub fn start_micros(self, delay: Micros) {
        let head_start = if self.high_resolution {
            0
        } else {
            time::since_last_tick()
        };
        self.start_relative(delay.relative(head_start));
    }

    fn start_relative(self, due: i64) {
        // SAFETY: the timer is alive.
        let start = |timer| unsafe { wdf!(WdfTimerStart, timer, due) };
        self.timer.unless_removed(start);
    }

    /// Stops the timer without waiting, so a callback that is already due may still run.
    pub fn stop(self) {
        // SAFETY: the timer is alive.
        let stop = |timer| unsafe { wdf!(WdfTimerStop, timer, 0) };
        self.timer.unless_removed(stop);
    }
}

/// A callback on a system thread. Queuing it allocates nothing. IRQL <= `DISPATCH_LEVEL`.
#[derive(Clone, Copy)]
pub struct WorkItem<'d>(Startable<'d, WDFWORKITEM__>);

impl<'d> WorkItem<'d> {
    /// A work item that calls `H`.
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
        Startable::create(device, create).map(Self)
    }

    /// Queues the callback, unless it is queued already.
    pub fn enqueue(self) {
        // SAFETY: the work item is alive.
        let enqueue = |item| unsafe { wdf!(WdfWorkItemEnqueue, item) };
        self.0.unless_removed(enqueue);
    }
}

/// A deferred procedure call. IRQL <= `DISPATCH_LEVEL`.
#[cfg(driver_model__driver_type = "KMDF")]
#[derive(Clone, Copy)]
pub struct Dpc<'d>(Startable<'d, wdk_sys::WDFDPC__>);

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
        Startable::create(device, create).map(Self)
    }

    /// Queues the callback, unless it is queued already.
    pub fn enqueue(self) {
        // SAFETY: the DPC is alive.
        let enqueue = |dpc| unsafe { wdf!(WdfDpcEnqueue, dpc) };
        self.0.unless_removed(enqueue);
    }
}
