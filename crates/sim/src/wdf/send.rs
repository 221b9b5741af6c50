//! A request's trip to a target and back: send, cancel, time-out and the completion routine.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::device::Device;
use super::layout::{CompletionParams, SendOptionsPtr};
use super::request::{Request, RequestError};
use super::request_api::Owned;
use super::target::{Submission, Target};
use crate::abi::{Returned, Table};
use crate::boundary::{Callback, Routine, caller};
use crate::cells::{Counter, Slot};
use crate::event::Details;
use crate::kernel::clock::TimerId;
use crate::kernel::cpu::{DISPATCH, PASSIVE};
use crate::kernel::layout::IrpPtr;
use crate::kernel::thread::{self, Reason};
use crate::machine::machine;
use crate::status::NtResult;
use crate::verifier::{kmdf_break, require_irql};
use crate::{Major, Rule, Status};

const TIMEOUT: u32 = 1;
const SYNCHRONOUS: u32 = 2;
const IGNORE_TARGET_STATE: u32 = 4;
const SEND_AND_FORGET: u32 = 8;

#[derive(Clone, Copy, Default)]
pub struct SendOptions {
    pub timeout: Option<Duration>,
    pub ignore_target_state: bool,
}

#[derive(Default)]
pub struct SendState {
    pub target: Slot<Rc<Target>>,
    /// The completion routine and its context. One setting serves one completion.
    pub routine: Cell<Option<(Routine, u64)>>,
    /// Whether the next stack location is really set up, and whether KMDF's verifier thinks so.
    pub is_formatted: Cell<bool>,
    pub looks_formatted: Cell<bool>,
    pub next_location_is_copied: Cell<bool>,
    /// Sent or parked, and its completion routine not yet due.
    pub in_flight: Cell<bool>,
    /// One for the IRP being out, and one for each cancel in progress. The last to go completes.
    pub holds: Counter,
    pub irp_is_back: Cell<bool>,
    pub ignored_state: Cell<bool>,
    pub timed_out: Cell<bool>,
    pub timer: Cell<Option<TimerId>>,
    has_timer: Cell<bool>,
    /// Set when a synchronous send may return.
    waiter: Slot<Rc<Cell<bool>>>,
}

impl SendState {
    pub fn mark_formatted(&self) {
        self.is_formatted.set(true);
        self.looks_formatted.set(true);
    }

    pub fn forget_format(&self) {
        self.is_formatted.set(false);
        self.looks_formatted.set(false);
    }

    /// Returns false if the time-out has fired, and its DPC has yet to deal with the request.
    pub fn stop_timer(&self) -> bool {
        let stopped = self
            .timer
            .get()
            .is_none_or(|timer| machine().clock.cancel(timer));
        if stopped {
            self.timer.set(None);
        }
        stopped
    }
}

impl Request {
    pub fn allocate_timer(&self) -> NtResult {
        if !self.send.has_timer.get() {
            self.header.allocate_block()?;
            self.send.has_timer.set(true);
        }
        Ok(())
    }

    pub fn set_in_flight(&self, in_flight: bool) {
        if self.send.in_flight.replace(in_flight) != in_flight {
            let counters = &self.header.module.counters;
            let change = if in_flight {
                Counter::add
            } else {
                Counter::sub
            };
            change(&counters.in_flight, 1);
            change(&counters.created_in_flight, u64::from(!self.is_delivered()));
        }
    }

    /// `FxRequestBase::Cancel`. The cancel is remembered until the next reuse, sent or not.
    pub fn cancel(self: &Rc<Self>) -> bool {
        self.is_cancelled.set(true);
        thread::switch_point();
        if self.send.holds.is_zero() {
            return false;
        }
        self.send.holds.add(1);
        let had_routine = self.irp.get().request_cancel();
        thread::switch_point();
        self.drop_hold();
        had_routine
    }

    pub fn drop_hold(self: &Rc<Self>) {
        if self.send.holds.sub(1) == 0
            && let Some(target) = self.send.target.get()
        {
            let request = self.clone();
            crate::umdf::on_its_thread(self.header.module, move || target.finish(&request));
        }
    }

    /// The IRP has come back, or will never be sent.
    pub fn came_back(self: &Rc<Self>) {
        self.send.irp_is_back.set(true);
        if self.send.stop_timer() {
            self.drop_hold();
        }
    }

    /// The DPC of a send's time-out.
    pub fn time_out(self: &Rc<Self>) {
        self.send.timer.set(None);
        if !self.send.irp_is_back.get() {
            self.note("timed out");
            self.send.timed_out.set(true);
            self.send.holds.add(1);
            self.cancel();
        }
        self.drop_hold();
    }

    /// `CompleteSubmitted`
    pub fn call_completion_routine(&self, target: &Target) {
        let irp = self.irp.get();
        let (status, information) = (irp.status().get(), irp.information().get());
        self.note_status("came back", status);
        self.send.forget_format();
        let on_stack = Cell::new([0_u64; CompletionParams::SIZE / 8]);
        let params = match self.context.get() {
            Some(context) => {
                context.record_completion(self);
                context.params
            }
            None => {
                let params = CompletionParams(on_stack.as_ptr() as u64);
                params.reset();
                params.status().set(status);
                params.information().set(information);
                params
            }
        };
        let waiter = self.send.waiter.take();
        if let Some((routine, context)) = self.send.routine.take() {
            let details = Details {
                request: Some(self.id()),
                status: Some(status),
                length: Some(information),
            };
            let arguments = [
                self.header.handle.0,
                target.header.handle.0,
                params.0,
                context,
            ];
            self.note(Callback::CompletionRoutine.name());
            self.header.module.invoke_traced(
                Callback::CompletionRoutine,
                routine,
                &arguments,
                details,
            );
        }
        waiter.inspect(|done| done.set(true));
    }
}

pub fn register(table: &mut Table) {
    table.add(
        "WdfRequestSetCompletionRoutine",
        DISPATCH,
        |request: Owned, routine: Routine, context: u64| {
            request
                .send
                .routine
                .set(routine.is_set().then_some((routine, context)));
        },
    );
    table.fallible("WdfRequestAllocateTimer", DISPATCH, |request: Owned| {
        request.allocate_timer()
    });
    table.add(
        "WdfRequestCancelSentRequest",
        DISPATCH,
        |request: Rc<Request>| request.cancel(),
    );
    table.add(
        "WdfRequestSend",
        DISPATCH,
        |request: Owned, target: Rc<Target>, options: Option<SendOptionsPtr>| {
            let result = send(&request, &target, options);
            if let Err(status) = result {
                request.note_status("refused", status);
                request.irp.get().status().set(status);
            }
            Returned {
                raw: result.is_ok().into(),
                status: Some(Status::of(result)),
            }
        },
    );
}

fn send(request: &Rc<Request>, target: &Rc<Target>, given: Option<SendOptionsPtr>) -> NtResult {
    let flags = given.map_or(0, |given| given.flags().get());
    let is_sized = given.is_none_or(|given| given.size().get() as usize == SendOptionsPtr::SIZE);
    if !is_sized || flags > SEND_AND_FORGET {
        request.misuse(Rule::InvalidParameter, "is sent with invalid options");
        return Err(Status::INVALID_PARAMETER);
    }
    if flags == SEND_AND_FORGET {
        return send_and_forget(request, target);
    }
    let (is_synchronous, has_routine) = (
        flags & SYNCHRONOUS != 0,
        request.send.routine.get().is_some(),
    );
    if !is_synchronous && !has_routine && request.is_delivered() {
        kmdf_break(
            "a delivered request needs a completion routine, or it could never be completed",
        );
        return Err(Status::INVALID_DEVICE_REQUEST);
    }
    if !request.send.holds.is_zero() {
        request.bug_check(
            Rule::RequestInFlight,
            "is sent while in flight",
            RequestError::AlreadySent,
            request.header.handle.0,
        );
    }
    let timeout = given
        .filter(|_| flags & TIMEOUT != 0)
        .map(|given| given.timeout().get())
        .filter(|&ticks| ticks != 0);
    let options = SendOptions {
        timeout: timeout.map(|ticks| machine().clock.wait_limit(ticks)),
        ignore_target_state: flags & IGNORE_TARGET_STATE != 0,
    };
    request.check_not_cancelable("sent");
    if target.admit(options).is_ok() {
        check_prepared(request, is_synchronous || has_routine);
    }

    // The request may be gone by the time the send returns, so assume the best first.
    request.delivery.send_failed.set(false);
    caller()
        .fallible_call("WdfRequestSend")
        .and_then(|()| {
            if is_synchronous {
                send_and_wait(request, target, options)
            } else {
                target.send(request, options)
            }
        })
        .inspect_err(|_| request.delivery.send_failed.set(request.is_delivered()))
}

/// The two mistakes of reuse that the real framework sends on their way.
fn check_prepared(request: &Request, is_awaited: bool) {
    if !request.send.is_formatted.get() {
        request
            .finding(
                Rule::SendWithoutFormat,
                "has not been formatted since it was last reused or sent",
            )
            .report();
    }
    if !is_awaited {
        let what = "has no completion routine; a reuse clears it, and so does each completion";
        request.finding(Rule::SendWithoutRoutine, what).report();
    }
}

fn send_and_wait(request: &Rc<Request>, target: &Rc<Target>, options: SendOptions) -> NtResult {
    require_irql(PASSIVE, "a synchronous send");
    let submission = target.submit(
        request,
        SendOptions {
            timeout: None,
            ..options
        },
    )?;
    let done = Rc::new(Cell::new(false));
    request.send.waiter.set(done.clone());
    request.header.reference();
    if submission == Submission::Send {
        target.pass_on(request);
    }
    const WHAT: &str = "a synchronous send";
    if !thread::wait_until(Reason::For(WHAT), options.timeout, || done.get()) {
        request.send.timed_out.set(true);
        request.cancel();
        thread::wait_for(WHAT, || done.get());
    }
    request.header.release();
    Ok(())
}

fn send_and_forget(request: &Rc<Request>, target: &Target) -> NtResult {
    Status::INVALID_DEVICE_STATE.unless(request.is_delivered())?;
    if request.context.is_some() {
        kmdf_break("a request formatted by a target cannot be sent and forgotten");
        return Err(Status::INVALID_DEVICE_REQUEST);
    }
    if request.send.routine.get().is_some() {
        request.misuse(
            Rule::InvalidParameter,
            "is sent and forgotten, so its completion routine will never run",
        );
    }
    let has_file_object = |device: &Rc<Device>| device.settings.files.makes_file_objects();
    if request.major() == Major::Create && request.device.as_ref().is_some_and(has_file_object) {
        request.misuse(
            Rule::InvalidParameter,
            "is a create, so if it fails below nothing deletes its WDFFILEOBJECT",
        );
    }
    request.check_not_in_flight("sent");
    request.check_not_cancelable("sent");
    caller()
        .fallible_call("WdfRequestSend")
        .inspect_err(|_| request.delivery.send_failed.set(true))?;
    let irp = request.irp.get();
    if !request.send.next_location_is_copied.take() {
        irp.pop_location();
    } else if !request.send.is_formatted.get() {
        let what = "was formatted for an earlier send, so it goes down with the stack location \
                    that its completion wiped";
        request.finding(Rule::SendWithoutFormat, what).report();
    }
    request.note("sent and forgotten");
    request.leave_driver();
    request.irp.set(IrpPtr(0));
    target.deliver(irp);
    request.retire();
    Ok(())
}
