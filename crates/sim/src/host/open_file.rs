//! A `FILE_OBJECT`'s life: create, cleanup at the handle's end, and close at the last reference's.

use std::cell::Cell;
use std::rc::Rc;

use super::client::{Transfer, submit};
use crate::abi::Table;
use crate::cells::{Counter, List};
use crate::kernel::cpu::{self, DISPATCH, PASSIVE};
use crate::kernel::layout::{DO_EXCLUSIVE, DeviceObject, FilePtr};
use crate::kernel::node::{Node, NodeState};
use crate::kernel::pool::{self, Use};
use crate::kernel::thread;
use crate::machine::machine;
use crate::status::NtResult;
use crate::verifier::violation;
use crate::{Major, Request, Rule, Status};

pub struct OpenFile {
    pub node: Rc<Node>,
    pub object: FilePtr,
    pub has_handle: Cell<bool>,
    pub is_closed: Cell<bool>,
    pub(super) pending: List<Rc<Transfer>>,
    /// One for the handle, one for each pending I/O, and those that drivers have taken.
    references: Counter,
    driver_references: Counter,
}

impl OpenFile {
    pub fn open(node: &Rc<Node>) -> NtResult<Rc<Self>> {
        Status::DELETE_PENDING.unless(node.state.get() != NodeState::RemovePending)?;
        Status::NO_SUCH_DEVICE.unless(matches!(
            node.state.get(),
            NodeState::Started | NodeState::Stopped
        ))?;
        Status::ACCESS_DENIED
            .unless(node.bottom.flags().get() & DO_EXCLUSIVE == 0 || node.files.is_zero())?;
        let file = Rc::new(Self {
            node: node.clone(),
            object: FilePtr(pool::system(FilePtr::SIZE, Use::System)),
            has_handle: Cell::new(true),
            is_closed: Cell::new(false),
            pending: List::default(),
            references: Counter::default(),
            driver_references: Counter::default(),
        });
        file.references.set(1);
        file.object.kind().set(5);
        file.object.device().set(node.bottom);
        machine().handles.live_files.push(file.clone());
        node.files.add(1);
        node.handles.add(1);
        file.call(Major::Create).ok().inspect_err(|_| {
            node.handles.sub(1);
            file.free();
        })?;
        Ok(file)
    }

    fn call(self: &Rc<Self>, major: Major) -> Status {
        submit(&self.node, Some(self), Request::other(major.code()))
            .wait()
            .status
    }

    pub fn close(self: &Rc<Self>) {
        if self.has_handle.take() {
            self.call(Major::Cleanup);
            self.node.handles.sub(1);
            self.release(false);
        }
    }

    pub(super) fn io_started(&self, transfer: &Rc<Transfer>) {
        self.references.add(1);
        self.pending.push(transfer.clone());
    }

    pub(super) fn io_done(self: &Rc<Self>, transfer: &Transfer) {
        self.pending.remove(transfer);
        self.release(true);
    }

    fn release(self: &Rc<Self>, defer_close: bool) {
        if self.references.sub(1) > 0 {
            return;
        }
        let file = self.clone();
        let close = move || {
            file.call(Major::Close);
            file.free();
        };
        if defer_close || cpu::irql() > PASSIVE {
            thread::spawn(close);
        } else {
            close();
        }
    }

    fn free(&self) {
        machine().handles.live_files.remove(self);
        pool::free(self.object.0);
        self.is_closed.set(true);
        self.node.files.sub(1);
    }
}

/// The object manager's calls. Device objects last as long as the machine, so only files count.
pub fn register(table: &mut Table) {
    table.add("ObfReferenceObject", DISPATCH, reference);
    table.add("ObReferenceObjectSafe", DISPATCH, |object: u64| {
        let is_closing = (machine().handles.live_files)
            .any(|file| file.object.0 == object && file.references.is_zero());
        if !is_closing {
            reference(object);
        }
        !is_closing
    });
    for (name, defer_close) in [
        ("ObfDereferenceObject", false),
        ("ObDereferenceObjectDeferDelete", true),
    ] {
        table.add(name, DISPATCH, move |object: u64| match file_at(object) {
            Some(file) if file.driver_references.is_zero() => {
                violation(
                    Rule::InvalidParameter,
                    "no driver holds a reference to this file object",
                )
                .report();
            }
            Some(file) => {
                file.driver_references.sub(1);
                file.release(defer_close);
            }
            None => {}
        });
    }
}

fn reference(object: u64) {
    if let Some(file) = file_at(object) {
        file.references.add(1);
        file.driver_references.add(1);
    }
}

fn file_at(object: u64) -> Option<Rc<OpenFile>> {
    if object == 0 {
        violation(Rule::InvalidParameter, "the object is null").fault(0);
    }
    let file = machine()
        .handles
        .live_files
        .find(|file| file.object.0 == object && !file.references.is_zero());
    if file.is_none() && !DeviceObject(object).exists() {
        violation(
            Rule::UseAfterFree,
            "this is no device object, and no file object that still has a reference",
        )
        .fault(object);
    }
    file
}
