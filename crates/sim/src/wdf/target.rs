//! The WDFIOTARGET's state machine, after `FxIoTarget`.
//!
//! A request leaves the sent list *before* its completion routine runs, and stop and purge wait
//! only for that list to empty. So they can return while routines are still running.

use std::cell::Cell;
use std::rc::Rc;

use super::device::Device;
use super::handle::Typed;
use super::object::{Header, NewObject, Object};
use super::request::{self, Request};
use super::send::SendOptions;
use crate::cells::{Counter, List, Slot};
use crate::host::open_file::OpenFile;
use crate::kernel::layout::{DeviceObject, FilePtr, IrpPtr};
use crate::kernel::sync::AutoResetEvent;
use crate::kernel::{cpu, thread};
use crate::status::NtResult;
use crate::verifier::{kmdf_break, kmdf_verifier_on, violation};
use crate::{IoType, Rule, Status};

/// `WDF_IO_TARGET_STATE`
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Started = 1,
    Stopped = 2,
    Closed = 4,
    Deleted = 5,
    Purged = 6,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Below,
    Remote,
}

/// What an open target knows of its device.
#[derive(Clone, Copy)]
pub struct Connection {
    pub device: DeviceObject,
    pub file: FilePtr,
    pub stack_size: u8,
    pub io_type: IoType,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Submission {
    Send,
    Parked,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SentIo {
    Cancel,
    Wait,
    Leave,
}

pub struct Target {
    pub header: Header,
    pub device: Rc<Device>,
    pub route: Route,
    pub state: Cell<State>,
    connection: Cell<Option<Connection>>,
    /// The file that opening by name created.
    pub opened: Slot<Rc<OpenFile>>,
    sent: List<Rc<Request>>,
    sent_ignoring_state: List<Rc<Request>>,
    parked: List<Rc<Request>>,
    /// Requests submitted whose completion routines have not returned.
    unfinished: Counter,
    is_waiting: Cell<bool>,
    is_removing: Cell<bool>,
    /// Auto-reset, so of two waiting threads only one is woken.
    sent_io_done: AutoResetEvent,
}

impl Object for Target {
    fn header(&self) -> &Header {
        &self.header
    }

    fn dispose(self: Rc<Self>) {
        self.header.call_cleanup();
        self.close(State::Deleted);
        thread::wait_for("completion routines to return", || {
            self.unfinished.is_zero()
        });
    }

    fn sever(&self) {
        [&self.sent, &self.sent_ignoring_state, &self.parked]
            .into_iter()
            .for_each(List::clear);
    }
}

impl Typed for Target {
    const TYPE: (&'static str, u64) = ("WDFIOTARGET", 0x1200);
}

impl Target {
    pub fn create(new: NewObject, device: &Rc<Device>, route: Route) -> NtResult<Rc<Self>> {
        let target = new.create(|header| Self {
            header,
            device: device.clone(),
            route,
            state: Cell::new(State::Closed),
            connection: Cell::default(),
            opened: Slot::default(),
            sent: List::default(),
            sent_ignoring_state: List::default(),
            parked: List::default(),
            unfinished: Counter::default(),
            is_waiting: Cell::new(false),
            is_removing: Cell::new(false),
            sent_io_done: AutoResetEvent::default(),
        })?;
        target.header.disposes_at_passive.set(true);
        Ok(target)
    }

    pub fn connect(&self, device: DeviceObject, file: FilePtr) {
        let (stack_size, io_type) = (device.stack_size().get(), device.io_type());
        self.connection.set(Some(Connection {
            device,
            file,
            stack_size,
            io_type,
        }));
        self.state.set(State::Started);
    }

    /// `UpdateTargetIoType`
    pub fn update_io_type(&self) {
        self.connection.update(|connection| {
            connection.map(|old| Connection {
                io_type: old.device.io_type(),
                ..old
            })
        });
    }

    pub fn connection(&self) -> NtResult<Connection> {
        self.connection.get().ok_or(Status::INVALID_DEVICE_STATE)
    }

    /// What the target would do with a request now.
    pub fn admit(&self, options: SendOptions) -> NtResult<Submission> {
        let is_gone =
            matches!(self.state.get(), State::Closed | State::Deleted) && !self.is_removing.get();
        match self.state.get() {
            _ if options.ignore_target_state && !is_gone => Ok(Submission::Send),
            State::Started => Ok(Submission::Send),
            State::Stopped => Ok(Submission::Parked),
            _ => Err(Status::INVALID_DEVICE_STATE),
        }
    }

    pub fn send(self: &Rc<Self>, request: &Rc<Request>, options: SendOptions) -> NtResult {
        if self.submit(request, options)? == Submission::Send {
            self.pass_on(request);
        }
        Ok(())
    }

    /// `SubmitLocked`
    pub fn submit(
        self: &Rc<Self>,
        request: &Rc<Request>,
        options: SendOptions,
    ) -> NtResult<Submission> {
        let (irp, state) = (request.irp.get(), &request.send);
        if kmdf_verifier_on() {
            let needed = self
                .connection
                .get()
                .map_or(0, |connection| connection.stack_size);
            Status::REQUEST_NOT_ACCEPTED
                .unless(state.looks_formatted.get() && irp.locations_left() >= needed)?;
        }
        if options.timeout.is_some() {
            request.allocate_timer()?;
        }
        let submission = self.admit(options)?;
        Status::CANCELLED.unless(!request.is_cancelled.get())?;
        match submission {
            Submission::Parked => self.park(request)?,
            Submission::Send => {
                irp.set_completion_routine(irp_came_back, request.header.handle.0);
                self.sent_list(options.ignore_target_state)
                    .push(request.clone());
            }
        }
        request.note(if submission == Submission::Send {
            "sent"
        } else {
            "parked"
        });
        request.header.reference();
        request.set_in_flight(true);
        self.unfinished.add(1);
        state.target.set(self.clone());
        state.holds.set(1);
        state.irp_is_back.set(false);
        state.timed_out.set(false);
        state.ignored_state.set(options.ignore_target_state);
        if let Some(timeout) = options.timeout {
            let request = request.clone();
            state
                .timer
                .set(Some(cpu::dpc_after(timeout, move || request.time_out())));
        }
        Ok(submission)
    }

    fn sent_list(&self, ignoring_state: bool) -> &List<Rc<Request>> {
        if ignoring_state {
            &self.sent_ignoring_state
        } else {
            &self.sent
        }
    }

    fn park(self: &Rc<Self>, request: &Rc<Request>) -> NtResult {
        let (irp, target, parked) = (request.irp.get(), self.clone(), request.clone());
        Status::CANCELLED.unless(irp.arm_cancel(move || {
            target.parked.remove(&parked);
            irp.pop_location();
            fail_parked(&parked, Status::CANCELLED);
        }))?;
        irp.push_location();
        self.parked.push(request.clone());
        Ok(())
    }

    /// Takes the parked requests, but for those that a cancel is about to.
    fn unpark_all(&self) -> Vec<Rc<Request>> {
        let unpark = |request: &Rc<Request>| {
            let irp = request.irp.get();
            if !irp.has_current_location() {
                request
                    .finding(Rule::IrpMisuse, "had its IRP wiped while it was parked")
                    .fault(0);
            }
            let is_ours = irp.disarm_cancel();
            if is_ours {
                irp.pop_location();
            }
            is_ours
        };
        self.parked.take_all().into_iter().filter(unpark).collect()
    }

    /// Calls the lower driver with a submitted request, outside the target's lock.
    pub fn pass_on(&self, request: &Request) {
        let irp = request.irp.get();
        thread::switch_point();
        self.deliver(irp);
    }

    pub fn deliver(&self, irp: IrpPtr) {
        let Some(connection) = self.connection.get() else {
            violation(Rule::InvalidParameter, "the target is closed").fault(0);
        };
        irp.send(connection.device);
    }

    /// Ends a send, once neither the IRP nor a cancel holds the request.
    pub fn finish(&self, request: &Rc<Request>) {
        let irp = request.irp.get();
        if request.send.timed_out.take() && irp.status().get() == Status::CANCELLED {
            irp.status().set(Status::IO_TIMEOUT);
        }
        let ignored_state = request.send.ignored_state.take();
        self.sent_list(ignored_state).remove(request);
        request.set_in_flight(false);
        let mut was_last = false;
        if self.is_removing.get() {
            was_last = self.sent.is_empty() && self.sent_ignoring_state.is_empty();
            if was_last {
                self.is_removing.set(false);
                self.connection.set(None);
            }
        } else if !ignored_state && self.sent.is_empty() {
            was_last = self.is_waiting.take();
        }

        thread::switch_point();
        request.call_completion_routine(self);
        request.header.release();
        if was_last {
            self.sent_io_done.get().set();
        }
        self.unfinished.sub(1);
    }

    fn wait_for_sent_io(&self) {
        self.sent_io_done
            .get()
            .wait("an I/O target's requests to come back", None);
    }

    pub fn start(self: &Rc<Self>) -> NtResult {
        while self.state.get() != State::Deleted && self.is_waiting.get() {
            self.wait_for_sent_io();
        }
        Status::INVALID_DEVICE_STATE.unless(self.state.get() != State::Deleted)?;
        self.state.set(State::Started);
        self.sent_io_done.get().clear();
        let mut ready = Vec::new();
        for request in self.unpark_all() {
            if request.send.stop_timer() && request.send.holds.sub(1) == 0 {
                ready.push(request);
            } else {
                // A time-out or a cancel is under way, and will complete it.
                request.irp.get().status().set(Status::CANCELLED);
                request.send.irp_is_back.set(true);
            }
        }
        ready.iter().for_each(|request| self.resubmit(request));
        Ok(())
    }

    /// The options of the first send, its time-out among them, are forgotten.
    fn resubmit(self: &Rc<Self>, request: &Rc<Request>) {
        thread::switch_point();
        match self.send(request, SendOptions::default()) {
            Ok(()) => {
                self.unfinished.sub(1);
                request.header.release();
            }
            Err(status) => {
                request.irp.get().status().set(status);
                request.irp.get().information().set(0);
                self.finish(request);
            }
        }
    }

    /// Leaves parked requests alone, even when it cancels.
    pub fn stop(&self, action: SentIo) {
        if matches!(self.state.get(), State::Started | State::Purged) {
            self.state.set(State::Stopped);
        }
        let wait = self.begin_wait(action != SentIo::Leave);
        if action == SentIo::Cancel {
            cancel_all(hold(&self.sent));
        }
        self.end_wait(wait);
    }

    pub fn purge(&self, and_wait: bool) {
        if matches!(self.state.get(), State::Started | State::Stopped) {
            self.state.set(State::Purged);
        }
        if and_wait && self.sent.is_empty() && self.is_waiting.get() {
            kmdf_break("another thread is already waiting for this target");
        }
        let (parked, sent, wait) = (
            self.unpark_all(),
            hold(&self.sent),
            self.begin_wait(and_wait),
        );
        parked
            .iter()
            .for_each(|request| fail_parked(request, Status::WDF_DEVICE_REMOVED_NOT_SENT));
        cancel_all(sent);
        self.end_wait(wait);
    }

    fn begin_wait(&self, wanted: bool) -> bool {
        let wait = wanted && (!self.sent.is_empty() || self.is_waiting.get());
        self.is_waiting.set(wait);
        let event = self.sent_io_done.get();
        _ = if wait { event.clear() } else { event.set() };
        wait
    }

    fn end_wait(&self, wait: bool) {
        if wait {
            self.wait_for_sent_io();
            self.is_waiting.set(false);
        }
    }

    /// `GotoRemoveState` and what follows it.
    pub fn close(&self, state: State) {
        if self.is_waiting.get() {
            self.wait_for_sent_io();
        }
        self.state.set(state);
        let parked = self.unpark_all();
        let mut sent = hold(&self.sent_ignoring_state);
        sent.extend(hold(&self.sent));
        let wait = !sent.is_empty();
        self.is_removing.set(wait);
        self.sent_io_done.get().clear();
        if !wait {
            self.connection.set(None);
        }
        parked
            .iter()
            .for_each(|request| fail_parked(request, Status::WDF_DEVICE_REMOVED_NOT_SENT));
        cancel_all(sent);
        if wait {
            self.wait_for_sent_io();
        }
        if let Some(file) = self.opened.take() {
            file.close();
        }
    }
}

fn irp_came_back(_: IrpPtr, request: u64) -> Status {
    request::find(request)
        .expect("its target holds a reference to a sent request")
        .came_back();
    Status::MORE_PROCESSING_REQUIRED
}

fn fail_parked(request: &Rc<Request>, status: Status) {
    request.irp.get().status().set(status);
    request.irp.get().information().set(0);
    request.came_back();
}

/// The requests on a list now, each with a reference for [`cancel_all`] to drop.
fn hold(list: &List<Rc<Request>>) -> Vec<Rc<Request>> {
    list.for_each(|request| request.header.reference());
    list.to_vec()
}

fn cancel_all(requests: Vec<Rc<Request>>) {
    for request in requests {
        request.cancel();
        request.header.release();
    }
}
