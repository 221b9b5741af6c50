//! The functions that drivers import from ntoskrnl and the HAL.

use super::cpu::{self, APC, DISPATCH, HIGH, Irql, PASSIVE};
use super::irp::cancel_lock;
use super::layout::{
    self, DeviceObject, Field, IrpPtr, KernelEvent, Mdl, UnicodeString, set_optional,
};
use super::pool::{self, Options, Use};
use super::sync::{self, SpinLock};
use super::{name_api, print, thread};
use crate::abi::{Args, Class, Ret, Table};
use crate::boundary::{caller, charge};
use crate::machine::{die, machine};
use crate::verifier::{self, require_irql, violation};
use crate::{Fatal, Rule, Status};

/// The stop code with which wdk-panic reports a panic: `RPNC`.
const RUST_PANIC: u32 = 0x5250_4E43;
const BAD_POOL_CALLER: u32 = 0xC2;

/// A thread object is opaque, so its address is one that faults when followed.
const FIRST_THREAD_OBJECT: u64 = 0xFFFF_8000_0000_0000;

const POOL_FLAG_UNINITIALIZED: u64 = 0x2;
const POOL_FLAG_PAGED: u64 = 0x100;

pub fn register(table: &mut Table) {
    intrinsics(table);
    memory(table);
    processor(table);
    waiting(table);
    irps(table);
    name_api::register(table);
    table.add("KeBugCheckEx", HIGH, bug_check);
    table.add("KeBugCheck", HIGH, |code: u32| bug_check(code, 0, 0, 0, 0));
    table.add("DbgBreakPoint", HIGH, || {
        verifier::breakpoint("the driver asked for it")
    });
    table.add("DbgPrint", HIGH, debug_print);
    table.add(
        "DbgPrintEx",
        HIGH,
        |_component: u32, _level: u32, template: u64, args: Args| debug_print(template, args),
    );
}

fn debug_print(template: u64, args: Args) {
    verifier::debug_print(print::format(template, args).trim_end().to_owned());
}

fn bug_check(code: u32, a: u64, b: u64, c: u64, d: u64) {
    if code == RUST_PANIC && a != 0 {
        let file =
            String::from_utf8_lossy(&layout::read_bytes(a, b.min(1024) as usize)).into_owned();
        die(Fatal::Panic {
            file,
            line: c as u32,
        });
    }
    die(Fatal::BugCheck {
        code,
        parameters: [a, b, c, d],
    });
}

/// Copies on the calling driver's account.
pub fn counted_copy(to: u64, from: u64, len: usize) -> u64 {
    charge(|cost| cost.bytes_copied += len as u64);
    layout::copy(to, from, len);
    to
}

pub fn count_lock() {
    charge(|cost| cost.lock_acquisitions += 1);
}

pub fn length_of<T: Copy + Default + PartialEq>(string: u64) -> usize {
    (string..)
        .step_by(size_of::<T>())
        .take_while(|&unit| Field::<T>::at(unit).get() != T::default())
        .count()
}

fn intrinsics(table: &mut Table) {
    table.insert("memcpy", HIGH, Class::Intrinsic, counted_copy);
    table.insert("memmove", HIGH, Class::Intrinsic, counted_copy);
    table.insert(
        "memset",
        HIGH,
        Class::Intrinsic,
        |address: u64, byte: u8, len: usize| {
            layout::fill(address, byte, len);
            address
        },
    );
    table.insert(
        "memcmp",
        HIGH,
        Class::Intrinsic,
        |left: u64, right: u64, len: usize| {
            layout::with_bytes(left, len, |left| {
                layout::with_bytes(right, len, |right| left.cmp(right))
            }) as i64
        },
    );
    table.insert("strlen", HIGH, Class::Intrinsic, length_of::<u8>);
    table.insert("wcslen", HIGH, Class::Intrinsic, length_of::<u16>);
    table.insert("KeGetCurrentIrql", HIGH, Class::Intrinsic, cpu::irql);
    table.insert("PsGetCurrentThread", HIGH, Class::Intrinsic, || {
        FIRST_THREAD_OBJECT + u64::from(thread::current().id) * 0x1000
    });
    table.add("RtlCopyUnicodeString", HIGH, copy_string);
    table.add(
        "RtlInitUnicodeString",
        DISPATCH,
        |string: UnicodeString, text: u64| {
            let bytes = if text == 0 {
                0
            } else {
                length_of::<u16>(text) as u16 * 2
            };
            string.length().set(bytes);
            string.capacity().set(if text == 0 { 0 } else { bytes + 2 });
            string.buffer().set(text);
        },
    );
}

/// Copies as much as fits, and a terminator if there is room for one.
fn copy_string(to: UnicodeString, from: Option<UnicodeString>) {
    let Some(from) = from else {
        return to.length().set(0);
    };
    let (buffer, capacity) = (to.buffer().get(), to.capacity().get());
    let length = from.length().get().min(capacity);
    layout::copy(buffer, from.buffer().get(), length.into());
    to.length().set(length);
    if capacity - length >= 2 {
        Field::<u16>::at(buffer + u64::from(length)).set(0);
    }
}

fn memory(table: &mut Table) {
    let null_on_failure = Class::Fallible(().returned());
    table.insert(
        "ExAllocatePool2",
        DISPATCH,
        null_on_failure,
        |flags: u64, len: usize, tag: u32| {
            allocate_pool(
                len,
                tag,
                Options {
                    zeroed: flags & POOL_FLAG_UNINITIALIZED == 0,
                    paged: flags & POOL_FLAG_PAGED != 0,
                },
            )
        },
    );
    table.insert(
        "ExAllocatePoolWithTag",
        DISPATCH,
        null_on_failure,
        |pool_type: u32, len: usize, tag: u32| {
            allocate_pool(
                len,
                tag,
                Options {
                    zeroed: false,
                    paged: pool_type & 1 != 0,
                },
            )
        },
    );
    table.add("ExFreePool", DISPATCH, free_pool);
    table.add("ExFreePoolWithTag", DISPATCH, free_pool);
    table.add("MmMapLockedPagesSpecifyCache", DISPATCH, Mdl::buffer);
}

pub fn allocate_pool(len: usize, tag: u32, options: Options) -> Option<u64> {
    if options.paged {
        require_irql(APC, "paged pool");
    }
    if len == 0 {
        violation(Rule::InvalidParameter, "it asks for no bytes").report();
    }
    pool::allocate(caller(), len, Use::Pool { tag }, options).ok()
}

pub fn free_pool(address: u64) {
    match machine().pool.block_at(address) {
        Some(block) if matches!(block.usage, Use::Pool { .. }) => {
            if block.paged {
                require_irql(APC, "paged pool");
            }
            pool::free(address);
        }
        _ => violation(
            Rule::BadFree,
            "this is no pool block, or it has been freed already",
        )
        .bug_check(BAD_POOL_CALLER, [7, 0, 0, address]),
    }
}

fn raise_irql(irql: Irql) -> Irql {
    if irql < cpu::irql() {
        violation(
            Rule::KmdfIrql2,
            format!("IRQL {} cannot be raised to {irql}", cpu::irql()),
        )
        .report();
    }
    cpu::set_irql(irql)
}

fn acquire(lock: SpinLock) -> Irql {
    count_lock();
    lock.acquire()
}

fn processor(table: &mut Table) {
    table.add("KfRaiseIrql", HIGH, raise_irql);
    table.add("KeRaiseIrqlToDpcLevel", DISPATCH, || raise_irql(DISPATCH));
    table.add("KeLowerIrql", HIGH, sync::lower_irql);
    table.add("KeInitializeSpinLock", HIGH, |word: Field<u64>| word.set(0));
    table.add(
        "KeAcquireSpinLockRaiseToDpc",
        DISPATCH,
        |word: Field<u64>| acquire(SpinLock(word)),
    );
    table.add(
        "KeReleaseSpinLock",
        DISPATCH,
        |word: Field<u64>, irql: Irql| SpinLock(word).release(irql),
    );
    table.add("IoAcquireCancelSpinLock", DISPATCH, |irql: Field<Irql>| {
        irql.set(acquire(cancel_lock()))
    });
    table.add("IoReleaseCancelSpinLock", DISPATCH, |irql: Irql| {
        cancel_lock().release(irql)
    });
    table.add("KeFlushQueuedDpcs", PASSIVE, cpu::flush_dpcs);
    table.add("KeStallExecutionProcessor", HIGH, |microseconds: u32| {
        cpu::spend(u64::from(microseconds) * 10)
    });
}

fn waiting(table: &mut Table) {
    table.add("KeQueryUnbiasedInterruptTime", HIGH, || {
        machine().clock.interrupt_ticks()
    });
    table.add(
        "KeQueryUnbiasedInterruptTimePrecise",
        HIGH,
        |counter: Field<u64>| {
            counter.set(machine().clock.interrupt_ticks());
            counter.get()
        },
    );
    table.add("KeQuerySystemTimePrecise", HIGH, |time: Field<u64>| {
        time.set(machine().clock.system_ticks())
    });
    table.add(
        "KeQueryPerformanceCounter",
        HIGH,
        |frequency: Option<Field<u64>>| {
            set_optional(frequency, 10_000_000);
            machine().clock.interrupt_ticks()
        },
    );
    table.add(
        "KeDelayExecutionThread",
        APC,
        |_mode: u8, _alertable: bool, interval: Field<i64>| {
            thread::sleep(machine().clock.wait_limit(interval.get()));
            Status::SUCCESS
        },
    );
    table.add(
        "KeInitializeEvent",
        HIGH,
        |event: KernelEvent, auto_reset: u8, signalled: bool| {
            event.auto_reset().set(auto_reset);
            event.signalled().set(signalled.into());
        },
    );
    table.add("KeSetEvent", DISPATCH, KernelEvent::set);
    table.add("KeClearEvent", DISPATCH, KernelEvent::clear);
    table.add("KeResetEvent", DISPATCH, KernelEvent::clear);
    table.add("KeReadStateEvent", HIGH, |event: KernelEvent| {
        event.signalled().get()
    });
    table.add("KeWaitForSingleObject", DISPATCH, wait_for_event);
}

fn wait_for_event(
    event: KernelEvent,
    _reason: u32,
    _mode: u8,
    _alertable: bool,
    timeout: Option<Field<i64>>,
) -> Status {
    let timeout = timeout.map(Field::get);
    if timeout != Some(0) {
        require_irql(APC, "waiting");
    }
    let was_set = event.wait(
        "an event",
        timeout.map(|timeout| machine().clock.wait_limit(timeout)),
    );
    if was_set {
        Status::SUCCESS
    } else {
        Status::TIMEOUT
    }
}

fn irps(table: &mut Table) {
    let check_at_home = |irp: IrpPtr| {
        if irp.is_live() && irp.has_current_location() && irp.current().device().get().0 != 0 {
            violation(Rule::IrpMisuse, "another driver holds the IRP").report();
        }
    };
    table.insert(
        "IoAllocateIrp",
        DISPATCH,
        Class::Fallible(().returned()),
        |stack_size: u8| IrpPtr::allocate(Some(caller()), stack_size).ok(),
    );
    table.add("IoFreeIrp", DISPATCH, move |irp: IrpPtr| {
        check_at_home(irp);
        irp.free();
    });
    table.add(
        "IoReuseIrp",
        DISPATCH,
        move |irp: IrpPtr, status: Status| {
            check_at_home(irp);
            irp.reuse(status);
        },
    );
    table.add(
        "IoGetAttachedDeviceReference",
        DISPATCH,
        DeviceObject::top_of_stack,
    );
    table.add("IoCancelIrp", DISPATCH, IrpPtr::request_cancel);
    table.add("IofCompleteRequest", DISPATCH, IrpPtr::complete);
    table.add(
        "IofCallDriver",
        DISPATCH,
        |device: DeviceObject, irp: IrpPtr| {
            irp.send(device);
            Status::PENDING
        },
    );
}
