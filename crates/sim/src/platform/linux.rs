//! Linux: `mmap`, signals, and a CPU-time timer that catches endless loops.

use std::mem::zeroed;
use std::ptr::null_mut;
use std::sync::OnceLock;

use libc::{c_int, c_void, siginfo_t};

use super::{Access, Region};
use crate::machine::out_of_memory;
use crate::trap::{self, Cause, Resume, TRAP_FLAG};

pub fn reserve(len: usize) -> Option<u64> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: a new anonymous mapping at an address of the kernel's choosing disturbs nothing.
    let start = unsafe { libc::mmap(null_mut(), len, libc::PROT_NONE, flags, -1, 0) };
    (start != libc::MAP_FAILED).then_some(start as u64)
}

/// # Safety
///
/// The range lies in a reservation to which no reference exists.
pub unsafe fn protect(start: u64, len: usize, access: Access) -> bool {
    let protection = match access {
        Access::None => libc::PROT_NONE,
        Access::Read => libc::PROT_READ,
        Access::ReadWrite => libc::PROT_READ | libc::PROT_WRITE,
        Access::ReadExecute => libc::PROT_READ | libc::PROT_EXEC,
        Access::All => libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC,
    };
    // SAFETY: the caller's promise.
    unsafe { libc::mprotect(start as *mut c_void, len, protection) == 0 }
}

/// # Safety
///
/// The range is one whole reservation, and is not used again.
pub unsafe fn release(start: u64, len: usize) {
    // SAFETY: the caller's promise.
    unsafe { libc::munmap(start as *mut c_void, len) };
}

/// The processor's vector for a single step. A breakpoint instruction's is 3.
const DEBUG_EXCEPTION: i64 = 1;

/// The vector for a privileged instruction or a non-canonical address. It comes with no address.
const GENERAL_PROTECTION: i64 = 13;

/// The general registers, by their numbers in an instruction.
const REGISTERS: [c_int; 16] = {
    use libc::*;
    [
        REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI, REG_R8, REG_R9,
        REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15,
    ]
};

const WATCHDOG_SIGNAL: c_int = libc::SIGVTALRM;
const SIGNALS: [c_int; 6] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGTRAP,
    WATCHDOG_SIGNAL,
];

static EARLIER_HANDLERS: OnceLock<[libc::sigaction; SIGNALS.len()]> = OnceLock::new();

thread_local! {
    static THREAD: ThreadTraps = ThreadTraps::new();
}

/// Routes this host thread's traps to [`trap::handle`].
pub fn prepare_thread() {
    EARLIER_HANDLERS.get_or_init(|| SIGNALS.map(install));
    THREAD.with(|_| ());
}

fn install(signal: c_int) -> libc::sigaction {
    // SAFETY: all zeroes is a valid `sigaction`, and the handler has the form SA_SIGINFO asks for.
    unsafe {
        let (mut ours, mut earlier): (libc::sigaction, libc::sigaction) = (zeroed(), zeroed());
        ours.sa_sigaction = on_signal as *const () as usize;
        ours.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        libc::sigaction(signal, &ours, &mut earlier);
        earlier
    }
}

/// A stack to handle a stack overflow on, and a tick for each quarter second of CPU time.
struct ThreadTraps {
    _signal_stack: Region,
    watchdog: Option<libc::timer_t>,
}

impl ThreadTraps {
    fn new() -> Self {
        let stack = Region::new(64 << 10).unwrap_or_else(|| out_of_memory());
        let tick = libc::timespec {
            tv_sec: 0,
            tv_nsec: 250_000_000,
        };
        let period = libc::itimerspec {
            it_interval: tick,
            it_value: tick,
        };
        let mut timer = null_mut();
        // SAFETY: the stack stays mapped until `drop` has withdrawn it, all zeroes is a valid
        // `sigevent`, and the other pointers are to locals.
        let created = unsafe {
            let ss_sp = stack.start as *mut c_void;
            libc::sigaltstack(
                &libc::stack_t {
                    ss_sp,
                    ss_flags: 0,
                    ss_size: stack.len,
                },
                null_mut(),
            );
            let mut event: libc::sigevent = zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_signo = WATCHDOG_SIGNAL;
            event.sigev_notify_thread_id = libc::gettid();
            libc::timer_create(libc::CLOCK_THREAD_CPUTIME_ID, &mut event, &mut timer) == 0
                && libc::timer_settime(timer, 0, &period, null_mut()) == 0
        };
        Self {
            _signal_stack: stack,
            watchdog: created.then_some(timer),
        }
    }
}

impl Drop for ThreadTraps {
    fn drop(&mut self) {
        let none = libc::stack_t {
            ss_sp: null_mut(),
            ss_flags: libc::SS_DISABLE,
            ss_size: 0,
        };
        // SAFETY: the timer is this thread's own, and no handler is running on the stack.
        unsafe {
            if let Some(timer) = self.watchdog {
                libc::timer_delete(timer);
            }
            libc::sigaltstack(&none, null_mut());
        }
    }
}

extern "C" fn on_signal(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes both, valid until the handler returns.
    let (address, registers) = unsafe {
        let context = &mut *context.cast::<libc::ucontext_t>();
        ((*info).si_addr() as u64, &mut context.uc_mcontext.gregs)
    };
    let vector = registers[libc::REG_TRAPNO as usize];
    let cause = match signal {
        WATCHDOG_SIGNAL => Cause::Tick,
        // Not `si_code`: on a busy virtual machine it now and then calls a step `TRAP_BRKPT`.
        libc::SIGTRAP if vector == DEBUG_EXCEPTION => Cause::Step,
        libc::SIGTRAP => Cause::Breakpoint,
        libc::SIGSEGV if vector == GENERAL_PROTECTION => Cause::Instruction,
        libc::SIGSEGV | libc::SIGBUS => Cause::Access(address),
        _ => Cause::Instruction,
    };
    let [rip, rsp] = [libc::REG_RIP, libc::REG_RSP].map(|name| registers[name as usize] as u64);
    let flags = libc::REG_EFL as usize;
    match trap::handle(cause, rip, rsp) {
        Resume::Continue => {}
        Resume::StopStepping => registers[flags] &= !(TRAP_FLAG as i64),
        Resume::Load {
            register,
            value,
            next,
        } => {
            registers[REGISTERS[register] as usize] = value as i64;
            registers[libc::REG_RIP as usize] = next as i64;
        }
        Resume::Escape(to) => {
            registers[flags] &= !(TRAP_FLAG as i64);
            registers[libc::REG_RIP as usize] = to.rip as i64;
            registers[libc::REG_RSP as usize] = to.rsp as i64;
            registers[libc::REG_RBP as usize] = to.rbp as i64;
            registers[libc::REG_RDI as usize] = to.rdi as i64;
            registers[libc::REG_RSI as usize] = to.rsi as i64;
        }
        Resume::NotOurs if signal == WATCHDOG_SIGNAL => {}
        Resume::NotOurs => hand_back(signal),
    }
}

/// The host's own crash: the instruction runs again, and faults into the earlier handler.
fn hand_back(signal: c_int) {
    let earlier = EARLIER_HANDLERS
        .get()
        .zip(SIGNALS.iter().position(|&ours| ours == signal));
    if let Some((handlers, index)) = earlier {
        // SAFETY: this is the action that `install` replaced.
        unsafe { libc::sigaction(signal, &handlers[index], null_mut()) };
    }
}
