//! The WDFREQUEST: who owns it and its IRP, its history, and its completion.

use std::cell::Cell;
use std::rc::Rc;

use super::device::Device;
use super::format::IoContext;
use super::framework;
use super::handle::{Handle, Typed, downcast};
use super::memory::Memory;
use super::object::{Account, Header, NewObject, Object};
use super::queue::Queue;
use super::send::SendState;
use crate::boundary::{Callback, Routine};
use crate::cells::{Counter, List, Slot};
use crate::event::Details;
use crate::kernel::layout::{IrpPtr, Major};
use crate::kernel::thread;
use crate::status::NtResult;
use crate::verifier::{self, Finding, WdfBugCheck, kmdf_break, kmdf_verifier_on, violation};
use crate::{RequestId, Rule, Status};

const HISTORY_STEPS: usize = 16;

/// The second parameter of a request bug check.
#[derive(Clone, Copy)]
pub enum RequestError {
    NoMoreStackLocations = 1,
    AlreadySent = 3,
    InformationTooLarge = 4,
}

/// Who frees the IRP.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IrpOwner {
    /// The request was delivered: the IRP goes back to whoever sent it.
    Sender,
    Framework,
    Driver,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Cancelable {
    #[default]
    No,
    Marked,
    /// A cancel has begun, and the driver's routine has yet to be called.
    Cancelling,
    RoutineCalled,
}

/// What belongs to one delivery.
#[derive(Default)]
pub struct Delivery {
    pub queue: Slot<Rc<Queue>>,
    /// It waits in `queue`; the driver does not own it.
    pub is_queued: Cell<bool>,
    pub was_presented: Cell<bool>,
    pub cancelable: Cell<Cancelable>,
    pub cancel_routine: Cell<Routine>,
    pub stop_acknowledged: Cell<bool>,
    pub send_failed: Cell<bool>,
    /// The WDFMEMORY objects for its input and output, and how many formats hold them.
    pub memory: [Slot<Rc<Memory>>; 2],
    pub memory_loans: Counter,
}

pub struct Request {
    pub header: Header,
    id: Cell<RequestId>,
    pub irp: Cell<IrpPtr>,
    pub irp_owner: Cell<IrpOwner>,
    /// The device it was delivered to.
    pub device: Option<Rc<Device>>,
    /// The queue in whose forward-progress reserve it is.
    pub reserved_by: Slot<Rc<Queue>>,
    pub is_completed: Cell<bool>,
    /// The framework's own memory of a cancel, apart from the IRP's flag.
    pub is_cancelled: Cell<bool>,
    /// It was created, but reused with the private flag that lets it be completed.
    pub must_complete: Cell<bool>,
    pub delivery: Delivery,
    pub context: Slot<Rc<IoContext>>,
    pub send: SendState,
    history: List<(&'static str, Option<Status>)>,
}

impl Object for Request {
    fn header(&self) -> &Header {
        &self.header
    }

    fn dispose(self: Rc<Self>) {
        if !self.is_delivered() {
            self.note("deleted");
            self.check_not_in_flight("deleted");
        }
        self.header.call_cleanup();
        // So that a request whose memory this one borrowed can be completed right after the delete.
        if !self.is_delivered() && !self.irp.get().is_null() {
            self.drop_context();
        }
    }

    fn only_first_reference_left(self: Rc<Self>) {
        if let Some(queue) = self.reserved_by.get().filter(|_| self.is_completed.get()) {
            queue.take_back(self);
        }
    }

    fn destroy(&self) {
        self.drop_context();
        if self.irp_owner.get() == IrpOwner::Framework && !self.irp.get().is_null() {
            self.irp.get().free();
        }
    }

    fn sever(&self) {
        self.reserved_by.clear();
        self.delivery.queue.clear();
        self.delivery.memory.iter().for_each(Slot::clear);
        self.context.clear();
        self.send.target.clear();
    }
}

impl Typed for Request {
    const TYPE: (&'static str, u64) = ("WDFREQUEST", 0x1008);
    const IS_REQUEST: bool = true;
}

/// The request with this handle, even if it has lately been destroyed.
pub fn find(handle: u64) -> Option<Rc<Request>> {
    downcast(framework().handles.find(Handle(handle))?)
}

/// After a hang: blames the delivered requests that nothing is going to complete.
pub fn report_uncompleted() {
    for request in framework()
        .handles
        .live()
        .into_iter()
        .filter_map(downcast::<Request>)
    {
        let delivery = &request.delivery;
        let is_idle = !request.is_completed.get()
            && !delivery.is_queued.get()
            && !request.send.in_flight.get();
        if delivery.queue.is_some() && is_idle && delivery.cancelable.get() != Cancelable::Marked {
            let rule = if delivery.send_failed.get() {
                Rule::ReqSendFail
            } else {
                Rule::MissingCompletion
            };
            let mut steps = request.history.to_vec().into_iter().map(|(step, _)| step);
            let last_call = steps.rfind(|step| step.starts_with(char::is_uppercase));
            request
                .finding(rule, "has not been completed")
                .at(last_call.unwrap_or_default())
                .record();
        }
    }
}

impl Request {
    pub fn create(
        new: NewObject,
        irp: IrpPtr,
        irp_owner: IrpOwner,
        device: Option<Rc<Device>>,
    ) -> NtResult<Rc<Self>> {
        let is_counted = new.account == Account::Driver;
        let request = new.create(|header| Self {
            header,
            id: Cell::default(),
            irp: Cell::default(),
            irp_owner: Cell::new(irp_owner),
            device,
            reserved_by: Slot::default(),
            is_completed: Cell::new(false),
            is_cancelled: Cell::new(false),
            must_complete: Cell::new(false),
            delivery: Delivery::default(),
            context: Slot::default(),
            send: SendState::default(),
            history: List::default(),
        })?;
        if is_counted && kmdf_verifier_on() {
            // The verifier's record of who holds references.
            request.header.or_discard(request.header.allocate_block())?;
        }
        request.begin(irp);
        Ok(request)
    }

    /// The request for an IRP that has reached `device`.
    pub fn incoming(device: &Rc<Device>, irp: IrpPtr) -> NtResult<Rc<Self>> {
        Self::for_device(device, irp, Account::IncomingRequest)
    }

    pub fn for_device(device: &Rc<Device>, irp: IrpPtr, account: Account) -> NtResult<Rc<Self>> {
        let (module, attributes) = (device.header.module, device.settings.request_attributes);
        let new = NewObject {
            module,
            attributes,
            parent: None,
            account,
        };
        let request = Self::create(new, irp, IrpOwner::Sender, Some(device.clone()))?;
        request.header.is_framework_owned.set(true);
        Ok(request)
    }

    /// Starts the request's life with `irp`. A reserved request has many.
    pub fn begin(&self, irp: IrpPtr) {
        self.id.set(RequestId {
            serial: framework().last_request.add(1),
            created: !self.is_delivered(),
        });
        self.irp.set(irp);
        self.is_completed.set(false);
        self.is_cancelled.set(false);
        self.delivery.was_presented.set(false);
        self.delivery.cancelable.set(Cancelable::No);
        self.delivery.send_failed.set(false);
        self.send.forget_format();
        self.send.next_location_is_copied.set(false);
        self.history.clear();
        self.note(if self.is_delivered() {
            "arrived"
        } else {
            "created"
        });
    }

    pub fn id(&self) -> RequestId {
        self.id.get()
    }

    pub fn is_delivered(&self) -> bool {
        self.irp_owner.get() == IrpOwner::Sender
    }

    pub fn major(&self) -> Major {
        self.irp.get().current().major()
    }

    pub fn note(&self, step: &'static str) {
        self.history.push_bounded((step, None), HISTORY_STEPS);
    }

    pub fn note_status(&self, step: &'static str, status: Status) {
        self.history
            .push_bounded((step, Some(status)), HISTORY_STEPS);
    }

    pub fn history(&self) -> Vec<String> {
        let describe = |(step, status): (&str, Option<Status>)| match status {
            Some(status) => format!("{step} with {status}"),
            None => step.to_owned(),
        };
        self.history.to_vec().into_iter().map(describe).collect()
    }

    /// `what` goes on from the request's name.
    pub fn finding(&self, rule: Rule, what: &str) -> Finding {
        violation(rule, format!("{} {what}", self.id()))
            .by(self.header.module)
            .with_history(self.history())
    }

    /// A mistake that KMDF's verifier breaks on too.
    pub fn misuse(&self, rule: Rule, what: &str) {
        kmdf_break(&format!("{} {what}", self.id()));
        self.finding(rule, what).report();
    }

    pub fn bug_check(&self, rule: Rule, what: &str, error: RequestError, subject: u64) -> ! {
        self.finding(rule, what)
            .wdf_bug_check(WdfBugCheck::Request, error as u64, subject)
    }

    /// The mistake of using the handle after its completion or deletion.
    pub fn stale_use(&self) -> Finding {
        if !self.is_delivered() {
            self.finding(Rule::InvalidReqAccessLocal, "is used after its deletion")
        } else if verifier::current_call().starts_with("WdfRequestComplete") {
            self.finding(Rule::DoubleCompletion, "has been completed already")
        } else {
            self.finding(Rule::InvalidReqAccess, "is used after its completion")
        }
    }

    pub fn check_not_in_flight(&self, participle: &str) {
        if self.send.in_flight.get() {
            self.misuse(
                Rule::RequestInFlight,
                &format!("is {participle} while in flight"),
            );
        }
    }

    /// Before the request leaves the driver's hands.
    pub fn check_not_cancelable(&self, participle: &str) {
        if matches!(
            self.delivery.cancelable.get(),
            Cancelable::Marked | Cancelable::Cancelling
        ) {
            self.misuse(
                Rule::CancelProtocol,
                &format!("is {participle} while its cancel routine can still be called"),
            );
            self.irp.get().disarm_cancel();
            self.delivery.cancelable.set(Cancelable::No);
        }
    }

    /// Calls the driver about this request.
    pub fn present(
        &self,
        callback: Callback,
        routine: Routine,
        arguments: &[u64],
        length: Option<usize>,
    ) -> u64 {
        self.note(callback.name());
        self.delivery.was_presented.set(true);
        let details = Details {
            request: Some(self.id()),
            status: None,
            length,
        };
        self.header
            .module
            .invoke_traced(callback, routine, arguments, details)
    }

    /// Completes it on the framework's own behalf.
    pub fn fail(self: &Rc<Self>, status: Status) {
        self.note_status("completed by the framework", status);
        self.irp.get().information().set(0);
        self.complete(status);
    }

    /// `FxRequest::CompleteInternal`
    pub fn complete(self: &Rc<Self>, status: Status) {
        let irp = self.irp.get();
        self.leave_driver();
        let loans = self.delivery.memory_loans.get();
        if loans > 0 {
            self.finding(
                Rule::MemoryStillLent,
                "is completed while another request is formatted with its memory",
            )
            .wdf_bug_check(WdfBugCheck::MemoryReferenced, self.header.handle.0, loans);
        }
        irp.status().set(for_outsiders(status));
        self.irp.set(IrpPtr(0));
        if let Some(device) = self
            .device
            .as_ref()
            .filter(|_| irp.current().major() == Major::Create)
        {
            device.create_completed(irp);
        }
        irp.complete();
        self.retire();
    }

    /// The first half of a completion or a send-and-forget, while the request still has its IRP.
    pub fn leave_driver(&self) {
        self.is_completed.set(true);
        self.header.reference();
        self.release_context();
        if !self.is_delivered() {
            return;
        }
        if !self.delivery.was_presented.get() && !self.reserved_by.is_some() {
            self.header.drop_contexts();
        }
        for memory in self.delivery.memory.iter().filter_map(Slot::take) {
            memory.header.delete();
        }
        if !self.reserved_by.is_some() {
            self.header.dispose();
            self.header.delete_children();
        }
    }

    /// The second half.
    pub fn retire(self: &Rc<Self>) {
        thread::switch_point();
        if let Some(queue) = self.delivery.queue.get() {
            queue.request_left(self);
        }
        if self.reserved_by.is_some() {
            self.header.release();
        } else if self.is_delivered() {
            self.header.delete();
        }
        self.header.release();
    }
}

/// The framework's own status values do not leave it.
fn for_outsiders(status: Status) -> Status {
    const FACILITY_DRIVER_FRAMEWORK: u32 = 0x20;
    match status {
        Status::WDF_PAUSED | Status::WDF_BUSY => Status::DEVICE_BUSY,
        Status(code) if code >> 16 & 0xFFF == FACILITY_DRIVER_FRAMEWORK => {
            Status::INVALID_DEVICE_REQUEST
        }
        _ => status,
    }
}
