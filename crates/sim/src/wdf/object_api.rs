//! The calls that take any object.

use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::framework;
use super::layout::{AttributesPtr, ContextType};
use super::object::{General, HandleOut, NewObject, Object};
use crate::abi::{Arg, Table, non_null};
use crate::kernel::cpu::{DISPATCH, HIGH};
use crate::kernel::layout::{Field, set_optional};
use crate::kernel::pool::Use;
use crate::status::NtResult;
use crate::verifier::{misuse, violation};
use crate::{Rule, Status};

pub fn register(table: &mut Table) {
    table.fallible(
        "WdfObjectCreate",
        DISPATCH,
        |attributes: Option<AttributesPtr>, out: HandleOut| {
            out.receive(NewObject::for_caller(attributes, Allowed::GENERAL)?.create(General))
        },
    );
    table.add("WdfObjectDelete", DISPATCH, delete);
    table.add(
        "WdfObjectReferenceActual",
        DISPATCH,
        |object: Rc<dyn Object>| {
            object.header().driver_references.add(1);
            object.header().reference();
        },
    );
    table.add("WdfObjectDereferenceActual", DISPATCH, dereference);
    table.add(
        "WdfObjectGetTypedContextWorker",
        HIGH,
        |handle: u64, kind: ContextType| {
            Rc::<dyn Object>::decode(non_null(handle))
                .header()
                .context(kind)
        },
    );
    table.add("WdfObjectContextGetObject", HIGH, |context: u64| {
        let holds_it = |object: &Rc<dyn Object>| object.header().has_context_at(context);
        let object = framework().handles.live().into_iter().find(holds_it);
        object.unwrap_or_else(|| {
            violation(Rule::InvalidParameter, "this is no live object's context").fault(context)
        })
    });
    table.fallible("WdfObjectAllocateContext", DISPATCH, allocate_context);
}

fn delete(object: Rc<dyn Object>) {
    let header = object.header();
    if header.is_framework_owned.get() {
        misuse(
            Rule::InvalidParameter,
            &format!("only the framework may delete this {}", header.type_name),
        );
    } else if header.delete_called.get() {
        violation(
            Rule::InvalidHandle,
            format!("the {} has been deleted already", header.type_name),
        )
        .report();
    } else {
        object.delete_for_driver();
    }
}

fn dereference(object: Rc<dyn Object>) {
    let header = object.header();
    if header.driver_references.is_zero() {
        let message = format!("the driver holds no reference to this {}", header.type_name);
        return violation(Rule::InvalidParameter, message).report();
    }
    header.driver_references.sub(1);
    header.release();
}

fn allocate_context(
    object: Rc<dyn Object>,
    attributes: AttributesPtr,
    out: Option<Field<u64>>,
) -> NtResult {
    let (header, attributes) = (
        object.header(),
        Attributes::read(Some(attributes), Allowed::NO_PARENT)?,
    );
    if let Some(existing) = header.context(attributes.context_type) {
        set_optional(out, existing);
        return Err(Status::OBJECT_NAME_EXISTS);
    }
    Status::DELETE_PENDING.unless(header.is_alive())?;
    header.allocate_block()?;
    set_optional(out, header.add_context(&attributes, Use::Context)?);
    Ok(())
}
