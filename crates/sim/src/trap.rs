//! Hardware traps on a simulated thread: faults, breakpoints and single steps.

use std::cell::Cell;

use corosensei::trap::{CoroutineTrapHandler, TrapHandlerRegs};

use crate::cells::Counter;
use crate::kernel::cpu;
use crate::kernel::layout::Field;
use crate::machine::{machine, running};
use crate::verifier::{current_call, violation};
use crate::{Fatal, Rule, boundary, module, trampolines};

pub const TRAP_FLAG: u64 = 0x100;

/// A driver that passes no scheduling point in this many watchdog ticks is in an endless loop.
const IDLE_TICKS: u64 = 8;

/// A fault this close to the stack pointer can only be the stack's guard page.
const STACK_REACH: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Access(u64),
    Instruction,
    Breakpoint,
    Step,
    #[cfg_attr(windows, expect(dead_code, reason = "only Linux has the watchdog"))]
    Tick,
}

pub enum Resume {
    Continue,
    StopStepping,
    /// The instruction has been emulated: set one general register, and go on at `next`.
    Load {
        register: usize,
        value: u64,
        next: u64,
    },
    /// Abandon the thread: load these registers, which lead back to the scheduler.
    Escape(TrapHandlerRegs),
    NotOurs,
}

#[derive(Clone, Copy)]
pub struct Trap {
    cause: Cause,
    rip: u64,
    rsp: u64,
}

#[derive(Default)]
pub struct Traps {
    /// Set while a simulated thread runs.
    pub escape: Cell<Option<CoroutineTrapHandler<()>>>,
    pub fatal: Cell<Option<Trap>>,
    /// Instructions and breakpoints since the driver was last entered or returned to.
    pub instructions: Counter,
    pub breakpoints: Counter,
    steps_at_tick: Counter,
    idle_ticks: Counter,
}

/// Runs in the signal or exception handler, so it neither allocates nor locks.
pub fn handle(cause: Cause, rip: u64, rsp: u64) -> Resume {
    let Some(scheduler) = running().map(|machine| &machine.scheduler) else {
        return Resume::NotOurs;
    };
    let traps = &scheduler.traps;
    let Some(escape) = traps.escape.get() else {
        return Resume::NotOurs;
    };
    let in_driver = scheduler.driver_code.get().contains(rip);
    match cause {
        Cause::Step if in_driver => {
            traps.instructions.add(1);
            return Resume::Continue;
        }
        Cause::Step if trampolines::is_stack_probe(rip) => return Resume::Continue,
        Cause::Step => return Resume::StopStepping,
        Cause::Breakpoint if in_driver => {
            traps.breakpoints.add(1);
            return Resume::Continue;
        }
        Cause::Breakpoint => return Resume::NotOurs,
        Cause::Tick => {
            if traps.steps_at_tick.set(scheduler.steps.get()) != scheduler.steps.get() {
                traps.idle_ticks.set(0);
            }
            if !in_driver || traps.idle_ticks.add(1) < IDLE_TICKS {
                return Resume::Continue;
            }
        }
        Cause::Instruction if in_driver => {
            if let Some(resume) = read_of_cr8(rip) {
                // No step trap comes before the next instruction, so count it here.
                traps
                    .instructions
                    .add(u64::from(!traps.instructions.is_zero()));
                return resume;
            }
        }
        Cause::Access(_) | Cause::Instruction => {}
    }
    traps.fatal.set(Some(Trap { cause, rip, rsp }));
    // SAFETY: the handler belongs to the running coroutine, whose frames are abandoned like those
    // of every thread of a dead run.
    Resume::Escape(unsafe { escape.setup_trap_handler(|| ()) })
}

/// Emulates `mov reg, cr8`, which is what a C compiler makes of `KeGetCurrentIrql`.
fn read_of_cr8(rip: u64) -> Option<Resume> {
    // All of an image is readable, and so is the table that follows it.
    let [
        prefix @ (0x44 | 0x45 | 0x4C | 0x4D),
        0x0F,
        0x20,
        operands @ 0xC0..=0xC7,
    ] = Field::<[u8; 4]>::at(rip).get()
    else {
        return None;
    };
    Some(Resume::Load {
        register: usize::from((prefix & 1) << 3 | operands & 7),
        value: cpu::irql().into(),
        next: rip + 4,
    })
}

/// Ends the run for a trap, back on the scheduler's stack.
pub fn diagnose(Trap { cause, rip, rsp }: Trap) {
    let place = match module::containing(rip) {
        Some(module) => format!(
            "{}+{:#x} ({})",
            module.name,
            rip - module.code().start,
            current_call()
        ),
        None if boundary::top_frame().is_some() => current_call().to_owned(),
        None => "the scenario".to_owned(),
    };
    let address = match cause {
        Cause::Tick => {
            violation(Rule::Hang, format!("an endless loop at {place}")).record();
            return machine().halt(Fatal::Hang);
        }
        Cause::Access(address) => {
            if let Some(finding) = machine().pool.explain_fault(address) {
                finding.record();
            } else if address != rip && address.abs_diff(rsp) < STACK_REACH {
                violation(Rule::StackUse, "the stack overflowed").record();
            }
            address
        }
        _ => rip,
    };
    machine().halt(Fatal::Fault { address, place });
}
