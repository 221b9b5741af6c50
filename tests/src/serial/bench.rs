//! One run of a client above a scripted device, with the filter between them or not.

use std::cell::RefCell;
use std::fmt;
use std::time::Duration;

use kmdf_sim::{
    Bottom, CLOCK_TICK, Config, Driver, File, Io, Outcome, Request, Sim, Stack, StackConfig, Status,
};

use crate::rig::{FILTER, Value, ms, raced, staged, with_values};

/// A call that has not returned after this long is taken to hang.
const PATIENCE: Duration = ms(60_000);

/// A scripted device.
pub trait Device {
    /// The device, to go beneath a stack.
    fn bottom(&self) -> Bottom;

    /// Tells it of that stack, which has yet to start.
    fn join(&self, stack: Stack);
}

/// What a run depends on that neither the client nor the device chooses.
#[derive(Clone, Debug)]
pub struct Conditions {
    /// The schedule.
    pub config: Config,
    /// Timers wait for a multiple of this. Zero makes them exact.
    pub tick: Duration,
}

impl Conditions {
    /// The sequential schedule and four random ones, each with exact timers and Windows's clock.
    pub fn all() -> impl Iterator<Item = Self> {
        let configs = std::iter::once(staged()).chain(raced(4));
        configs.flat_map(|config| {
            [Duration::ZERO, CLOCK_TICK].map(|tick| Self {
                config: config.clone(),
                tick,
            })
        })
    }

    /// Starts a stack on `device`, with the filter if there are `settings`, and runs `scenario`.
    /// Then it closes, removes and unloads whatever is left.
    pub fn run<D: Device, T>(
        &self,
        settings: Option<&[Value]>,
        device: impl FnOnce(Sim) -> D,
        scenario: impl FnOnce(&Bench, D) -> T,
    ) -> Outcome<T> {
        kmdf_sim::run(self.config.clone(), |sim| {
            sim.set_clock_tick(self.tick);
            let device = device(sim);
            let filter = settings.map(|_| sim.load(&FILTER).expect("the filter loads"));
            let stack = StackConfig::new(filter.as_slice()).bottom(device.bottom());
            let bench = Bench {
                sim,
                stack: sim.add_stack(with_values(stack, settings.unwrap_or_default())),
                filter,
                tick: self.tick,
                files: RefCell::default(),
            };
            device.join(bench.stack);
            assert_eq!(bench.stack.start(), Status::SUCCESS);
            let seen = scenario(&bench, device);
            for file in bench.files.take() {
                file.cancel_all();
                file.close();
            }
            bench.stack.remove();
            filter.inspect(|filter| filter.unload());
            seen
        })
    }
}

impl fmt::Display for Conditions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Config { cpus, seed, .. }, schedule) = (&self.config, self.config.schedule);
        write!(formatter, "{schedule:?}, seed {seed}, {cpus} CPUs, ")?;
        match self.tick.is_zero() {
            true => write!(formatter, "exact timers"),
            false => write!(formatter, "a {:?} tick", self.tick),
        }
    }
}

/// A started stack.
pub struct Bench {
    /// The simulator.
    pub sim: Sim,
    /// The stack.
    pub stack: Stack,
    /// The filter, in a run that has it.
    pub filter: Option<Driver>,
    /// See [`Conditions::tick`].
    pub tick: Duration,
    files: RefCell<Vec<File>>,
}

impl Bench {
    /// The time, in whole milliseconds.
    pub fn now(&self) -> u64 {
        self.sim.now().as_millis() as u64
    }

    /// Does something else for `count` milliseconds.
    pub fn sleep(&self, count: u64) {
        self.sim.sleep(ms(count));
    }

    /// A new handle.
    pub fn open(&self) -> File {
        let file = self.stack.open().expect("the device opens");
        self.files.borrow_mut().push(file);
        file
    }

    /// Issues `request`, and waits for it.
    pub fn call(&self, file: File, request: Request) -> Got {
        let began = self.now();
        self.finish(&file.submit(request), began)
    }

    /// Waits for `io`, and counts its time from `began`. If it hangs, it is cancelled.
    pub fn finish(&self, io: &Io, began: u64) -> Got {
        let done = io.wait_timeout(PATIENCE);
        let took = self.now() - began;
        if done.is_none() {
            io.cancel();
            io.wait();
        }
        let (status, bytes) = done.map_or((Status::PENDING, vec![]), |it| (it.status, it.data));
        Got {
            status,
            bytes,
            took,
        }
    }
}

/// How one call ended.
#[derive(Clone, Default)]
pub struct Got {
    /// `PENDING` if it hung.
    pub status: Status,
    /// Its output.
    pub bytes: Vec<u8>,
    /// Milliseconds.
    pub took: u64,
}

impl Got {
    /// Whether it never ended.
    pub fn hung(&self) -> bool {
        self.status == Status::PENDING
    }

    /// Whether it brought `bytes`, and no error, within so many milliseconds.
    pub fn is(&self, bytes: &[u8], within: u64) -> bool {
        !self.hung() && self.status.is_success() && self.bytes == bytes && self.took <= within
    }

    /// Whether it ended with this very status and these bytes.
    pub fn ended(&self, status: Status, bytes: &[u8]) -> bool {
        self.status == status && self.bytes == bytes
    }
}

impl fmt::Debug for Got {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (status, bytes, took) = (self.status, &self.bytes, self.took);
        match bytes.len() {
            _ if self.hung() => write!(formatter, "HANGS"),
            0..=20 => write!(formatter, "\"{}\" {status} {took} ms", bytes.escape_ascii()),
            count => write!(formatter, "{count} B {status} {took} ms"),
        }
    }
}
