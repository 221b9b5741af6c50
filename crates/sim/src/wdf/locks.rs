//! WDFSPINLOCK and WDFWAITLOCK.

use std::cell::Cell;
use std::rc::Rc;

use super::attributes::Allowed;
use super::handle::Typed;
use super::layout::AttributesPtr;
use super::object::{HandleOut, Header, NewObject, Object};
use crate::abi::Table;
use crate::kernel::cpu::{DISPATCH, Irql, PASSIVE};
use crate::kernel::exports::count_lock;
use crate::kernel::layout::Field;
use crate::kernel::sync;
use crate::kernel::thread::{self, Reason};
use crate::machine::machine;
use crate::verifier::{WdfBugCheck, kmdf_verifier_on, require_irql, violation};
use crate::{Rule, Status, umdf};

struct SpinLock {
    header: Header,
    word: Cell<u64>,
    earlier_irql: Cell<Irql>,
}

impl Object for SpinLock {
    fn header(&self) -> &Header {
        &self.header
    }

    fn destroy(&self) {
        if self.word.get() != 0 {
            violation(Rule::LockMisuse, "a spin lock is deleted while it is held")
                .by(self.header.module)
                .report();
        }
    }
}

impl Typed for SpinLock {
    const TYPE: (&'static str, u64) = ("WDFSPINLOCK", 0x1024);
}

struct WaitLock {
    header: Header,
    holder: Cell<Option<u32>>,
}

impl Object for WaitLock {
    fn header(&self) -> &Header {
        &self.header
    }
}

impl Typed for WaitLock {
    const TYPE: (&'static str, u64) = ("WDFWAITLOCK", 0x1023);
}

pub fn register(table: &mut Table) {
    table.fallible(
        "WdfSpinLockCreate",
        DISPATCH,
        |attributes: Option<AttributesPtr>, out: HandleOut| {
            let new = NewObject::for_caller(attributes, Allowed::PLAIN)?;
            out.receive(new.create(|header| SpinLock {
                header,
                word: Cell::new(0),
                earlier_irql: Cell::new(PASSIVE),
            }))
        },
    );
    table.add("WdfSpinLockAcquire", DISPATCH, |lock: Rc<SpinLock>| {
        if lock.header.module.image.0.is_umdf {
            count_lock();
            return umdf::enter_lock(&lock.word);
        }
        let word = sync::SpinLock::of(&lock.word);
        if word.is_held_here() && kmdf_verifier_on() {
            violation(Rule::LockMisuse, "the thread already holds this spin lock").wdf_bug_check(
                WdfBugCheck::RecursiveLock,
                lock.header.handle.0,
                0,
            );
        }
        count_lock();
        lock.earlier_irql.set(word.acquire());
    });
    table.add("WdfSpinLockRelease", DISPATCH, |lock: Rc<SpinLock>| {
        if lock.header.module.image.0.is_umdf {
            return umdf::leave_lock(&lock.word);
        }
        sync::SpinLock::of(&lock.word).release(lock.earlier_irql.get())
    });

    table.fallible(
        "WdfWaitLockCreate",
        DISPATCH,
        |attributes: Option<AttributesPtr>, out: HandleOut| {
            out.receive(
                NewObject::for_caller(attributes, Allowed::PLAIN)?.create(|header| WaitLock {
                    header,
                    holder: Cell::new(None),
                }),
            )
        },
    );
    table.add("WdfWaitLockAcquire", DISPATCH, acquire_wait_lock);
    table.add("WdfWaitLockRelease", DISPATCH, |lock: Rc<WaitLock>| {
        if lock.holder.take() != Some(thread::current().id) {
            violation(Rule::LockMisuse, "the thread does not hold this wait lock").report();
        }
    });
}

fn acquire_wait_lock(lock: Rc<WaitLock>, timeout: Option<Field<i64>>) -> Status {
    let timeout = timeout.map(Field::get);
    if timeout != Some(0) {
        require_irql(PASSIVE, "waiting");
    }
    let timeout = timeout.map(|timeout| machine().clock.wait_limit(timeout));
    if !thread::wait_until(Reason::Lock("a wait lock"), timeout, || {
        lock.holder.get().is_none()
    }) {
        return Status::TIMEOUT;
    }
    count_lock();
    lock.holder.set(Some(thread::current().id));
    Status::SUCCESS
}
