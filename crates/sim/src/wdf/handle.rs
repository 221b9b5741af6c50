//! WDF handles.
//!
//! A handle is a slot and a generation. A destroyed object stays in its slot for a while, so that
//! a stale handle can be reported with the object's history.

use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

use super::framework;
use super::object::Object;
use super::request::Request;
use crate::Rule;
use crate::abi::{Arg, Ret, Returned};
use crate::cells::List;
use crate::verifier::{WdfBugCheck, violation};

const QUARANTINE: usize = 512;

/// Makes a handle a non-canonical address, which faults if a driver follows it.
const MARK: u64 = 0x5DF0 << 48;
const SLOT_BITS: u32 = 24;
const FIELD_MASK: u64 = (1 << SLOT_BITS) - 1;

/// The framework's type code for any object.
const ANY_TYPE: u64 = 0x1000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Handle(pub u64);

impl Handle {
    fn slot(self) -> usize {
        (self.0 & FIELD_MASK) as usize
    }

    fn next_generation(self) -> Self {
        let generation = ((self.0 >> SLOT_BITS) + 1) & FIELD_MASK;
        Self(MARK | generation << SLOT_BITS | self.slot() as u64)
    }
}

impl Ret for Handle {
    fn returned(self) -> Returned {
        self.0.returned()
    }
}

/// A kind of object that functions take by its own handle type.
pub trait Typed: Object {
    /// The handle type's name, and the framework's code for it in a bug check.
    const TYPE: (&'static str, u64);
    const IS_REQUEST: bool = false;
}

#[derive(Default)]
pub struct HandleTable {
    slots: RefCell<Vec<Rc<dyn Object>>>,
    retired: List<Handle>,
}

impl HandleTable {
    pub fn insert<T: Object>(&self, build: impl FnOnce(Handle) -> T) -> Rc<T> {
        let reusable = (self.retired.len() > QUARANTINE)
            .then(|| self.retired.pop())
            .flatten();
        let fresh = Handle(MARK | self.slots.borrow().len() as u64);
        let handle = reusable.map_or(fresh, Handle::next_generation);
        let object = Rc::new(build(handle));
        let mut slots = self.slots.borrow_mut();
        match slots.get_mut(handle.slot()) {
            Some(slot) => *slot = object.clone(),
            None => slots.push(object.clone()),
        }
        object
    }

    pub fn retire(&self, handle: Handle) {
        self.retired.push(handle);
    }

    /// The object, even if it has lately been destroyed.
    pub fn find(&self, handle: Handle) -> Option<Rc<dyn Object>> {
        self.slots
            .borrow()
            .get(handle.slot())
            .filter(|object| object.header().handle == handle)
            .cloned()
    }

    pub fn live(&self) -> Vec<Rc<dyn Object>> {
        self.slots
            .borrow()
            .iter()
            .filter(|object| !object.header().is_destroyed())
            .cloned()
            .collect()
    }
}

pub fn downcast<T: Object>(object: Rc<dyn Object>) -> Option<Rc<T>> {
    (object as Rc<dyn Any>).downcast().ok()
}

/// The real framework follows any handle that is not null, so a bad one is a fault.
fn resolve(raw: u64, type_code: u64) -> Rc<dyn Object> {
    if raw == 0 {
        violation(Rule::InvalidHandle, "the handle is null").wdf_bug_check(
            WdfBugCheck::InvalidHandle,
            0,
            type_code,
        );
    }
    let Some(object) = framework().handles.find(Handle(raw)) else {
        violation(
            Rule::InvalidHandle,
            format!("{raw:#x} is no handle, or its object is long gone"),
        )
        .fault(raw);
    };
    if object.header().is_destroyed() {
        let name = object.header().type_name;
        match downcast::<Request>(object) {
            Some(request) => request.stale_use().fault(raw),
            None => {
                violation(Rule::InvalidHandle, format!("the {name} has been deleted")).fault(raw)
            }
        }
    }
    object
}

impl Arg for Rc<dyn Object> {
    fn decode(raw: u64) -> Self {
        resolve(raw, ANY_TYPE)
    }
}

impl<T: Typed> Arg for Rc<T> {
    const IS_REQUEST: bool = T::IS_REQUEST;

    fn decode(raw: u64) -> Self {
        let (expected, type_code) = T::TYPE;
        let object = resolve(raw, type_code);
        let given = object.header().type_name;
        downcast(object).unwrap_or_else(|| {
            violation(
                Rule::InvalidHandle,
                format!("a {given} was passed for a {expected}"),
            )
            .wdf_bug_check(WdfBugCheck::InvalidHandle, raw, type_code)
        })
    }
}

impl<T: Object + ?Sized> Ret for Rc<T> {
    fn returned(self) -> Returned {
        self.header().handle.returned()
    }
}
