//! The calls that create, inspect, complete and cancel requests.

use std::ops::Deref;
use std::rc::Rc;

use super::attributes::Allowed;
use super::layout::{AttributesPtr, CompletionParams, RequestParameters, check_size};
use super::memory::Memory;
use super::object::{HandleOut, NewObject};
use super::request::{Cancelable, IrpOwner, Request, RequestError};
use super::target::Target;
use crate::abi::{Arg, Table};
use crate::boundary::Routine;
use crate::kernel::cpu::DISPATCH;
use crate::kernel::irp::Buffer;
use crate::kernel::layout::{Field, IrpPtr, Major, copy, set_optional};
use crate::status::NtResult;
use crate::verifier::{WdfBugCheck, kmdf_break, kmdf_verifier_on, misuse};
use crate::{IoType, Rule, Status};

const USER_MODE: u8 = 1;

/// A request that the driver may use: not completed, and not waiting in a queue.
pub struct Owned(pub Rc<Request>);

impl Arg for Owned {
    const IS_REQUEST: bool = true;

    fn decode(raw: u64) -> Self {
        let request = Rc::<Request>::decode(raw);
        if request.is_completed.get() && request.is_delivered() {
            kmdf_break("the request has been completed");
            // The real framework goes on to read the IRP that the request no longer has.
            request.stale_use().fault(0);
        }
        if request.delivery.is_queued.get() {
            request.misuse(Rule::InvalidReqAccess, "is used while a queue owns it");
        }
        Self(request)
    }
}

impl Deref for Owned {
    type Target = Rc<Request>;

    fn deref(&self) -> &Rc<Request> {
        &self.0
    }
}

#[derive(Clone, Copy)]
enum Direction {
    Input,
    Output,
}

pub fn register(table: &mut Table) {
    table.fallible("WdfRequestCreate", DISPATCH, create);
    table.fallible("WdfRequestCreateFromIrp", DISPATCH, create_from_irp);
    inspection(table);
    buffers(table);
    table.add(
        "WdfRequestSetInformation",
        DISPATCH,
        |request: Owned, information: usize| {
            request.irp.get().information().set(information);
        },
    );
    table.add("WdfRequestComplete", DISPATCH, complete);
    table.add("WdfRequestCompleteWithPriorityBoost", DISPATCH, complete);
    table.add(
        "WdfRequestCompleteWithInformation",
        DISPATCH,
        |request: Owned, status: Status, information: usize| {
            request.irp.get().information().set(information);
            complete(request, status);
        },
    );
    table.add(
        "WdfRequestMarkCancelableEx",
        DISPATCH,
        |request: Owned, routine: Routine| mark_cancelable(&request, routine),
    );
    table.add(
        "WdfRequestMarkCancelable",
        DISPATCH,
        |request: Owned, routine: Routine| {
            if let (Err(Status::CANCELLED), Some(queue)) = (
                mark_cancelable(&request, routine),
                request.delivery.queue.get(),
            ) {
                queue.cancel_for_driver(&request);
            }
        },
    );
    table.add("WdfRequestUnmarkCancelable", DISPATCH, unmark_cancelable);
}

fn inspection(table: &mut Table) {
    table.add("WdfRequestGetStatus", DISPATCH, |request: Owned| {
        request.irp.get().status().get()
    });
    table.add("WdfRequestGetInformation", DISPATCH, |request: Owned| {
        request.irp.get().information().get()
    });
    table.add("WdfRequestGetRequestorMode", DISPATCH, |request: Owned| {
        request.irp.get().requestor_mode().get()
    });
    table.add("WdfRequestWdmGetIrp", DISPATCH, |request: Owned| {
        request.irp.get()
    });
    table.add("WdfRequestGetIoQueue", DISPATCH, |request: Rc<Request>| {
        request.delivery.queue.get()
    });
    table.add("WdfRequestIsReserved", DISPATCH, |request: Rc<Request>| {
        request.reserved_by.is_some()
    });
    table.add("WdfRequestIsCanceled", DISPATCH, |request: Owned| {
        if request.delivery.cancelable.get() == Cancelable::Marked {
            request.misuse(
                Rule::CancelProtocol,
                "is asked about while it is marked cancelable",
            );
        }
        request.irp.get().is_cancelled() || request.is_cancelled.get()
    });
    table.add("WdfRequestGetFileObject", DISPATCH, |request: Owned| {
        request
            .device
            .as_ref()?
            .file_object(request.irp.get().current().file().get())
    });
    table.add("WdfRequestGetParameters", DISPATCH, get_parameters);
    table.add(
        "WdfRequestGetCompletionParams",
        DISPATCH,
        get_completion_params,
    );
}

fn buffers(table: &mut Table) {
    for (direction, buffer_call, memory_call) in [
        (
            Direction::Input,
            "WdfRequestRetrieveInputBuffer",
            "WdfRequestRetrieveInputMemory",
        ),
        (
            Direction::Output,
            "WdfRequestRetrieveOutputBuffer",
            "WdfRequestRetrieveOutputMemory",
        ),
    ] {
        table.fallible(
            buffer_call,
            DISPATCH,
            move |request: Owned, least: usize, address: Field<u64>, len: Option<Field<usize>>| {
                let found = buffer(&request, direction).and_then(|buffer| {
                    Status::BUFFER_TOO_SMALL
                        .unless(buffer.len >= least)
                        .map(|()| buffer)
                });
                address.set(found.unwrap_or_default().address);
                set_optional(len, found.unwrap_or_default().len);
                found.map(drop)
            },
        );
        table.fallible(
            memory_call,
            DISPATCH,
            move |request: Owned, out: HandleOut| {
                let slot = &request.delivery.memory[direction as usize];
                let memory = slot.get().map_or_else(
                    || Memory::of_request(&request, buffer(&request, direction)?),
                    Ok,
                );
                out.receive(memory.inspect(|memory| slot.set(memory.clone())))
            },
        );
    }
}

fn create(
    attributes: Option<AttributesPtr>,
    target: Option<Rc<Target>>,
    out: HandleOut,
) -> NtResult {
    let create = || {
        let new = NewObject::for_caller(attributes, Allowed::PLAIN)?;
        target
            .as_ref()
            .map(|target| target.connection())
            .transpose()?;
        let request = Request::create(new, IrpPtr(0), IrpOwner::Framework, None)?;
        if let Some(target) = &target {
            request.header.or_discard(request.prepare_for(target))?;
        }
        Ok(request)
    };
    out.receive(create())
}

fn create_from_irp(
    attributes: Option<AttributesPtr>,
    irp: IrpPtr,
    request_frees_irp: bool,
    out: HandleOut,
) -> NtResult {
    let owner = if request_frees_irp {
        IrpOwner::Framework
    } else {
        IrpOwner::Driver
    };
    out.receive(
        NewObject::for_caller(attributes, Allowed::PLAIN)
            .and_then(|new| Request::create(new, irp, owner, None)),
    )
}

fn get_parameters(request: Owned, out: RequestParameters) {
    if check_size(out.size().get(), RequestParameters::SIZE).is_err() {
        return misuse(
            Rule::InvalidParameter,
            "the WDF_REQUEST_PARAMETERS are not initialised",
        );
    }
    let location = request.irp.get().current();
    let mut parameters = location.parameters().get();
    // The lengths grow from 32 bits to 64, and the padding beside them may hold anything.
    if location.major().is_transfer() || location.major().is_control() {
        parameters[0] = location.length().get().into();
        parameters[1] = location.input_length().get().into();
    }
    out.major().set(location.major_code().get().into());
    out.minor().set(location.minor().get());
    out.parameters().set(parameters);
}

fn get_completion_params(request: Owned, out: CompletionParams) {
    if check_size(out.size().get(), CompletionParams::SIZE).is_err() {
        return misuse(
            Rule::InvalidParameter,
            "the WDF_REQUEST_COMPLETION_PARAMS are not initialised",
        );
    }
    match request.context.get() {
        Some(context) => copy(out.0, context.params.0, CompletionParams::SIZE),
        None => {
            kmdf_break("the request has never been formatted for a target");
            out.reset();
        }
    }
}

fn buffer(request: &Request, direction: Direction) -> NtResult<Buffer> {
    let invalid = Status::INVALID_DEVICE_REQUEST;
    let io_type = request.device.as_ref().ok_or(invalid)?.object.io_type();
    let (irp, major) = (request.irp.get(), request.major());
    let buffer = match (direction, major) {
        (Direction::Input, Major::Read) | (Direction::Output, Major::Write) => return Err(invalid),
        _ if !major.is_transfer() && !major.is_control() => {
            kmdf_break("this type of request has no buffer");
            return Err(invalid);
        }
        (Direction::Input, _) => irp.input(io_type),
        (Direction::Output, _) => irp.output(io_type),
    };
    Status::BUFFER_TOO_SMALL
        .unless(buffer.len > 0 && (buffer.io_type != IoType::Direct || buffer.address != 0))?;
    let is_raw_user_address =
        buffer.io_type == IoType::Neither && irp.requestor_mode().get() == USER_MODE;
    if is_raw_user_address && major.is_transfer() && kmdf_verifier_on() {
        kmdf_break("the buffer is an unchecked user address");
        return Err(invalid);
    }
    invalid.unless(!(is_raw_user_address && major == Major::DeviceControl))?;
    Ok(buffer)
}

fn complete(request: Owned, status: Status) {
    if !request.is_delivered() && !request.must_complete.get() {
        let finding = request.finding(
            Rule::CompleteCreatedRequest,
            "is the driver's own: delete or reuse it",
        );
        if !kmdf_verifier_on() {
            let handle = request.header.handle.0;
            finding.wdf_bug_check(WdfBugCheck::Object, handle, Rc::as_ptr(&request) as u64);
        }
        kmdf_break("the request was created by the driver");
        return finding.report();
    }
    if request.send.in_flight.get() {
        request
            .finding(Rule::RequestInFlight, "is completed while in flight")
            .report();
    }
    request.check_not_cancelable("completed");
    if request.delivery.send_failed.get() && status.is_success() {
        request
            .finding(
                Rule::ReqSendFail,
                "could not be sent, yet is completed with success",
            )
            .report();
    }
    if status == Status::PENDING {
        request
            .finding(Rule::InvalidParameter, "is completed with STATUS_PENDING")
            .report();
    }
    if status.is_success() {
        check_information(&request);
    }
    request.note_status("completed", status);
    request.complete(status);
}

fn check_information(request: &Request) {
    let irp = request.irp.get();
    let (major, len) = (request.major(), irp.current().length().get() as usize);
    let is_users_output =
        major == Major::DeviceControl && irp.requestor_mode().get() == USER_MODE && len > 0;
    if (major.is_transfer() || is_users_output) && irp.information().get() > len {
        let what = format!(
            "is completed with {} bytes, and has room for {len}",
            irp.information().get()
        );
        if !kmdf_verifier_on() {
            return request.finding(Rule::InvalidParameter, &what).report();
        }
        request.bug_check(
            Rule::InvalidParameter,
            &what,
            RequestError::InformationTooLarge,
            irp.0,
        );
    }
}

fn mark_cancelable(request: &Rc<Request>, routine: Routine) -> NtResult {
    let Some(queue) = request.delivery.queue.get() else {
        request.misuse(
            Rule::CancelProtocol,
            "does not come from a queue, so it cannot be marked cancelable",
        );
        return Err(Status::INVALID_DEVICE_REQUEST);
    };
    request.check_not_in_flight("marked cancelable");
    request.check_not_cancelable("marked again");
    request.delivery.cancel_routine.set(routine);
    queue.mark_cancelable(request)
}

/// A driver that holds a reference may call this after its cancel routine has completed the request.
fn unmark_cancelable(request: Rc<Request>) -> NtResult {
    match request.delivery.cancelable.get() {
        Cancelable::Marked if request.irp.get().disarm_cancel() => {
            request.delivery.cancelable.set(Cancelable::No);
            return Ok(());
        }
        Cancelable::No => request.misuse(Rule::CancelProtocol, "is not marked cancelable"),
        _ => {}
    }
    Err(Status::CANCELLED)
}
