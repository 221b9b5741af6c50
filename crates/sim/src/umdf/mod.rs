//! Hosts a UMDF 2 driver's DLL on the model of KMDF.
//!
//! Microsoft builds both frameworks from one source, so this is only what the user-mode side does
//! otherwise: the handshake, the table's order, and the absence of IRQLs. The host process and the
//! reflector are not published, and are not modelled.

mod win32;

use std::cell::Cell;

use crate::abi::Table;
use crate::boundary::caller;
use crate::kernel::cpu::PASSIVE;
use crate::kernel::layout::Field;
use crate::kernel::pool::{self, Use};
use crate::kernel::thread::{self, Reason};
use crate::machine::unmodelled;
use crate::module::Module;
use crate::status::NtResult;
use crate::verifier::violation;
use crate::wdf::layout::{BindInfo, DriverGlobals};
use crate::wdf::queue_work;
use crate::{Fatal, Rule, Status};

/// The export through which the host enters a driver.
pub const ENTRY: &str = "FxDriverEntryUm";

/// `STATUS_NOT_IMPLEMENTED`: `WdfTimerCreate`'s answer to `UseHighResolutionTimer`.
pub const NO_HIGH_RESOLUTION: Status = Status(0xC000_0002);

/// The names of UMDF 2.33's functions, one a line, in the order of its table.
const FUNCTION_ORDER: &str = include_str!("function_order.txt");

/// The function tables of the releases from 2.15 on. Each begins with the one before.
const TABLE_SIZES: [u32; 8] = [257, 260, 261, 265, 268, 269, 273, 274];

/// The loader interface is not published. It begins with its size and the bind function.
const LOADER_INTERFACE_SIZE: u32 = 56;
const BIND: &str = "WudfLoader::VersionBind";

pub fn register(table: &mut Table) {
    FUNCTION_ORDER.lines().for_each(|name| table.declare(name));
    table.add(BIND, PASSIVE, bind);
    win32::register(table);
}

/// The first two arguments of [`ENTRY`]: the loader interface, and the context for its functions.
pub fn loader_arguments(module: &Module) -> [u64; 2] {
    let interface = pool::system(LOADER_INTERFACE_SIZE as usize, Use::System);
    Field::at(interface).set(LOADER_INTERFACE_SIZE);
    Field::at(interface + 8).set(module.mapping().thunk_of(BIND));
    [interface, module.object.0]
}

/// `FxLibraryCommonRegisterClient`
fn bind(_context: u64, info: BindInfo, globals: Field<DriverGlobals>) -> NtResult {
    let (major, minor) = (info.major().get(), info.minor().get());
    if major != 2 || !(15..=33).contains(&minor) {
        unmodelled(format!("UMDF {major}.{minor}"));
    }
    Status::INVALID_PARAMETER.unless(TABLE_SIZES.contains(&info.function_count().get()))?;
    let table = pool::system(FUNCTION_ORDER.lines().count() * 8, Use::System);
    for (slot, name) in (table..).step_by(8).zip(FUNCTION_ORDER.lines()) {
        Field::at(slot).set(caller().mapping().thunk_of(name));
    }
    Field::at(info.table().get()).set(table);
    globals.set(caller().globals);
    Ok(())
}

/// Runs `work` now, unless it would enter a user-mode driver from a DPC: that takes a thread.
pub fn on_its_thread(module: &'static Module, work: impl FnOnce() + 'static) {
    if module.image.0.is_umdf && thread::current().is_raised() {
        queue_work(module, work);
    } else {
        work();
    }
}

/// A WDFSPINLOCK is a critical section (`MxLockNoDynam`), so its holder can be preempted.
pub fn enter_lock(holder: &Cell<u64>) {
    let this_thread = u64::from(thread::current().id);
    if holder.get() == this_thread {
        violation(Rule::LockMisuse, "the thread already holds this spin lock")
            .fatal(Fatal::Violation);
    }
    thread::wait_until(Reason::Lock("a spin lock"), None, || holder.get() == 0);
    holder.set(this_thread);
}

pub fn leave_lock(holder: &Cell<u64>) {
    if holder.replace(0) != u64::from(thread::current().id) {
        violation(Rule::LockMisuse, "the thread does not hold this spin lock").report();
    }
}
