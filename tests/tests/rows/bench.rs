//! Runs a row: the probe as a filter above a lower device, with the verifier off and then on.
//!
//! A row fails on any violation, breakpoint, bug check or leak that it did not say it expects.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::LazyLock;

use kmdf_sim::{Config, Fatal, File, Image, Io, Report, Schedule, Sim, Stack, StackConfig};
use readahead_tests::Lower;

use crate::prelude::*;
use crate::probe::Probe;

/// The probe under two names: as the filter, and as a KMDF driver below it.
static IMAGES: LazyLock<[Image; 2]> = LazyLock::new(|| {
    let bytes = std::fs::read(readahead_tests::test_driver("probe")).unwrap();
    ["probe", "probe_below"].map(|name| Image::parse(name, &bytes).unwrap())
});

#[derive(Clone, Copy)]
pub struct Setup {
    pub io: IoType,
    /// Puts a KMDF driver below the filter, with this `WDF_FILEOBJECT_CLASS` or 0 for none.
    pub kmdf_below: Option<u32>,
    pub started: bool,
}

impl Setup {
    pub const DEFAULT: Self = Self::io(IoType::Buffered);
    pub const NOT_STARTED: Self = Self {
        started: false,
        ..Self::DEFAULT
    };

    pub const fn io(io: IoType) -> Self {
        Self {
            io,
            kmdf_below: None,
            started: true,
        }
    }

    pub const fn kmdf_below(files: u32) -> Self {
        Self {
            kmdf_below: Some(files),
            ..Self::DEFAULT
        }
    }
}

/// Whether a run that died did so as its row said it would.
type Ending = Rc<RefCell<Option<Box<dyn Fn(&Report) -> bool>>>>;

pub fn row(scenario: impl Fn(&'static Bench)) {
    row_with(Setup::DEFAULT, scenario);
}

pub fn row_with(setup: Setup, scenario: impl Fn(&'static Bench)) {
    for verifier in [false, true] {
        println!("KMDF verifier {}", if verifier { "on" } else { "off" });
        let config = Config {
            schedule: Schedule::Sequential,
            kmdf_verifier: verifier,
            stop_on_violation: false,
            ..Config::default()
        };
        let ending = Ending::default();
        let outcome = kmdf_sim::run(config, |sim| {
            let bench = Bench::new(sim, setup, verifier, ending.clone());
            scenario(bench);
            bench.unload();
            bench.assert_no_surprises();
        });
        let as_expected = match ending.take() {
            Some(is_right) => is_right(&outcome.report),
            None => outcome.value.is_some() && outcome.report.leaks.is_empty(),
        };
        assert!(as_expected, "{}", outcome.report);
    }
}

/// A resend from the routine: what the format call returned, and what the send did.
pub type Resend = (Status, Sent);

/// Stands for the filter's [`Probe`], and adds what is around it.
pub struct Bench {
    probe: &'static Probe,
    pub below: Option<&'static Probe>,
    pub lower: Lower,
    pub stack: Stack,
    pub verifier: bool,
    ending: Ending,
    expected_violations: Cell<usize>,
    expected_breaks: Cell<usize>,
    unloaded: Cell<bool>,
    memories: RefCell<HashMap<Handle, Handle>>,
    routine_calls: RefCell<Vec<Status>>,
    resends: RefCell<Vec<Resend>>,
}

impl Deref for Bench {
    type Target = &'static Probe;

    fn deref(&self) -> &Self::Target {
        &self.probe
    }
}

/// The stack.
impl Bench {
    fn new(sim: Sim, setup: Setup, verifier: bool, ending: Ending) -> &'static Self {
        let below = (setup.kmdf_below).map(|files| Probe::load(sim, &IMAGES[1], Some(files)));
        let probe = Probe::load(sim, &IMAGES[0], None);
        let drivers: Vec<_> = below.iter().chain([&probe]).map(|p| p.driver).collect();
        let lower = Lower::default();
        let bottom = lower.bottom_with(setup.io);
        let stack = sim.add_stack(StackConfig::new(&drivers).bottom(bottom));
        stack.on_pnp(|_| probe.note("lower"));
        let bench: &Self = Box::leak(Box::new(Self {
            probe,
            below,
            lower,
            stack,
            verifier,
            ending,
            expected_violations: Cell::default(),
            expected_breaks: Cell::default(),
            unloaded: Cell::default(),
            memories: RefCell::default(),
            routine_calls: RefCell::default(),
            resends: RefCell::default(),
        }));
        bench.in_routine(|_| ());
        if setup.started {
            assert_eq!(stack.start(), SUCCESS);
            probe.log();
        }
        bench
    }

    pub fn eject(&self) {
        assert_eq!(self.stack.eject(), SUCCESS);
    }

    /// Removes the device, if it is still there, and unloads the drivers.
    pub fn unload(&self) {
        if self.unloaded.replace(true) {
            return;
        }
        self.forget_scripts();
        if self.stack.has_device(self.driver) {
            self.eject();
        }
        self.driver.unload();
        self.below.inspect(|below| below.driver.unload());
    }
}

/// Requests.
impl Bench {
    /// Gives a request memory of its own, as its child.
    fn adopt(&self, handle: Handle) -> Request {
        self.pair(handle, self.memory(handle, LENGTH as u64))
    }

    /// A request, and the memory that it is formatted with, in the routine too.
    pub fn pair(&self, handle: Handle, memory: Handle) -> Request {
        self.memories.borrow_mut().insert(handle, memory);
        Request {
            probe: self.probe,
            handle,
            memory,
        }
    }

    /// `WdfRequestCreate` alone.
    pub fn create_request(&self, parent: Handle, target: Handle) -> Result<Handle, Status> {
        self.create("request", "create_request", &[parent, target])
    }

    pub fn request_under(&self, parent: Handle) -> Request {
        self.adopt(self.create_request(parent, self.target.get()).unwrap())
    }

    pub fn request(&self) -> Request {
        self.request_under(self.device.get())
    }

    pub fn request_without_target(&self) -> Request {
        self.adopt(self.create_request(self.device.get(), 0).unwrap())
    }

    pub fn request_from(&self, irp: Irp, request_frees_irp: bool) -> Request {
        let arguments = [self.device.get(), irp.address, request_frees_irp.into()];
        self.adopt(
            self.create("request", "create_from_irp", &arguments)
                .unwrap(),
        )
    }

    /// A read that the filter's queue has delivered, with its own memory, and its sender's view.
    pub fn delivered(&self) -> (Request, Io) {
        self.delivered_on(None)
    }

    pub fn delivered_on(&self, file: Option<File>) -> (Request, Io) {
        let handle = Rc::new(Cell::new(0));
        let slot = handle.clone();
        self.on("Read", move |[request, _]| slot.set(request));
        let read = kmdf_sim::Request::read(LENGTH);
        let io = match file {
            Some(file) => file.submit(read),
            None => self.stack.submit(read),
        };
        let retrieve = "CallWdfRequestRetrieveOutputMemory";
        let memory = self.create("memory", retrieve, &[handle.get()]).unwrap();
        (self.pair(handle.get(), memory), io)
    }

    /// Has the KMDF driver below run `script` on each read, and then complete it.
    pub fn below_reads(&self, script: impl Fn(Request) + 'static) {
        let probe = self.below.expect("the row has a KMDF driver below");
        probe.on("Read", move |[handle, _]| {
            let memory = 0;
            let request = Request {
                probe,
                handle,
                memory,
            };
            script(request);
            request.complete(SUCCESS);
        });
    }

    /// Runs `script` inside every call of the completion routine.
    pub fn in_routine(&'static self, script: impl Fn(Request) + 'static) {
        self.on("routine", move |[handle, status]| {
            self.routine_calls.borrow_mut().push(Status(status as u32));
            let memory = self.memories.borrow()[&handle];
            script(self.pair(handle, memory));
        });
    }

    /// Reuse, format, set routine and send, whatever the format returns. `resent` has the result.
    pub fn resend(&self, request: Request, flags: u64) {
        let formatted = request.reuse().try_format(0);
        let sent = request.set_routine().send_with(flags);
        self.resends.borrow_mut().push((formatted, sent));
    }

    /// Has the routine resend on its next `limit` calls.
    pub fn routine_resends(&'static self, limit: usize) {
        let left = Cell::new(limit);
        self.in_routine(move |request| {
            if left.replace(left.get().saturating_sub(1)) > 0 {
                self.resend(request, 0);
            }
        });
    }

    /// The status that each call of the routine got, since the last look.
    pub fn routine_got(&self) -> Vec<Status> {
        self.routine_calls.take()
    }

    /// The resends since the last look.
    pub fn resent(&self) -> Vec<Resend> {
        self.resends.take()
    }

    /// Sends an armed request, and checks its whole way down and back.
    #[track_caller]
    pub fn assert_works(&self, request: Request) {
        self.lower.new_arrivals();
        self.routine_got();
        assert_eq!(request.send(), Ok(()));
        let read = self.lower.arrival();
        assert_eq!((read.major, read.length), (Major::Read, LENGTH));
        self.lower.complete(SUCCESS);
        assert_eq!(self.routine_got(), [SUCCESS]);
    }

    /// A request that has been down and back once.
    #[track_caller]
    pub fn used_request(&self) -> Request {
        let request = self.request();
        self.assert_works(request.arm());
        request
    }
}

/// What a row expects to go wrong.
impl Bench {
    #[track_caller]
    fn assert_no_surprises(&self) {
        let report = self.sim.report();
        let expected = (self.expected_violations.get(), self.expected_breaks.get());
        let seen = (report.violations.len(), report.breaks.len());
        assert_eq!(seen, expected, "violations and breakpoints in {report}");
    }

    /// The simulator reports that `action` breaks `rule`, and no other.
    #[track_caller]
    pub fn flags<T>(&self, rule: Rule, action: impl FnOnce() -> T) -> T {
        let before = self.sim.report().violations.len();
        let result = action();
        let report = self.sim.report();
        let new = &report.violations[before..];
        let as_expected = !new.is_empty() && new.iter().all(|each| each.rule == rule);
        assert!(as_expected, "expected {rule:?} in {report}");
        self.expected_violations.update(|count| count + new.len());
        result
    }

    /// KMDF's verifier, if it is on, breaks into the debugger during `action`.
    #[track_caller]
    pub fn breaks<T>(&self, action: impl FnOnce() -> T) -> T {
        let before = self.sim.report().breaks.len();
        let result = action();
        let report = self.sim.report();
        let new = report.breaks.len() - before;
        assert_eq!(new > 0, self.verifier, "breakpoints in {report}");
        self.expected_breaks.update(|count| count + new);
        result
    }

    /// `action` ends the run, with a report that `is_right` accepts.
    #[track_caller]
    pub fn dies<T>(
        &self,
        is_right: impl Fn(&Report) -> bool + 'static,
        action: impl FnOnce() -> T,
    ) {
        self.assert_no_surprises();
        self.ending.replace(Some(Box::new(is_right)));
        action();
        panic!("the run should have ended: {}", self.sim.report());
    }

    /// `action` ends the run with a violation of `rule`.
    #[track_caller]
    pub fn dies_of<T>(&self, rule: Rule, action: impl FnOnce() -> T) {
        self.dies(move |report| report.has(rule), action);
    }

    /// `action` raises WDF_VIOLATION, whose parameters start with `expected`.
    #[track_caller]
    pub fn bug_checks<T>(&self, expected: &[u64], action: impl FnOnce() -> T) {
        let expected = expected.to_vec();
        let is_right = move |report: &Report| match report.fatal {
            Some(Fatal::BugCheck { code, parameters }) => {
                code == 0x10D && parameters.starts_with(&expected)
            }
            _ => false,
        };
        self.dies(is_right, action);
    }

    /// `action` never returns, and the simulator says so.
    #[track_caller]
    pub fn hangs<T>(&self, action: impl FnOnce() -> T) {
        let is_right = |report: &Report| {
            matches!(report.fatal, Some(Fatal::Hang))
                && (report.has(Rule::Hang) || report.has(Rule::Deadlock))
        };
        self.dies(is_right, action);
    }
}
