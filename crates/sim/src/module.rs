//! A loaded driver image: its counters, injected faults and hooks.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::abi;
use crate::boundary::Callback;
use crate::cells::{Counter, List, Slot};
use crate::kernel::layout::DriverObject;
use crate::kernel::pool::{self, Use};
use crate::machine::machine;
use crate::mapping::{AddressRange, Mapping};
use crate::status::NtResult;
use crate::wdf::driver::WdfDriver;
use crate::wdf::layout::DriverGlobals;
use crate::{Allocations, Cost, DriverStats, Image, Status};

/// What to fail for a driver. Counts start at 0, from the call to [`inject`](crate::Driver::inject).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Faults {
    /// Nothing.
    #[default]
    None,
    /// That allocation, the driver's own or the framework's for it.
    Allocation(u64),
    /// That fallible call: a create, open, query, format, send, forward or buffer retrieval.
    Call(u64),
    /// The request object for that arriving IRP.
    IncomingRequest(u64),
    /// Every allocation, the request objects for arriving IRPs included.
    AllAllocations,
    /// The request object for every arriving IRP.
    AllIncomingRequests,
    /// That call of one fallible function.
    Named(&'static str, u64),
}

/// When a hook runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    /// Before the function or callback does anything.
    Before,
    /// When it has finished, before its caller goes on.
    After,
}

/// The call that a hook interrupts.
#[derive(Clone, Debug)]
pub struct Call {
    /// The function or callback.
    pub function: &'static str,
    /// Its arguments, without a WDF function's hidden first one. Unused ones hold anything.
    pub arguments: [u64; 8],
    /// What it returned, for [`When::After`].
    pub result: u64,
    /// The caller's IRQL.
    pub irql: u8,
}

pub struct HookEntry {
    pub function: &'static str,
    pub when: When,
    pub action: Box<dyn Fn(&Call)>,
}

#[derive(Clone, Copy)]
pub enum Resource {
    Pool,
    Irp,
    Mdl,
}

#[derive(Default)]
pub struct Counters {
    made: [Counter; 3],
    live: [Counter; 3],
    allocation_attempts: Counter,
    fallible_calls: Counter,
    faults_injected: Counter,
    incoming_requests: Counter,
    pub page_locks: Counter,
    pub max_nesting: Counter,
    pub max_own_stack: Counter,
    pub max_kernel_stack: Counter,
    pub in_flight: Counter,
    pub created_in_flight: Counter,
}

pub struct Module {
    pub name: &'static str,
    pub image: Image,
    mapping: Option<Mapping>,
    pub object: DriverObject,
    pub globals: DriverGlobals,
    pub framework_driver: Slot<Rc<WdfDriver>>,
    /// Work items and deferred deletions, which keep the image loaded.
    pub pending_work: Counter,
    pub in_driver_entry: Cell<bool>,
    pub unloaded: Cell<bool>,
    pub single_step: Cell<bool>,
    pub hooks: List<Rc<HookEntry>>,
    pub faults: Cell<Faults>,
    pub counters: Counters,
    pub calls: Vec<Counter>,
    pub callbacks: [Counter; Callback::ALL.len()],
    costs: RefCell<[Cost; Callback::ALL.len()]>,
}

fn pin(module: &Rc<Module>) -> &'static Module {
    // SAFETY: the machine keeps its modules until it is dropped, with all that refers to them.
    unsafe { &*Rc::as_ptr(module) }
}

pub fn by_index(index: usize) -> &'static Module {
    pin(&machine()
        .modules
        .get(index)
        .expect("the driver belongs to another run"))
}

pub fn containing(address: u64) -> Option<&'static Module> {
    machine()
        .modules
        .find(|module| module.code().contains(address))
        .as_ref()
        .map(pin)
}

impl Module {
    /// Maps an image into the machine, and returns its index.
    pub fn map(image: &Image) -> usize {
        let modules = &machine().modules;
        modules.push(Rc::new(Self {
            name: image.0.name,
            image: image.clone(),
            mapping: Some(Mapping::acquire(image)),
            object: DriverObject(pool::system(DriverObject::SIZE, Use::System)),
            globals: DriverGlobals(pool::system(DriverGlobals::SIZE, Use::System)),
            framework_driver: Slot::default(),
            pending_work: Counter::default(),
            in_driver_entry: Cell::new(false),
            unloaded: Cell::new(false),
            single_step: Cell::default(),
            hooks: List::default(),
            faults: Cell::default(),
            counters: Counters::default(),
            calls: (0..abi::table().len())
                .map(|_| Counter::default())
                .collect(),
            callbacks: std::array::from_fn(|_| Counter::default()),
            costs: RefCell::new([Cost::default(); Callback::ALL.len()]),
        }));
        modules.len() - 1
    }

    pub fn mapping(&self) -> &Mapping {
        self.mapping
            .as_ref()
            .expect("only `drop` takes the mapping")
    }

    pub fn code(&self) -> AddressRange {
        self.mapping().code()
    }

    pub fn is(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }

    pub fn charge(&self, callback: Callback, add: impl FnOnce(&mut Cost)) {
        add(&mut self.costs.borrow_mut()[callback as usize]);
    }

    /// Accounts for one allocation, unless it is to fail.
    pub fn allocate(&self, resource: Resource) -> NtResult {
        self.counters.allocation_attempts.add(1);
        match self.faults.get() {
            Faults::AllAllocations => self.fail(),
            Faults::Allocation(left) => self.count_down(left, Faults::Allocation),
            _ => Ok(()),
        }?;
        self.counters.made[resource as usize].add(1);
        self.counters.live[resource as usize].add(1);
        Ok(())
    }

    pub fn free(&self, resource: Resource, count: u64) {
        self.counters.live[resource as usize].sub(count);
    }

    pub fn allocate_incoming_request(&self) -> NtResult {
        match self.faults.get() {
            Faults::AllAllocations | Faults::AllIncomingRequests => self.fail(),
            Faults::IncomingRequest(left) => self.count_down(left, Faults::IncomingRequest),
            _ => Ok(()),
        }?;
        self.counters.incoming_requests.add(1);
        Ok(())
    }

    pub fn fallible_call(&self, function: &'static str) -> NtResult {
        self.counters.fallible_calls.add(1);
        match self.faults.get() {
            Faults::Call(left) => self.count_down(left, Faults::Call),
            Faults::Named(name, left) if name == function => {
                self.count_down(left, |left| Faults::Named(name, left))
            }
            _ => Ok(()),
        }
    }

    fn count_down(&self, left: u64, plan: impl FnOnce(u64) -> Faults) -> NtResult {
        self.faults
            .set(left.checked_sub(1).map_or(Faults::None, plan));
        if left == 0 { self.fail() } else { Ok(()) }
    }

    fn fail(&self) -> NtResult {
        self.counters.faults_injected.add(1);
        Err(Status::INSUFFICIENT_RESOURCES)
    }

    pub fn stats(&self) -> DriverStats {
        let counters = &self.counters;
        let by_kind = |[pool, irps, mdls]: &[Counter; 3]| Allocations {
            pool: pool.get(),
            irps: irps.get(),
            mdls: mdls.get(),
        };
        let used = |(name, count): (&'static str, &Counter)| {
            (!count.is_zero()).then(|| (name, count.get()))
        };
        let callback_names = || Callback::ALL.iter().map(|callback| callback.name());
        let costs = *self.costs.borrow();
        DriverStats {
            name: self.name.to_owned(),
            calls: abi::table()
                .names()
                .zip(&self.calls)
                .filter_map(used)
                .collect(),
            callbacks: callback_names()
                .zip(&self.callbacks)
                .filter_map(used)
                .collect(),
            allocations: by_kind(&counters.made),
            live: by_kind(&counters.live),
            incoming_requests: counters.incoming_requests.get(),
            allocation_attempts: counters.allocation_attempts.get(),
            fallible_calls: counters.fallible_calls.get(),
            faults_injected: counters.faults_injected.get(),
            page_locks: counters.page_locks.get(),
            lock_acquisitions: costs.iter().map(|cost| cost.lock_acquisitions).sum(),
            max_nesting: counters.max_nesting.get() as u32,
            max_own_stack: counters.max_own_stack.get() as usize,
            max_kernel_stack: counters.max_kernel_stack.get() as usize,
            bytes_copied: costs.iter().map(|cost| cost.bytes_copied).sum(),
            in_flight: counters.in_flight.get() as usize,
            created_in_flight: counters.created_in_flight.get() as usize,
            instructions: costs.iter().map(|cost| cost.instructions).sum(),
            by_callback: callback_names()
                .zip(costs)
                .filter(|(_, cost)| cost.entries > 0)
                .collect(),
        }
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        if let Some(mapping) = self.mapping.take() {
            mapping.recycle();
        }
    }
}
