//! What all framework objects share: references, parents, contexts and deletion.
//!
//! Deleting an object first *disposes* of its tree, children before parents, which runs cleanup
//! callbacks. Then each object loses its first reference, and is *destroyed* with its last.

use std::any::Any;
use std::cell::Cell;
use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::device::Device;
use super::handle::{Handle, Typed, downcast};
use super::layout::{AttributesPtr, ContextType};
use super::{driver, framework};
use crate::Status;
use crate::abi::Arg;
use crate::boundary::{Callback, Routine};
use crate::cells::{Counter, List, Slot};
use crate::kernel::cpu::{self, PASSIVE};
use crate::kernel::layout::Field;
use crate::kernel::pool::{self, Options, Use};
use crate::kernel::thread;
use crate::module::{Module, Resource};
use crate::status::NtResult;

pub trait Object: Any {
    fn header(&self) -> &Header;

    /// Runs the object down, once its children have been. Must call the cleanup callbacks.
    fn dispose(self: Rc<Self>) {
        self.header().call_cleanup();
    }

    /// `WdfObjectDelete`, once it has been checked.
    fn delete_for_driver(&self) {
        self.header().delete();
    }

    /// A reference has gone, and only the first is left.
    fn only_first_reference_left(self: Rc<Self>) {}

    /// Frees what the object owns.
    fn destroy(&self) {}

    /// Drops its links to other objects.
    fn sever(&self) {}
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Life {
    Alive,
    Disposing,
    Disposed,
    Destroyed,
}

struct Context {
    kind: ContextType,
    address: u64,
    cleanup: Cell<Routine>,
    destroy: Routine,
}

pub struct Header {
    pub handle: Handle,
    pub module: &'static Module,
    pub type_name: &'static str,
    /// Its callbacks run at `PASSIVE_LEVEL`.
    pub is_passive: bool,
    pub disposes_at_passive: Cell<bool>,
    /// Only the framework may delete it.
    pub is_framework_owned: Cell<bool>,
    pub parent: Slot<Rc<dyn Object>>,
    children: List<Rc<dyn Object>>,
    contexts: List<Rc<Context>>,
    life: Cell<Life>,
    pub delete_called: Cell<bool>,
    references: Counter,
    pub driver_references: Counter,
    /// Pool blocks that the real framework would hold for it.
    blocks: Counter,
}

/// Whose account a new object goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Account {
    Driver,
    IncomingRequest,
    /// It is part of another object.
    Nobody,
}

/// An object about to be created.
pub struct NewObject {
    pub module: &'static Module,
    pub attributes: Attributes,
    pub parent: Option<Rc<dyn Object>>,
    pub account: Account,
}

impl NewObject {
    /// For a driver's call. Unless the attributes say otherwise, the parent is the WDFDRIVER.
    pub fn for_caller(attributes: Option<AttributesPtr>, allowed: Allowed) -> NtResult<Self> {
        Ok(Self::under(
            driver::of_caller(),
            Attributes::read(attributes, allowed)?,
        ))
    }

    pub fn under(default_parent: Rc<dyn Object>, attributes: Attributes) -> Self {
        let module = default_parent.header().module;
        let parent = attributes
            .parent
            .map_or(default_parent, |parent| Arg::decode(parent.0));
        Self {
            module,
            attributes,
            parent: Some(parent),
            account: Account::Driver,
        }
    }

    pub fn part_of(parent: Rc<dyn Object>) -> Self {
        Self {
            account: Account::Nobody,
            ..Self::under(parent, Attributes::default())
        }
    }

    pub fn create<T: Typed>(self, build: impl FnOnce(Header) -> T) -> NtResult<Rc<T>> {
        let Self {
            module,
            attributes,
            parent,
            account,
        } = self;
        Status::DELETE_PENDING.unless(
            parent
                .as_ref()
                .is_none_or(|parent| parent.header().is_alive()),
        )?;
        match account {
            Account::Driver => module.allocate(Resource::Pool)?,
            Account::IncomingRequest => module.allocate_incoming_request()?,
            Account::Nobody => {}
        }
        let inherited = parent
            .as_ref()
            .is_some_and(|parent| parent.header().is_passive);
        let object = framework().handles.insert(|handle| {
            build(Header {
                handle,
                module,
                type_name: T::TYPE.0,
                is_passive: attributes.passive.unwrap_or(inherited),
                disposes_at_passive: Cell::new(attributes.passive == Some(true)),
                is_framework_owned: Cell::new(account != Account::Driver),
                parent: Slot::default(),
                children: List::default(),
                contexts: List::default(),
                life: Cell::new(Life::Alive),
                delete_called: Cell::new(false),
                references: Counter::default(),
                driver_references: Counter::default(),
                blocks: Counter::default(),
            })
        });
        let header = object.header();
        header.references.set(1);
        header.blocks.set(u64::from(account == Account::Driver));
        if let Some(parent) = parent {
            parent.header().children.push(object.clone());
            header.parent.set(parent);
        }
        let usage = if account == Account::IncomingRequest {
            Use::RequestContext
        } else {
            Use::Context
        };
        header.or_discard(header.add_context(&attributes, usage))?;
        Ok(object)
    }
}

impl Header {
    pub fn object(&self) -> Rc<dyn Object> {
        framework()
            .handles
            .find(self.handle)
            .expect("a live object is in the handle table")
    }

    pub fn is_alive(&self) -> bool {
        self.life.get() == Life::Alive
    }

    pub fn is_destroyed(&self) -> bool {
        self.life.get() == Life::Destroyed
    }

    pub fn references(&self) -> u64 {
        self.references.get()
    }

    /// The nearest object of type `T`, going up from this one.
    pub fn ancestor<T: Object>(&self) -> Option<Rc<T>> {
        downcast(self.object()).or_else(|| self.parent.get()?.header().ancestor())
    }

    /// Accounts for one more pool block, held until the object is destroyed.
    pub fn allocate_block(&self) -> NtResult {
        self.module.allocate(Resource::Pool)?;
        self.blocks.add(1);
        Ok(())
    }

    /// Takes over pool blocks that are on the driver's account already.
    pub fn adopt_blocks(&self, count: u64) {
        self.blocks.add(count);
    }

    /// Undoes the creation if a later step of it failed. The driver hears nothing of the object.
    pub fn or_discard<T>(&self, step: NtResult<T>) -> NtResult<T> {
        step.inspect_err(|_| self.discard())
    }

    pub fn discard(&self) {
        self.drop_contexts();
        self.delete();
    }

    /// Frees the contexts, and forgets the callbacks that came with them.
    pub fn drop_contexts(&self) {
        self.contexts
            .take_all()
            .iter()
            .for_each(|context| pool::free(context.address));
    }

    pub fn add_context(&self, attributes: &Attributes, usage: Use) -> NtResult<u64> {
        let address = match attributes.context_type {
            ContextType(0) if !attributes.cleanup.is_set() && !attributes.destroy.is_set() => {
                return Ok(0);
            }
            ContextType(0) => 0,
            _ => pool::uncounted(
                attributes.context_size,
                usage,
                Options {
                    zeroed: true,
                    paged: false,
                },
            )?,
        };
        let (kind, cleanup, destroy) = (
            attributes.context_type,
            Cell::new(attributes.cleanup),
            attributes.destroy,
        );
        self.contexts.push(Rc::new(Context {
            kind,
            address,
            cleanup,
            destroy,
        }));
        Ok(address)
    }

    pub fn has_context_at(&self, address: u64) -> bool {
        self.contexts.any(|context| context.address == address)
    }

    pub fn context(&self, kind: ContextType) -> Option<u64> {
        self.contexts
            .find(|context| context.kind == kind)
            .map(|context| context.address)
    }

    pub fn reference(&self) {
        self.references.add(1);
    }

    pub fn release(&self) {
        if self.references.is_zero() {
            return;
        }
        match self.references.sub(1) {
            0 => self.destroy(),
            1 => self.object().only_first_reference_left(),
            _ => {}
        }
    }

    fn destroy(&self) {
        let object = self.object();
        self.call_cleanup();
        for context in self.contexts.to_vec() {
            self.module.invoke(
                Callback::EvtDestroyCallback,
                context.destroy,
                &[self.handle.0],
            );
        }
        self.life.set(Life::Destroyed);
        object.destroy();
        self.drop_contexts();
        self.module.free(Resource::Pool, self.blocks.set(0));
        self.sever();
        object.sever();
        framework().handles.retire(self.handle);
    }

    pub fn sever(&self) {
        self.parent.clear();
        self.children.clear();
    }

    pub fn call_cleanup(&self) {
        for context in self.contexts.to_vec() {
            self.module.invoke(
                Callback::EvtCleanupCallback,
                context.cleanup.take(),
                &[self.handle.0],
            );
        }
    }

    fn needs_passive(&self) -> bool {
        self.disposes_at_passive.get() || self.children.any(|child| child.header().needs_passive())
    }

    /// Runs the cleanup of the whole tree, and leaves every object in it allocated.
    pub fn dispose(&self) {
        if !self.is_alive() {
            return;
        }
        self.life.set(Life::Disposing);
        self.run_down();
    }

    fn run_down(&self) {
        let object = self.object();
        self.children
            .to_vec()
            .iter()
            .for_each(|child| child.header().dispose());
        object.dispose();
        self.life.set(Life::Disposed);
    }

    pub fn delete_children(&self) {
        while let Some(child) = self.children.pop() {
            child.header().drop_first_reference();
        }
    }

    fn drop_first_reference(&self) {
        self.parent.clear();
        self.delete_children();
        self.release();
    }

    pub fn delete(&self) {
        if self.delete_called.replace(true) {
            return;
        }
        match self.parent.get() {
            Some(parent) if parent.header().is_alive() => {
                _ = parent.header().children.remove(&*self.object())
            }
            // The parent's deletion is under way, and takes this object with it.
            Some(_) => return,
            None if self.life.get() == Life::Disposed && !self.is_framework_owned.get() => return,
            None => {}
        }
        if self.is_alive() && cpu::irql() > PASSIVE && self.needs_passive() {
            self.life.set(Life::Disposing);
            let (object, device) = (self.object(), self.ancestor::<Device>());
            device
                .as_ref()
                .map(|device| device.deferred_deletions.add(1));
            return queue_work(self.module, move || {
                object.header().run_down();
                object.header().drop_first_reference();
                device.map(|device| device.deferred_deletions.sub(1));
            });
        }
        self.dispose();
        self.drop_first_reference();
    }

    /// What keeps the object from being destroyed, if the driver does.
    pub fn leak(&self) -> Option<String> {
        let held = self.driver_references.get();
        (held > 0).then(|| {
            format!(
                "a {} with {held} outstanding WdfObjectReference",
                self.type_name
            )
        })
    }
}

/// Runs `work` on a system worker thread, and keeps the driver loaded meanwhile.
pub fn queue_work(module: &'static Module, work: impl FnOnce() + 'static) {
    module.pending_work.add(1);
    thread::spawn(move || {
        work();
        module.pending_work.sub(1);
    });
}

/// An object with no behaviour of its own.
pub struct General(pub Header);

impl Object for General {
    fn header(&self) -> &Header {
        &self.0
    }
}

impl Typed for General {
    const TYPE: (&'static str, u64) = ("WDFOBJECT", 0x1000);
}

/// Where a create call puts the new handle.
pub type HandleOut = Field<Handle>;

impl HandleOut {
    /// Stores the handle, or null on failure.
    pub fn receive<T: Object>(self, created: NtResult<Rc<T>>) -> NtResult {
        self.set(
            created
                .as_ref()
                .map_or(Handle(0), |object| object.header().handle),
        );
        created.map(drop)
    }
}
