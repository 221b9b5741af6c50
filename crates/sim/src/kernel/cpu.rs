//! CPUs, IRQL and DPCs.
//!
//! A thread at `DISPATCH_LEVEL` or above owns its CPU. Any other can be preempted and moved, so it
//! may run whenever some CPU has neither an owner nor DPCs queued.

use std::cell::Cell;
use std::time::Duration;

use super::clock::TimerId;
use super::thread::{self, Thread};
use crate::Rule;
use crate::cells::{Counter, List};
use crate::machine::machine;
use crate::verifier::violation;

pub type Irql = u8;
pub const PASSIVE: Irql = 0;
pub const APC: Irql = 1;
pub const DISPATCH: Irql = 2;
pub const HIGH: Irql = 15;

/// Driver code takes no simulated time, so a stay at `DISPATCH_LEVEL` is measured in calls. At
/// some 100 ns each this is 10 ms, a hundred times what a DPC should take.
const LONGEST_STAY: u64 = 100_000;

/// The same for DPCs that follow each other with no break: about a second.
const LONGEST_DPC_CHAIN: u64 = 10_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct DpcId(u64);

#[derive(Default)]
struct Cpu {
    owner: Cell<Option<u32>>,
    dpcs: List<(DpcId, Box<dyn FnOnce()>)>,
    /// A thread has been started to run the queued DPCs.
    draining: Cell<bool>,
    running_dpc: Cell<Option<DpcId>>,
    stay: Counter,
    chain: Counter,
}

pub struct Cpus {
    all: Vec<Cpu>,
    last_dpc: Counter,
}

impl Cpus {
    pub fn new(count: usize) -> Self {
        Self {
            all: (0..count).map(|_| Cpu::default()).collect(),
            last_dpc: Counter::default(),
        }
    }

    pub fn find_for(&self, thread: &Thread) -> Option<usize> {
        let own = thread.cpu.get();
        if thread.is_raised() {
            return self.all[own]
                .owner
                .get()
                .is_none_or(|owner| owner == thread.id)
                .then_some(own);
        }
        let is_free = |cpu: &Cpu| cpu.owner.get().is_none() && !cpu.draining.get();
        if is_free(&self.all[own]) {
            Some(own)
        } else {
            self.all.iter().position(is_free)
        }
    }

    /// Gives the thread a CPU, if it can have one.
    pub fn place(&self, thread: &Thread) -> bool {
        let Some(index) = self.find_for(thread) else {
            return false;
        };
        thread.cpu.set(index);
        self.all[index]
            .owner
            .set(thread.is_raised().then_some(thread.id));
        true
    }
}

fn this_cpu() -> &'static Cpu {
    &machine().cpus.all[thread::current().cpu.get()]
}

pub fn irql() -> Irql {
    thread::current().irql.get()
}

/// Returns the IRQL before.
pub fn set_irql(irql: Irql) -> Irql {
    let thread = thread::current();
    let old = thread.irql.replace(irql);
    if (old >= DISPATCH) != thread.is_raised() {
        let cpu = this_cpu();
        cpu.owner.set(thread.is_raised().then_some(thread.id));
        cpu.stay.set(0);
        cpu.chain.set(0);
        machine().pool.page_out(thread.is_raised());
    }
    old
}

/// Accounts for work worth `calls` calls.
pub fn spend(calls: u64) {
    if !thread::current().is_raised() {
        return;
    }
    let cpu = this_cpu();
    for (spent, limit, what) in [
        (&cpu.stay, LONGEST_STAY, "one stay"),
        (&cpu.chain, LONGEST_DPC_CHAIN, "an unbroken chain of DPCs"),
    ] {
        if spent.add(calls) > limit {
            spent.set(0);
            violation(
                Rule::DispatchTime,
                format!("over {limit} calls' worth of work in {what} at DISPATCH_LEVEL"),
            )
            .report();
        }
    }
}

/// Queues a DPC on the current CPU.
pub fn queue_dpc(routine: impl FnOnce() + 'static) -> DpcId {
    queue_on(thread::current().cpu.get(), Box::new(routine))
}

/// Queues a DPC as an interrupt would: on any CPU, but rather on one that is free to run it.
pub fn queue_dpc_from_interrupt(routine: impl FnOnce() + 'static) -> DpcId {
    let machine = machine();
    let all = &machine.cpus.all;
    let first = machine.scheduler.policy.any_of(all.len());
    let mut in_turn = (0..all.len()).map(|offset| (first + offset) % all.len());
    queue_on(
        in_turn
            .find(|&index| all[index].owner.get().is_none())
            .unwrap_or(first),
        Box::new(routine),
    )
}

pub fn dpc_after(delay: Duration, routine: impl FnOnce() + 'static) -> TimerId {
    machine()
        .clock
        .set_timer(delay, || _ = queue_dpc_from_interrupt(routine))
}

fn queue_on(index: usize, routine: Box<dyn FnOnce()>) -> DpcId {
    let cpus = &machine().cpus;
    let (cpu, id) = (&cpus.all[index], DpcId(cpus.last_dpc.add(1)));
    cpu.dpcs.push((id, routine));
    if !cpu.draining.replace(true) {
        let drainer = thread::spawn(move || {
            while let Some((id, routine)) = cpu.dpcs.pop() {
                cpu.running_dpc.set(Some(id));
                cpu.stay.set(0);
                routine();
                cpu.running_dpc.set(None);
            }
            cpu.draining.set(false);
            set_irql(PASSIVE);
        });
        drainer.irql.set(DISPATCH);
        drainer.cpu.set(index);
    }
    id
}

/// Returns whether the DPC was still queued.
pub fn remove_dpc(id: DpcId) -> bool {
    machine()
        .cpus
        .all
        .iter()
        .any(|cpu| cpu.dpcs.remove_first(|(queued, _)| *queued == id).is_some())
}

/// Waits for every DPC that is queued or running now.
pub fn flush_dpcs() {
    let cpus = &machine().cpus;
    let newest = cpus.last_dpc.get();
    let is_old = |id: DpcId| id.0 <= newest;
    let is_busy = |cpu: &Cpu| {
        cpu.running_dpc.get().is_some_and(is_old) || cpu.dpcs.any(|(id, _)| is_old(*id))
    };
    thread::wait_for("DPCs to finish", || !cpus.all.iter().any(is_busy));
}
