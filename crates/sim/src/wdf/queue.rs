//! The WDFQUEUE's dispatcher, after `FxIoQueue::DispatchEvents`.

use std::cell::Cell;
use std::rc::Rc;

use super::device::Device;
use super::handle::Typed;
use super::layout::QueueCallbacks;
use super::object::{Header, NewObject, Object, queue_work};
use super::queue_reserve::Reserve;
use super::queue_state::Flow;
use super::request::{Cancelable, Request};
use crate::Status;
use crate::boundary::{Callback, Routine};
use crate::cells::{Counter, List, Slot};
use crate::kernel::cpu::{self, PASSIVE};
use crate::kernel::layout::{FilePtr, Major};
use crate::kernel::thread;
use crate::status::NtResult;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dispatch {
    Sequential,
    Parallel { most: u32 },
    Manual,
}

pub struct Queue {
    pub header: Header,
    pub device: Rc<Device>,
    pub dispatch: Dispatch,
    pub callbacks: QueueCallbacks,
    allows_zero_length: bool,
    pub is_power_managed: bool,
    pub flow: Flow,
    pub waiting: List<Rc<Request>>,
    /// The requests that the driver has from this queue.
    pub presented: List<Rc<Request>>,
    /// Requests whose `EvtRequestCancel` or `EvtIoCanceledOnQueue` is due.
    cancels_due: List<(Callback, Rc<Request>)>,
    /// Threads inside the dispatcher, and the work item that is going to be.
    dispatchers: Counter,
    pub worker_queued: Cell<bool>,
    pub reserve: Slot<Rc<Reserve>>,
}

impl Object for Queue {
    fn header(&self) -> &Header {
        &self.header
    }

    fn dispose(self: Rc<Self>) {
        self.run_down();
        self.header.call_cleanup();
    }

    fn sever(&self) {
        self.waiting.clear();
        self.presented.clear();
        self.cancels_due.clear();
        self.reserve.clear();
    }
}

impl Typed for Queue {
    const TYPE: (&'static str, u64) = ("WDFQUEUE", 0x1003);
}

#[derive(Clone, Copy)]
pub struct QueueSettings {
    pub dispatch: Dispatch,
    pub callbacks: QueueCallbacks,
    pub allows_zero_length: bool,
    pub is_power_managed: bool,
}

impl Queue {
    pub fn create(
        new: NewObject,
        device: &Rc<Device>,
        settings: QueueSettings,
    ) -> NtResult<Rc<Self>> {
        let QueueSettings {
            dispatch,
            callbacks,
            allows_zero_length,
            is_power_managed,
        } = settings;
        let queue = new.create(|header| Self {
            header,
            device: device.clone(),
            dispatch,
            callbacks,
            allows_zero_length,
            is_power_managed,
            flow: Flow::new(!is_power_managed || device.pnp.queues_powered.get()),
            waiting: List::default(),
            presented: List::default(),
            cancels_due: List::default(),
            dispatchers: Counter::default(),
            worker_queued: Cell::new(false),
            reserve: Slot::default(),
        })?;
        queue.header.disposes_at_passive.set(true);
        device.queues.push(queue.clone());
        Ok(queue)
    }

    /// The framework's own queue behind `EvtDeviceFileCreate`.
    pub fn for_creates(device: &Rc<Device>) -> NtResult<Rc<Self>> {
        let settings = QueueSettings {
            dispatch: Dispatch::Manual,
            callbacks: QueueCallbacks::default(),
            allows_zero_length: true,
            is_power_managed: false,
        };
        Self::create(
            NewObject::part_of(device.io_package.get().ok_or(Status::DELETE_PENDING)?),
            device,
            settings,
        )
    }

    fn handler(&self, major: Major) -> (Callback, Routine) {
        let own = match major {
            Major::Read => (Callback::EvtIoRead, self.callbacks.read),
            Major::Write => (Callback::EvtIoWrite, self.callbacks.write),
            Major::DeviceControl => (Callback::EvtIoDeviceControl, self.callbacks.control),
            Major::InternalDeviceControl => (
                Callback::EvtIoInternalDeviceControl,
                self.callbacks.internal_control,
            ),
            _ => (Callback::EvtIoDefault, Routine(0)),
        };
        if own.1.is_set() {
            own
        } else {
            (Callback::EvtIoDefault, self.callbacks.default)
        }
    }

    pub fn handles(&self, major: Major) -> bool {
        self.dispatch == Dispatch::Manual || self.handler(major).1.is_set()
    }

    pub fn is_dispatching(&self) -> bool {
        !self.dispatchers.is_zero()
    }

    /// `QueueRequest`: takes a request that has just arrived at the device.
    pub fn accept(self: &Rc<Self>, request: Rc<Request>) {
        thread::switch_point();
        if self.flow.accepts.get() {
            self.run(Some(request));
        } else {
            request.fail(Status::INVALID_DEVICE_STATE);
        }
    }

    /// Makes the request wait here, or cancels it if its IRP has been.
    pub fn insert(self: &Rc<Self>, request: Rc<Request>, at_front: bool) {
        request.delivery.queue.set(self.clone());
        request.delivery.is_queued.set(true);
        let (queue, queued) = (self.clone(), request.clone());
        if !request
            .irp
            .get()
            .arm_cancel(move || queue.cancel_waiting(&queued))
        {
            self.cancel_waiting(&request);
        } else if at_front {
            self.waiting.push_front(request);
        } else {
            self.waiting.push(request);
        }
    }

    /// Takes the first waiting request, for `file` if given, that no cancel is about to take.
    pub fn take_waiting(&self, file: Option<FilePtr>) -> Option<Rc<Request>> {
        self.waiting.remove_first(|request| {
            let irp = request.irp.get();
            file.is_none_or(|file| irp.current().file().get() == file) && irp.disarm_cancel()
        })
    }

    /// `CancelForQueue`
    pub fn cancel_waiting(self: &Rc<Self>, request: &Rc<Request>) {
        self.waiting.remove(request);
        request.is_cancelled.set(true);
        if self.callbacks.canceled_on_queue.is_set() && request.delivery.was_presented.get() {
            self.hand_to_driver(request);
            self.call_when_possible(Callback::EvtIoCanceledOnQueue, request);
        } else {
            request.fail(Status::CANCELLED);
        }
    }

    pub fn hand_to_driver(self: &Rc<Self>, request: &Rc<Request>) {
        request.delivery.queue.set(self.clone());
        request.delivery.is_queued.set(false);
        request.delivery.stop_acknowledged.set(false);
        self.presented.push(request.clone());
    }

    /// The driver has completed or forwarded a request.
    pub fn request_left(self: &Rc<Self>, request: &Request) {
        self.presented.remove(request);
        self.run_unless_running();
    }

    pub fn mark_cancelable(self: &Rc<Self>, request: &Rc<Request>) -> NtResult {
        let (queue, marked) = (self.clone(), request.clone());
        let is_armed = !self.flow.cancels_presented.get()
            && request
                .irp
                .get()
                .arm_cancel(move || queue.cancel_for_driver(&marked));
        Status::CANCELLED.unless(is_armed)?;
        request.delivery.cancelable.set(Cancelable::Marked);
        Ok(())
    }

    pub fn cancel_for_driver(self: &Rc<Self>, request: &Rc<Request>) {
        request.is_cancelled.set(true);
        request.delivery.cancelable.set(Cancelable::Cancelling);
        if !request.header.is_destroyed() {
            self.call_when_possible(Callback::EvtRequestCancel, request);
        }
    }

    /// If another thread is dispatching, it makes the call, after the callback it is in has returned.
    fn call_when_possible(self: &Rc<Self>, callback: Callback, request: &Rc<Request>) {
        request.header.reference();
        self.cancels_due.push((callback, request.clone()));
        self.run_unless_running();
    }

    pub fn run_unless_running(self: &Rc<Self>) {
        if !self.is_dispatching() {
            self.run(None);
        }
    }

    /// Makes every callback that is due. `arrived` skips the queue if it can be presented at once,
    /// and so reaches the driver even if it is cancelled.
    pub fn run(self: &Rc<Self>, mut arrived: Option<Rc<Request>>) {
        if self.header.is_passive && cpu::irql() > PASSIVE {
            arrived
                .into_iter()
                .for_each(|request| self.insert(request, false));
            return self.run_on_worker();
        }
        self.dispatchers.add(1);
        loop {
            if !(self.can_present() && self.waiting.is_empty() && self.cancels_due.is_empty()) {
                arrived
                    .take()
                    .into_iter()
                    .for_each(|request| self.insert(request, false));
            }
            if let Some((callback, request)) = self.cancels_due.pop() {
                self.call_cancel(callback, &request);
            } else if let Some(request) = self
                .can_present()
                .then(|| arrived.take().or_else(|| self.take_waiting(None)))
                .flatten()
            {
                self.hand_to_driver(&request);
                self.present(&request);
            } else if self.dispatchers.get() > 1 || !self.call_state_callback() {
                break;
            }
        }
        self.dispatchers.sub(1);
    }

    fn run_on_worker(self: &Rc<Self>) {
        if !self.worker_queued.replace(true) {
            let queue = self.clone();
            queue_work(self.header.module, move || {
                queue.worker_queued.set(false);
                queue.run(None);
            });
        }
    }

    fn can_present(&self) -> bool {
        self.flow.is_open()
            && match self.dispatch {
                Dispatch::Sequential => self.presented.is_empty(),
                Dispatch::Parallel { most } => self.presented.len() < most as usize,
                Dispatch::Manual => false,
            }
    }

    fn call_cancel(&self, callback: Callback, request: &Request) {
        let (queue, handle) = (self.header.handle.0, request.header.handle.0);
        if callback == Callback::EvtRequestCancel {
            request.delivery.cancelable.set(Cancelable::RoutineCalled);
            request.present(
                callback,
                request.delivery.cancel_routine.get(),
                &[handle],
                None,
            );
        } else {
            request.present(
                callback,
                self.callbacks.canceled_on_queue,
                &[queue, handle],
                None,
            );
        }
        request.header.release();
    }

    /// Completes an empty read or write that the driver does not want to see.
    pub fn swallows(&self, request: &Rc<Request>) -> bool {
        let is_empty =
            request.major().is_transfer() && request.irp.get().current().length().get() == 0;
        if is_empty && !self.allows_zero_length {
            request.fail(Status::SUCCESS);
        }
        is_empty && !self.allows_zero_length
    }

    fn present(&self, request: &Rc<Request>) {
        let location = request.irp.get().current();
        let (callback, routine) = self.handler(location.major());
        if !routine.is_set() {
            return request.fail(Status::INVALID_DEVICE_REQUEST);
        }
        if !self.swallows(request) {
            let (length, input_length, code) = (
                location.length().get(),
                location.input_length().get(),
                location.control_code().get(),
            );
            let arguments = [
                self.header.handle.0,
                request.header.handle.0,
                length.into(),
                input_length.into(),
                code.0.into(),
            ];
            request.present(callback, routine, &arguments, Some(length as usize));
        }
    }
}
