//! One simulated computer, and its life from boot to report.

use std::any::Any;
use std::cell::Cell;
use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::ptr;
use std::rc::Rc;

use crate::cells::{List, Slot};
use crate::event::Trace;
use crate::host::Handles;
use crate::kernel::clock::Clock;
use crate::kernel::cpu::Cpus;
use crate::kernel::irp::IoManager;
use crate::kernel::names::Names;
use crate::kernel::node::DeviceMap;
use crate::kernel::pool::Pool;
use crate::kernel::sync::EventWaiters;
use crate::kernel::thread::{self, Scheduler};
use crate::module::Module;
use crate::verifier::Findings;
use crate::wdf::Framework;
use crate::{Config, Fatal, Outcome, Report, Sim, platform};

thread_local! {
    static MACHINE: Cell<*const Machine> = const { Cell::new(ptr::null()) };
}

pub struct Machine {
    pub config: Config,
    pub scheduler: Scheduler,
    pub clock: Clock,
    pub cpus: Cpus,
    pub pool: Pool,
    pub io: IoManager,
    pub names: Names,
    pub device_map: DeviceMap,
    pub event_waiters: EventWaiters,
    pub framework: Framework,
    pub handles: Handles,
    pub trace: Trace,
    pub findings: Findings,
    /// Kept until the machine goes, so the rest of it can hold plain references.
    pub modules: List<Rc<Module>>,
    fatal: Slot<Fatal>,
    host_panic: Slot<Box<dyn Any + Send>>,
}

/// The machine running on this host thread, if any. Safe to call from a signal handler.
pub fn running() -> Option<&'static Machine> {
    // SAFETY: `run` clears the pointer before it drops the machine, and only what the machine
    // owns keeps such a reference.
    unsafe { MACHINE.get().as_ref() }
}

pub fn machine() -> &'static Machine {
    running().expect("a simulator handle was used outside its run")
}

/// The host refused memory that the simulator itself needs, as it does under `ulimit -v`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

impl fmt::Display for OutOfMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the simulator is out of memory: free some, or raise the process's limit")
    }
}

impl std::error::Error for OutOfMemory {}

/// Ends the run. It unwinds as a panic does, but prints nothing.
pub fn out_of_memory() -> ! {
    panic::resume_unwind(Box::new(OutOfMemory))
}

/// Boots a machine and runs `scenario` as its first thread, until that returns or the run dies.
///
/// # Panics
///
/// If `config.cpus` is not 1 to 4, if called inside another run, if the host is out of memory, or
/// if the scenario or one of its closures panics. The seed is printed first.
pub fn run<T>(config: Config, scenario: impl FnOnce(Sim) -> T) -> Outcome<T> {
    try_run(config, scenario).unwrap_or_else(|error| panic!("{error}"))
}

/// Like [`run`], but the host's lack of memory is an error and not a panic.
pub fn try_run<T>(
    config: Config,
    scenario: impl FnOnce(Sim) -> T,
) -> Result<Outcome<T>, OutOfMemory> {
    panic::catch_unwind(AssertUnwindSafe(|| boot_and_run(config, scenario))).map_err(|payload| {
        *payload
            .downcast()
            .unwrap_or_else(|other| panic::resume_unwind(other))
    })
}

fn boot_and_run<T>(config: Config, scenario: impl FnOnce(Sim) -> T) -> Outcome<T> {
    assert!(
        (1..=4).contains(&config.cpus),
        "cpus must be 1 to 4, not {}",
        config.cpus
    );
    assert!(running().is_none(), "runs cannot be nested");
    platform::prepare_thread();
    let machine = Machine::new(config);
    let booted = Booted::new(&machine);

    let mut value = None;
    let main: Box<dyn FnOnce() + '_> = Box::new(|| value = Some(scenario(Sim::new())));
    // SAFETY: only the lifetime changes, and no thread is resumed after `run_until_done` returns.
    let main = unsafe { std::mem::transmute::<Box<dyn FnOnce() + '_>, Box<dyn FnOnce()>>(main) };
    machine.scheduler.run_until_done(main);
    if !machine.is_dead() {
        machine.pool.check_all();
    }

    let report = machine.report();
    drop(booted);
    if let Some(payload) = machine.host_panic.take() {
        if !payload.is::<OutOfMemory>() {
            eprintln!("{}", report.ended_by("the scenario panicked"));
        }
        panic::resume_unwind(payload);
    }
    Outcome { value, report }
}

/// Makes a machine the running one until dropped.
struct Booted<'a>(&'a Machine);

impl<'a> Booted<'a> {
    fn new(machine: &'a Machine) -> Self {
        MACHINE.set(machine);
        Self(machine)
    }
}

impl Drop for Booted<'_> {
    fn drop(&mut self) {
        self.0.scheduler.abandon_threads();
        self.0.framework.sever();
        MACHINE.set(ptr::null());
    }
}

impl Machine {
    fn new(config: Config) -> Self {
        Self {
            scheduler: Scheduler::new(&config),
            clock: Clock::default(),
            cpus: Cpus::new(config.cpus),
            pool: Pool::default(),
            io: IoManager::default(),
            names: Names::default(),
            device_map: DeviceMap::default(),
            event_waiters: EventWaiters::default(),
            framework: Framework::default(),
            handles: Handles::new(config.seed),
            trace: Trace::default(),
            findings: Findings::default(),
            modules: List::default(),
            fatal: Slot::default(),
            host_panic: Slot::default(),
            config,
        }
    }

    pub fn is_dead(&self) -> bool {
        self.fatal.is_some() || self.host_panic.is_some()
    }

    /// Ends the run, for callers that are not on a simulated thread.
    pub fn halt(&self, fatal: Fatal) {
        self.fatal.set(fatal);
    }

    pub fn report(&self) -> Report {
        Report {
            seed: self.config.seed,
            fatal: self.fatal.get(),
            violations: self.findings.violations.to_vec(),
            breaks: self.findings.breaks.to_vec(),
            leaks: self.findings.leaks.to_vec(),
            drivers: self
                .modules
                .to_vec()
                .iter()
                .map(|module| module.stats())
                .collect(),
            debug_output: self.findings.debug_output.to_vec(),
            last_calls: self.trace.recent.to_vec(),
            elapsed: self.clock.now(),
            steps: self.scheduler.steps.get(),
        }
    }
}

/// Ends the run from a simulated thread.
pub fn die(fatal: Fatal) -> ! {
    machine().halt(fatal);
    thread::abandon()
}

pub fn unmodelled(function: impl Into<String>) -> ! {
    die(Fatal::Unmodelled {
        function: function.into(),
    })
}

/// Runs host code that has driver frames or a coroutine's root above it. A panic cannot unwind
/// through either, so it ends the run and is raised again by [`run`].
pub fn contain_panic<T>(body: impl FnOnce() -> T) -> T {
    panic::catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|payload| {
        machine().host_panic.set(payload);
        thread::abandon()
    })
}
