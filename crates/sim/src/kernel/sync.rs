//! Spin locks and events.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::cpu::{self, DISPATCH, Irql};
use super::layout::{Field, KernelEvent};
use super::thread::{self, Reason};
use crate::cells::List;
use crate::machine::machine;
use crate::verifier::violation;
use crate::{Fatal, Rule};

/// A spin lock's word, which holds its holder's thread id.
#[derive(Clone, Copy)]
pub struct SpinLock(pub Field<u64>);

impl SpinLock {
    /// A lock that lives in the model and not in a driver's memory.
    pub fn of(word: &Cell<u64>) -> Self {
        Self(Field::at(word.as_ptr() as u64))
    }

    pub fn is_held_here(self) -> bool {
        self.0.get() == u64::from(thread::current().id)
    }

    /// Returns the IRQL to release it with.
    pub fn acquire(self) -> Irql {
        if self.is_held_here() {
            violation(Rule::LockMisuse, "the thread already holds this spin lock")
                .fatal(Fatal::Hang);
        }
        let thread = thread::current();
        let irql = cpu::set_irql(cpu::irql().max(DISPATCH));
        thread::wait_until(Reason::Lock("a spin lock"), None, || self.0.get() == 0);
        self.0.set(thread.id.into());
        thread.locks_held.add(1);
        irql
    }

    pub fn release(self, irql: Irql) {
        if !self.is_held_here() {
            return violation(Rule::LockMisuse, "the thread does not hold this spin lock").report();
        }
        self.0.set(0);
        thread::current().locks_held.sub(1);
        lower_irql(irql);
    }
}

pub fn lower_irql(irql: Irql) {
    if irql > cpu::irql() {
        violation(
            Rule::KmdfIrql2,
            format!("IRQL {} cannot be lowered to {irql}", cpu::irql()),
        )
        .report();
    }
    if irql < DISPATCH && !thread::current().locks_held.is_zero() {
        violation(
            Rule::LockMisuse,
            "the IRQL drops below DISPATCH_LEVEL while a spin lock is held",
        )
        .report();
    }
    cpu::set_irql(irql);
}

/// The threads that wait on events, in order of arrival, each with its flag of having been woken.
#[derive(Default)]
pub struct EventWaiters(List<Rc<(KernelEvent, Cell<bool>)>>);

impl EventWaiters {
    /// Returns whether it was woken in time.
    pub fn wait(&self, on: KernelEvent, what: &'static str, timeout: Option<Duration>) -> bool {
        let waiter = Rc::new((on, Cell::new(false)));
        self.0.push(waiter.clone());
        let woken = thread::wait_until(Reason::For(what), timeout, || waiter.1.get());
        self.0.remove(&waiter);
        woken
    }

    pub fn wake_all(&self, on: KernelEvent) {
        while let Some(waiter) = self.0.remove_first(|waiter| waiter.0 == on) {
            waiter.1.set(true);
        }
    }
}

impl KernelEvent {
    /// Returns whether it was set before.
    pub fn set(self) -> bool {
        let waiters = &machine().event_waiters.0;
        while let Some(waiter) = waiters.remove_first(|waiter| waiter.0 == self) {
            waiter.1.set(true);
            if self.auto_reset().get() != 0 {
                return false;
            }
        }
        self.signalled().replace(1) != 0
    }

    pub fn clear(self) -> bool {
        self.signalled().replace(0) != 0
    }

    /// Returns whether it was set in time.
    pub fn wait(self, what: &'static str, timeout: Option<Duration>) -> bool {
        if self.signalled().get() != 0 {
            self.signalled().set((self.auto_reset().get() == 0).into());
            return true;
        }
        machine().event_waiters.wait(self, what, timeout)
    }
}

/// An auto-reset event that lives in the model.
pub struct AutoResetEvent(Cell<[u32; 2]>);

impl Default for AutoResetEvent {
    fn default() -> Self {
        Self(Cell::new([1, 0]))
    }
}

impl AutoResetEvent {
    pub fn get(&self) -> KernelEvent {
        KernelEvent(self.0.as_ptr() as u64)
    }
}
