//! Windows and Wine: `VirtualAlloc` and a vectored exception handler.

use std::ffi::c_void;
use std::ptr::null;
use std::sync::Once;

use windows_sys::Win32::Foundation as status;
use windows_sys::Win32::System::Diagnostics::Debug::{
    AddVectoredExceptionHandler, CONTEXT, EXCEPTION_CONTINUE_EXECUTION, EXCEPTION_CONTINUE_SEARCH,
    EXCEPTION_POINTERS,
};
use windows_sys::Win32::System::Memory as memory;

use super::Access;
use crate::trap::{self, Cause, Resume, TRAP_FLAG};

pub fn reserve(len: usize) -> Option<u64> {
    let kind = memory::MEM_RESERVE | memory::MEM_COMMIT;
    // SAFETY: a new allocation at an address of the system's choosing disturbs nothing.
    let start = unsafe { memory::VirtualAlloc(null(), len, kind, memory::PAGE_NOACCESS) };
    (!start.is_null()).then_some(start as u64)
}

/// # Safety
///
/// The range lies in a reservation to which no reference exists.
pub unsafe fn protect(start: u64, len: usize, access: Access) -> bool {
    let protection = match access {
        Access::None => memory::PAGE_NOACCESS,
        Access::Read => memory::PAGE_READONLY,
        Access::ReadWrite => memory::PAGE_READWRITE,
        Access::ReadExecute => memory::PAGE_EXECUTE_READ,
        Access::All => memory::PAGE_EXECUTE_READWRITE,
    };
    // SAFETY: the caller's promise.
    unsafe { memory::VirtualProtect(start as *const c_void, len, protection, &mut 0) != 0 }
}

/// # Safety
///
/// The range is one whole reservation, and is not used again.
pub unsafe fn release(start: u64, _len: usize) {
    // SAFETY: the caller's promise.
    unsafe { memory::VirtualFree(start as *mut c_void, 0, memory::MEM_RELEASE) };
}

/// Routes this host thread's traps to [`trap::handle`].
pub fn prepare_thread() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        // SAFETY: the handler has the required signature and stays loaded with this code.
        unsafe { AddVectoredExceptionHandler(1, Some(on_exception)) };
    });
}

unsafe extern "system" fn on_exception(pointers: *mut EXCEPTION_POINTERS) -> i32 {
    // SAFETY: the system passes both records, valid until the handler returns.
    let (record, context) = unsafe {
        (
            &*(*pointers).ExceptionRecord,
            &mut *(*pointers).ContextRecord,
        )
    };
    let cause = match record.ExceptionCode {
        status::EXCEPTION_SINGLE_STEP => Cause::Step,
        status::EXCEPTION_BREAKPOINT => Cause::Breakpoint,
        status::EXCEPTION_ACCESS_VIOLATION => Cause::Access(record.ExceptionInformation[1] as u64),
        status::EXCEPTION_STACK_OVERFLOW => Cause::Access(context.Rsp),
        status::EXCEPTION_ILLEGAL_INSTRUCTION
        | status::EXCEPTION_PRIV_INSTRUCTION
        | status::EXCEPTION_INT_DIVIDE_BY_ZERO
        | status::EXCEPTION_INT_OVERFLOW => Cause::Instruction,
        _ => return EXCEPTION_CONTINUE_SEARCH,
    };
    match trap::handle(cause, context.Rip, context.Rsp) {
        Resume::Continue if cause == Cause::Breakpoint => context.Rip += 1,
        // Windows clears the trap flag at each step.
        Resume::Continue => context.EFlags |= TRAP_FLAG as u32,
        Resume::StopStepping => context.EFlags &= !(TRAP_FLAG as u32),
        Resume::Load {
            register,
            value,
            next,
        } => {
            *general_register(context, register) = value;
            context.Rip = next;
        }
        Resume::Escape(to) => {
            context.EFlags &= !(TRAP_FLAG as u32);
            (context.Rip, context.Rsp, context.Rbp) = (to.rip, to.rsp, to.rbp);
            (context.Rdi, context.Rsi) = (to.rdi, to.rsi);
        }
        Resume::NotOurs => return EXCEPTION_CONTINUE_SEARCH,
    }
    EXCEPTION_CONTINUE_EXECUTION
}

/// A general register, by its number in an instruction.
fn general_register(context: &mut CONTEXT, number: usize) -> &mut u64 {
    match number {
        0 => &mut context.Rax,
        1 => &mut context.Rcx,
        2 => &mut context.Rdx,
        3 => &mut context.Rbx,
        4 => &mut context.Rsp,
        5 => &mut context.Rbp,
        6 => &mut context.Rsi,
        7 => &mut context.Rdi,
        8 => &mut context.R8,
        9 => &mut context.R9,
        10 => &mut context.R10,
        11 => &mut context.R11,
        12 => &mut context.R12,
        13 => &mut context.R13,
        14 => &mut context.R14,
        _ => &mut context.R15,
    }
}
