//! Schedule exploration. One seed decides a scenario ([`Plan`]) and the order in which its threads
//! run, so running a seed again repeats it call for call.

mod client;
mod device;
mod plan;
mod wild;

use std::fmt;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use kmdf_sim::{JoinHandle, Sim, When};
pub use plan::{Below, DevicePlan, Errand, Event, Plan, Session, Shortage, Style, Temper};
use readahead_protocol::filter::SERVICE;

use crate::rig::{FILTER, TESTDEV};

/// How much some schedules did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Schedules run.
    pub schedules: u64,
    /// Points at which the scheduler could switch threads.
    pub steps: u64,
    /// Calls of `WdfRequestReuse` by the filter.
    pub reuses: u64,
    /// Bytes that clients received and checked.
    pub bytes: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, more: Self) {
        self.schedules += more.schedules;
        self.steps += more.steps;
        self.reuses += more.reuses;
        self.bytes += more.bytes;
    }
}

/// A schedule that broke a check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// Its seed.
    pub seed: u64,
    /// What went wrong.
    pub reason: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, reason } = self;
        write!(
            formatter,
            "{reason}\n\nSeed {seed} failed. To replay it with a trace:\n    "
        )?;
        if let Some(path) = std::env::var_os(crate::OTHER_FILTER) {
            let quoted = path.to_string_lossy().replace('\'', r"'\''");
            write!(formatter, "{}='{quoted}' ", crate::OTHER_FILTER)?;
        }
        write!(formatter, "cargo xtask soak --seed {seed}")
    }
}

/// Runs one seed. `prepare` is called first, to watch the run.
pub fn run(seed: u64, prepare: impl FnOnce(Sim)) -> Result<Totals, Failure> {
    let Plan {
        config,
        clock_tick,
        devices,
    } = Plan::new(seed);
    let checked = catch_unwind(AssertUnwindSafe(|| {
        let outcome = kmdf_sim::run(config, |sim| {
            sim.set_clock_tick(clock_tick);
            prepare(sim);
            live(sim, devices)
        });
        let report = outcome.report;
        let (Some(bytes), true) = (outcome.value, report.is_clean()) else {
            return Err(report.to_string());
        };
        let filter = report.driver(SERVICE).expect("the filter was loaded");
        if filter.max_nesting > 2 {
            return Err(format!(
                "completion routines nested {} deep",
                filter.max_nesting
            ));
        }
        Ok(Totals {
            schedules: 1,
            steps: report.steps,
            reuses: filter.calls_to("WdfRequestReuse"),
            bytes,
        })
    }));
    let checked = checked.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        Err(text.unwrap_or("a check panicked").to_owned())
    });
    checked.map_err(|reason| Failure { seed, reason })
}

/// From load to unload. Returns how many bytes were checked.
fn live(sim: Sim, devices: Vec<DevicePlan>) -> u64 {
    let needs_testdev = devices.iter().any(|plan| plan.below == Below::TestDevice);
    let machine = device::Machine {
        sim,
        filter: sim.load(&FILTER).expect("the filter loads"),
        testdev: needs_testdev.then(|| sim.load(&TESTDEV).expect("the test device loads")),
        activity: sim.signal(),
        has_one_device: devices.len() == 1,
    };
    for function in [
        "WdfRequestReuse",
        "CompletionRoutine",
        "EvtDeviceWdmIrpDispatch",
        "WdfRequestCancelSentRequest",
    ] {
        (machine.filter).hook(function, When::Before, move |_| machine.activity.set());
    }
    let start = |plan| sim.spawn(move || device::run(machine, plan));
    let threads: Vec<_> = devices.into_iter().map(start).collect();
    let bytes = threads.into_iter().map(JoinHandle::join).sum();
    machine.filter.unload();
    machine.testdev.inspect(|testdev| testdev.unload());
    bytes
}

/// Runs `seeds` on every core, calling `passed` after each, up to the lowest seed that fails.
pub fn run_all(seeds: Range<u64>, passed: impl Fn() + Sync) -> Result<Totals, Failure> {
    let next = AtomicU64::new(seeds.start);
    let result = Mutex::new(Ok::<_, Failure>(Totals::default()));
    let take = || {
        next.fetch_update(Relaxed, Relaxed, |seed| {
            (seed < seeds.end).then(|| seed + 1)
        })
    };
    let work = || {
        while let Ok(seed) = take() {
            let one = run(seed, |_| {});
            let mut all = result.lock().expect("nothing panics under this lock");
            match (&mut *all, one) {
                (Ok(totals), Ok(more)) => *totals += more,
                (Err(first), Err(failure)) if first.seed < failure.seed => return,
                (_, Err(failure)) => return *all = Err(failure),
                (Err(_), Ok(_)) => return,
            }
            passed();
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    result.into_inner().expect("nothing panics under this lock")
}
