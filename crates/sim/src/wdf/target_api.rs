//! The calls that create, open, start and stop I/O targets.

use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::device::Device;
use super::layout::{AttributesPtr, OLD_OPEN_PARAMS_SIZE, OpenParams, check_either_size};
use super::object::{HandleOut, NewObject};
use super::target::{Route, SentIo, State, Target};
use crate::abi::Table;
use crate::host::open_file::OpenFile;
use crate::kernel::cpu::{DISPATCH, PASSIVE};
use crate::kernel::security::Caller;
use crate::machine::{machine, unmodelled};
use crate::status::NtResult;
use crate::verifier::{kmdf_break, kmdf_verifier_on, require_irql, violation};
use crate::{Rule, Status};

const OPEN_EXISTING_DEVICE: u32 = 1;
const OPEN_BY_NAME: u32 = 2;

const PURGE_AND_WAIT: u32 = 1;
const PURGE: u32 = 2;

pub fn register(table: &mut Table) {
    type Tgt = Rc<Target>;
    table.fallible(
        "WdfIoTargetCreate",
        PASSIVE,
        |device: Rc<Device>, attributes: Option<AttributesPtr>, out: HandleOut| {
            let new = NewObject::under(
                device.clone(),
                Attributes::read(attributes, Allowed::PLAIN)?,
            );
            out.receive(Target::create(new, &device, Route::Remote))
        },
    );
    table.fallible("WdfIoTargetOpen", PASSIVE, open);
    table.add("WdfIoTargetClose", PASSIVE, |target: Tgt| {
        if is_remote(&target) {
            target.close(State::Closed);
        }
    });
    table.add("WdfIoTargetStart", DISPATCH, |target: Tgt| target.start());
    table.add("WdfIoTargetStop", DISPATCH, stop);
    table.add(
        "WdfIoTargetPurge",
        DISPATCH,
        |target: Tgt, action: u32| match action {
            PURGE_AND_WAIT if !may_wait() => {}
            PURGE_AND_WAIT | PURGE => target.purge(action == PURGE_AND_WAIT),
            _ => bad_action(action),
        },
    );
    table.add("WdfIoTargetGetState", DISPATCH, |target: Tgt| {
        target.state.get() as u32
    });
    table.add("WdfIoTargetGetDevice", DISPATCH, |target: Tgt| {
        target.device.clone()
    });
    table.add(
        "WdfIoTargetWdmGetTargetDeviceObject",
        DISPATCH,
        |target: Tgt| target.connection().ok().map(|to| to.device),
    );
    table.add(
        "WdfIoTargetWdmGetTargetFileObject",
        DISPATCH,
        |target: Tgt| target.connection().ok().map(|to| to.file),
    );
}

fn is_remote(target: &Target) -> bool {
    if target.route != Route::Remote {
        violation(
            Rule::InvalidHandle,
            "only a target from WdfIoTargetCreate is opened and closed",
        )
        .report();
    }
    target.route == Route::Remote
}

fn open(target: Rc<Target>, params: OpenParams) -> NtResult {
    check_either_size(params.size().get(), OpenParams::SIZE, OLD_OPEN_PARAMS_SIZE)?;
    Status::INVALID_DEVICE_STATE
        .unless(is_remote(&target) && target.state.get() == State::Closed)?;
    match params.kind().get() {
        OPEN_EXISTING_DEVICE => {
            Status::INVALID_PARAMETER.unless(params.device().get().0 != 0)?;
            target.connect(params.device().get(), params.file().get());
        }
        OPEN_BY_NAME => {
            let node = machine()
                .names
                .resolve(&params.name().text(), Caller::Kernel)?;
            let file = OpenFile::open(&node)?;
            target.connect(node.bottom.top_of_stack(), file.object);
            target.opened.set(file);
        }
        _ => unmodelled("reopening a target with WdfIoTargetOpen"),
    }
    Ok(())
}

fn stop(target: Rc<Target>, action: u32) {
    let action = match action {
        1 => SentIo::Cancel,
        2 => SentIo::Wait,
        3 => SentIo::Leave,
        _ => return bad_action(action),
    };
    if action == SentIo::Leave || may_wait() {
        target.stop(action);
    }
}

fn bad_action(action: u32) {
    violation(
        Rule::InvalidParameter,
        format!("{action} is not one of its actions"),
    )
    .report();
}

/// Only KMDF's verifier keeps the call from going on to wait at `DISPATCH_LEVEL`.
fn may_wait() -> bool {
    let is_passive = require_irql(PASSIVE, "waiting for sent requests");
    if !is_passive {
        kmdf_break("called at the wrong IRQL");
    }
    is_passive || !kmdf_verifier_on()
}
