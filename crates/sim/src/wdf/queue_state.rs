//! Stopping, purging and powering a queue.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::queue::Queue;
use super::request::{Cancelable, Request};
use crate::boundary::{Callback, Routine};
use crate::kernel::clock::TimerId;
use crate::kernel::layout::FilePtr;
use crate::kernel::thread;
use crate::machine::machine;
use crate::verifier::{debug_print, kmdf_break};

const STOP_SUSPEND: u64 = 1;
const STOP_PURGE: u64 = 2;
const STOP_CANCELABLE: u64 = 0x1000_0000;

/// How often the framework complains while it waits for a driver's requests.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);

/// What a stop, a drain or a purge waits for.
#[derive(Clone, Copy)]
pub enum Until {
    DriverHasNone,
    Empty,
}

pub struct Flow {
    pub accepts: Cell<bool>,
    pub dispatches: Cell<bool>,
    pub is_powered: Cell<bool>,
    /// A purge has begun, so marking a request cancelable cancels it.
    pub cancels_presented: Cell<bool>,
    is_shutting_down: Cell<bool>,
    pub state_callback: Cell<Option<(Until, Routine, u64)>>,
}

impl Flow {
    pub fn new(is_powered: bool) -> Self {
        Self {
            accepts: Cell::new(true),
            dispatches: Cell::new(true),
            is_powered: Cell::new(is_powered),
            cancels_presented: Cell::new(false),
            is_shutting_down: Cell::new(false),
            state_callback: Cell::default(),
        }
    }

    pub fn is_open(&self) -> bool {
        self.dispatches.get() && self.is_powered.get()
    }

    pub fn set(&self, accepts: bool, dispatches: bool) {
        self.accepts.set(accepts && !self.is_shutting_down.get());
        self.dispatches.set(dispatches);
        self.cancels_presented.set(false);
    }
}

impl Queue {
    pub fn has_reached(&self, until: Until) -> bool {
        self.presented.is_empty()
            && (matches!(until, Until::DriverHasNone) || self.waiting.is_empty())
    }

    /// Returns whether there was one to call.
    pub fn call_state_callback(&self) -> bool {
        let Some((_, routine, context)) = self
            .flow
            .state_callback
            .get()
            .filter(|(until, ..)| self.has_reached(*until))
        else {
            return false;
        };
        self.flow.state_callback.set(None);
        self.header.module.invoke(
            Callback::EvtIoQueueState,
            routine,
            &[self.header.handle.0, context],
        );
        true
    }

    pub fn purge(self: &Rc<Self>) {
        self.flow.accepts.set(false);
        self.cancel_everything();
    }

    pub fn cancel_everything(self: &Rc<Self>) {
        self.flow.cancels_presented.set(true);
        self.cancel_all_waiting(None);
        let is_marked = |request: &Rc<Request>| {
            request.delivery.cancelable.get() == Cancelable::Marked
                && request.irp.get().disarm_cancel()
        };
        while let Some(request) = self.presented.find(is_marked) {
            self.cancel_for_driver(&request);
        }
        self.run(None);
    }

    /// At a handle's cleanup. Requests that the driver holds are left alone.
    pub fn flush_file(self: &Rc<Self>, file: FilePtr) {
        self.cancel_all_waiting(Some(file));
        self.run(None);
    }

    fn cancel_all_waiting(self: &Rc<Self>, file: Option<FilePtr>) {
        self.cancel_irps_awaiting_reserve(file);
        while let Some(request) = self.take_waiting(file) {
            thread::switch_point();
            self.cancel_waiting(&request);
        }
    }

    pub fn power_up(self: &Rc<Self>) {
        if !self.is_power_managed {
            return;
        }
        self.notify_presented(Callback::EvtIoResume, self.callbacks.resume, |request| {
            request.delivery.stop_acknowledged.take().then_some(0)
        });
        self.flow.is_powered.set(true);
        self.run(None);
    }

    pub fn power_down(self: &Rc<Self>) {
        if !self.is_power_managed {
            return;
        }
        self.flow.is_powered.set(false);
        wait_for_driver("a queue's callbacks to return", || !self.is_dispatching());
        self.ask_to_stop(STOP_SUSPEND);
        let is_settled = || {
            !self
                .presented
                .any(|request| !request.delivery.stop_acknowledged.get())
        };
        wait_for_driver(
            "the driver to complete or acknowledge a power-managed queue's requests",
            is_settled,
        );
    }

    pub fn purge_for_removal(self: &Rc<Self>) {
        self.flow.is_shutting_down.set(true);
        self.purge();
        self.ask_to_stop(STOP_PURGE);
        self.wait_until_empty();
    }

    /// `FxIoQueue::Dispose`
    pub fn run_down(self: &Rc<Self>) {
        self.flow.is_shutting_down.set(true);
        self.purge();
        self.device.forget_queue(self);
        self.wait_until_empty();
        self.free_reserve();
    }

    fn wait_until_empty(&self) {
        let is_quiet = || {
            self.has_reached(Until::Empty) && !self.is_dispatching() && !self.worker_queued.get()
        };
        wait_for_driver("the driver to complete a queue's requests", is_quiet);
    }

    fn ask_to_stop(&self, action: u64) {
        self.notify_presented(Callback::EvtIoStop, self.callbacks.stop, |request| {
            let is_marked = request.delivery.cancelable.get() == Cancelable::Marked;
            (!request.is_cancelled.get())
                .then_some(action | if is_marked { STOP_CANCELABLE } else { 0 })
        });
    }

    /// Calls `routine` for each request that the driver still has and `flags` selects.
    fn notify_presented(
        &self,
        callback: Callback,
        routine: Routine,
        flags: impl Fn(&Request) -> Option<u64>,
    ) {
        for request in self.presented.to_vec() {
            let is_still_ours = !request.is_completed.get()
                && self.presented.any(|other| Rc::ptr_eq(other, &request));
            if let Some(flags) = flags(&request).filter(|_| is_still_ours && routine.is_set()) {
                request.header.reference();
                request.present(
                    callback,
                    routine,
                    &[self.header.handle.0, request.header.handle.0, flags],
                    None,
                );
                request.header.release();
            }
        }
    }
}

fn wait_for_driver(what: &'static str, is_over: impl Fn() -> bool) {
    if is_over() {
        return;
    }
    let timer = Rc::new(Cell::new(None));
    complain_later(what, timer.clone());
    thread::wait_for(what, is_over);
    timer.get().map(|timer| machine().clock.cancel(timer));
}

fn complain_later(what: &'static str, timer: Rc<Cell<Option<TimerId>>>) {
    let next = timer.clone();
    timer.set(Some(machine().clock.set_timer(
        COMPLAINT_INTERVAL,
        move || {
            let message = format!("the framework is still waiting for {what}");
            kmdf_break(&message);
            debug_print(message);
            complain_later(what, next);
        },
    )));
}
