//! The machine code on the line between drivers and the model.

use std::arch::naked_asm;

use crate::boundary::serve;

/// Calls `routine` with eight arguments and `flags` set, and notes the stack pointer it starts from.
#[unsafe(naked)]
pub unsafe extern "win64" fn enter(
    routine: u64,
    arguments: &[u64; 8],
    flags: u64,
    stack: *mut u64,
) -> u64 {
    naked_asm!(
        "sub rsp, 72",
        "mov [r9], rsp",
        "mov rax, rcx",
        "mov r11, r8",
        "movups xmm0, [rdx + 32]",
        "movups [rsp + 32], xmm0",
        "movups xmm0, [rdx + 48]",
        "movups [rsp + 48], xmm0",
        "mov rcx, [rdx]",
        "mov r8, [rdx + 16]",
        "mov r9, [rdx + 24]",
        "mov rdx, [rdx + 8]",
        "test r11, r11",
        "jz 2f",
        "pushfq",
        "or [rsp], r11",
        "popfq",
        "2:",
        "call rax",
        "add rsp, 72",
        "ret",
    )
}

/// Where every thunk leads, with the function's id in `eax`. Spilling the register arguments to
/// their home area makes all the arguments one array.
#[unsafe(naked)]
unsafe extern "win64" fn gate() {
    naked_asm!(
        "mov [rsp + 8], rcx",
        "mov [rsp + 16], rdx",
        "mov [rsp + 24], r8",
        "mov [rsp + 32], r9",
        "lea rcx, [rsp + 8]",
        "mov edx, eax",
        "sub rsp, 40",
        "lea r8, [rsp + 32]",
        "call {serve}",
        "mov r11, [rsp + 32]",
        "add rsp, 40",
        "test r11, r11",
        "jz 2f",
        "pushfq",
        "or [rsp], r11",
        "popfq",
        "2:",
        "ret",
        serve = sym serve,
    )
}

/// `__chkstk`: touches each page of a frame of `rax` bytes, and changes no register but two scratch ones.
#[unsafe(naked)]
unsafe extern "win64" fn stack_probe() {
    naked_asm!(
        "mov r10, rsp",
        "mov r11, rsp",
        "sub r11, rax",
        "2:",
        "test [r10], al",
        "sub r10, 4096",
        "cmp r10, r11",
        "ja 2b",
        "test [r11], al",
        "ret",
    )
}

pub fn gate_address() -> u64 {
    gate as *const () as u64
}

pub fn stack_probe_address() -> u64 {
    stack_probe as *const () as u64
}

pub fn is_stack_probe(address: u64) -> bool {
    const LENGTH: u64 = 28;
    address.wrapping_sub(stack_probe_address()) < LENGTH
}
