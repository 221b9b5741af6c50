//! `WdfRequestReuse`, step for step as `FxRequest::Reuse`.

use super::layout::ReuseParams;
use super::request::{IrpOwner, Request};
use super::request_api::Owned;
use crate::abi::Table;
use crate::kernel::cpu::DISPATCH;
use crate::kernel::layout::IrpPtr;
use crate::status::NtResult;
use crate::verifier::kmdf_break;
use crate::{Rule, Status};

const SET_NEW_IRP: u32 = 1;
/// Not in the public headers, but accepted.
const MUST_COMPLETE: u32 = 2;

pub fn register(table: &mut Table) {
    table.add("WdfRequestReuse", DISPATCH, reuse);
}

fn reuse(request: Owned, params: ReuseParams) -> NtResult {
    let (flags, status) = (params.flags().get(), params.status().get());
    let is_valid = params.size().get() as usize == ReuseParams::SIZE
        && flags & !(SET_NEW_IRP | MUST_COMPLETE) == 0;
    Status::INVALID_PARAMETER.unless(is_valid)?;
    request.check_not_in_flight("reused");

    // Both happen before the call can still be refused.
    request.send.routine.take();
    let irp = request.irp.get();
    if !irp.is_null() && request.context.is_some() {
        request.release_context();
        request.send.is_formatted.set(false);
    }

    if request.is_delivered() {
        Status::WDF_REQUEST_INVALID_STATE.unless(flags & SET_NEW_IRP == 0)?;
        irp.status().set(status);
        // The driver's own cancel or time-out sets the same flag, and is the driver's to erase.
        if irp.cancel().get() != 0 && !request.is_cancelled.get() {
            let what = "is reused after its sender cancelled it, which erases the cancel";
            request.finding(Rule::CancelErased, what).report();
        }
        irp.cancel().set(0);
        request.is_cancelled.set(false);
        request.delivery.send_failed.set(false);
        return Ok(());
    }

    // KMDF's verifier keeps its own flag set, so it misses a format from before the reuse.
    request.send.is_formatted.set(false);
    if flags & SET_NEW_IRP != 0 {
        replace_irp(&request, params.new_irp().get());
    } else if request.irp_owner.get() == IrpOwner::Framework && !irp.is_null() {
        irp.reuse(status);
    }
    if flags & MUST_COMPLETE != 0 {
        check_can_complete(&request)
            .inspect_err(|_| kmdf_break("the request cannot be made completable"))?;
    }
    request.must_complete.set(flags & MUST_COMPLETE != 0);
    request.is_completed.set(false);
    request.is_cancelled.set(false);
    Ok(())
}

/// The new IRP is the driver's to free, whoever owned the old one.
fn replace_irp(request: &Request, new: IrpPtr) {
    let old = request.irp.replace(new);
    if request.irp_owner.replace(IrpOwner::Driver) == IrpOwner::Framework && !old.is_null() {
        if old == new {
            request
                .finding(
                    Rule::IrpMisuse,
                    "is given its own IRP as the new one, which frees it",
                )
                .report();
        }
        old.free();
    }
}

fn check_can_complete(request: &Request) -> NtResult {
    let irp = request.irp.get();
    Status::INVALID_PARAMETER.unless(!irp.is_null())?;
    let is_drivers_irp = request.irp_owner.get() == IrpOwner::Driver;
    Status::INVALID_DEVICE_REQUEST
        .unless(is_drivers_irp && request.header.references() == 1 && irp.has_current_location())
}
