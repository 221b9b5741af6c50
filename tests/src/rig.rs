//! The filter on a device stack in the simulator, from load to unload.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use kmdf_sim::{
    CLOCK_TICK, Config, Driver, Event, File, Image, Io, Request, Schedule, Sim, Stack, StackConfig,
    Status, When,
};
use readahead_protocol::control::IOCTL_SERIAL_PURGE;
use readahead_protocol::filter::{IOCTL_STATISTICS, SERVICE, Statistics};
use readahead_protocol::status::{self, Condition};
use readahead_protocol::testdev::{self, Behaviour, Counters, IOCTL_COUNTERS};

use crate::Lower;

/// The image of [`filter`](crate::filter).
pub static FILTER: LazyLock<Image> = LazyLock::new(|| image(SERVICE, crate::filter()));
/// The image of [`testdev`](crate::testdev).
pub static TESTDEV: LazyLock<Image> = LazyLock::new(|| image(testdev::SERVICE, crate::testdev()));

fn image(name: &str, path: PathBuf) -> Image {
    let fail = |error: &dyn std::error::Error| -> ! { panic!("{}: {error}", path.display()) };
    let bytes = std::fs::read(&path).unwrap_or_else(|error| fail(&error));
    Image::parse(name, &bytes).unwrap_or_else(|error| fail(&error))
}

/// A `REG_DWORD` under the device's key: a setting of the filter, or a behaviour of the test device.
pub type Value = (&'static str, u32);

/// The value behind `--device OPTION=WORD`.
pub fn choice(behaviour: Behaviour, word: &str) -> Value {
    let index = behaviour.words.iter().position(|known| *known == word);
    let index = index.expect("a word of this behaviour");
    (behaviour.setting.name, index as u32)
}

/// Simulated milliseconds.
pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Bytes that do not repeat, so that one out of place shows. Each `stream` has its own.
pub fn pattern(stream: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(stream).fill(&mut bytes);
    bytes
}

/// `IOCTL_SERIAL_PURGE` with this mask.
pub fn purge(mask: u32) -> Request {
    Request::ioctl(IOCTL_SERIAL_PURGE, &mask.to_le_bytes(), 0)
}

/// The request for the filter's [`Statistics`].
pub fn statistics_query() -> Request {
    let header = Statistics::HEADER.to_bytes();
    Request::ioctl(IOCTL_STATISTICS, &header, Statistics::SIZE)
}

/// The control device's request about the device with this instance ID.
pub fn status_query(instance_id: &str) -> Request {
    let input = Vec::from_iter(status::query(instance_id));
    Request::ioctl(status::IOCTL_DEVICE_STATUS, &input, status::REPLY_SIZE)
}

/// Threads switch only where they block, so a test decides the order. KMDF's verifier is on.
pub fn staged() -> Config {
    Config {
        schedule: Schedule::Sequential,
        kmdf_verifier: true,
        hang_after: Duration::from_secs(60),
        max_steps: Some(2_000_000),
        ..Config::default()
    }
}

/// `count` different schedules on two to four CPUs, for a scenario of a few hundred calls.
pub fn raced(count: u64) -> impl Iterator<Item = Config> {
    (0..count).map(|seed| Config {
        seed,
        cpus: 2 + (seed % 3) as usize,
        schedule: match seed % 2 {
            0 => Schedule::Random,
            _ => Schedule::Pct {
                depth: 4,
                steps: 1000,
            },
        },
        ..staged()
    })
}

/// Runs `scenario` on a started filter above a [`Lower`], in the [`staged`] order. Like every
/// [`Rig::run`], it then removes and unloads, and fails on any violation, breakpoint or leak.
pub fn scripted(values: &[Value], scenario: impl FnOnce(&Rig, &Lower)) {
    scripted_in(staged(), values, scenario);
}

/// [`scripted`], in the order that `config` gives.
pub fn scripted_in(config: Config, values: &[Value], scenario: impl FnOnce(&Rig, &Lower)) {
    let lower = Lower::default();
    let below = |_| with_values(StackConfig::default().bottom(lower.bottom()), values);
    Rig::run(config, below, |rig| scenario(rig, &lower));
}

/// Runs `scenario` on a started filter above the test device.
pub fn on_testdev(config: Config, values: &[Value], scenario: impl FnOnce(&Rig)) {
    let below = |sim: Sim| {
        let testdev = sim.load(&TESTDEV).expect("the test device loads");
        with_values(StackConfig::new(&[testdev]), values)
    };
    Rig::run(config, below, scenario);
}

/// Runs `scenario` twice on a started [`Lower`]: with no filter, and then with it. What holds in the
/// first run is what a client expects of the second.
pub fn with_and_without(values: &[Value], scenario: impl Fn(Sim, Stack, &Lower)) {
    let lower = Lower::default();
    let outcome = kmdf_sim::run(staged(), |sim| {
        let stack = sim.add_stack(StackConfig::default().bottom(lower.bottom()));
        assert_eq!(stack.start(), Status::SUCCESS);
        scenario(sim, stack, &lower);
        stack.remove();
    });
    outcome.expect_clean();
    println!("It passes with no filter.");
    scripted(values, |rig, lower| scenario(rig.sim, rig.stack, lower));
}

/// `stack`, with `values` under its device's key.
pub fn with_values(stack: StackConfig, values: &[Value]) -> StackConfig {
    (values.iter()).fold(stack, |stack, &(name, value)| stack.dword(name, value))
}

/// A started stack with the filter on top.
pub struct Rig {
    /// The simulator.
    pub sim: Sim,
    /// The filter.
    pub filter: Driver,
    /// The stack.
    pub stack: Stack,
    files: RefCell<Vec<File>>,
}

impl Rig {
    /// Puts the filter on the stack that `below` describes, starts it and runs `scenario`. Then
    /// closes, removes and unloads whatever is left, and panics unless the run was clean.
    pub fn run(
        config: Config,
        below: impl FnOnce(Sim) -> StackConfig,
        scenario: impl FnOnce(&Rig),
    ) {
        // Half of the raced schedules have Windows's clock. A staged test sets it if it matters.
        let is_coarse = config.schedule != Schedule::Sequential && config.seed % 4 < 2;
        let clock_tick = if is_coarse {
            CLOCK_TICK
        } else {
            Duration::ZERO
        };
        let outcome = kmdf_sim::run(config, |sim| {
            sim.set_clock_tick(clock_tick);
            let mut stack = below(sim);
            let filter = sim.load(&FILTER).expect("the filter loads");
            stack.drivers.push(filter);
            let drivers = stack.drivers.clone();
            let rig = Rig {
                sim,
                filter,
                stack: sim.add_stack(stack),
                files: RefCell::default(),
            };
            assert_eq!(rig.stack.start(), Status::SUCCESS);
            scenario(&rig);
            rig.remove();
            drivers.iter().for_each(|driver| driver.unload());
        });
        outcome.expect_clean();
    }

    /// A new handle.
    pub fn open(&self) -> File {
        let file = self.stack.open().expect("the device opens");
        self.files.borrow_mut().push(file);
        file
    }

    /// A new handle that owns the stream and has no read waiting. The pool is with the device.
    pub fn owner(&self) -> File {
        let file = self.open();
        let first = self.read(file, 1);
        first.cancel();
        assert_eq!(first.wait().status, Status::CANCELLED);
        file
    }

    /// Issues a read, and lets everything that follows from it happen.
    pub fn read(&self, file: File, length: usize) -> Io {
        self.submit(file, Request::read(length))
    }

    /// Issues `request`, and lets everything that follows from it happen.
    pub fn submit(&self, file: File, request: Request) -> Io {
        let io = file.submit(request);
        self.sim.settle();
        io
    }

    /// Closes a handle, and lets everything that follows from it happen.
    pub fn close(&self, file: File) {
        file.close();
        self.sim.settle();
    }

    /// Closes every handle and removes the device, unless that has been done.
    pub fn remove(&self) {
        self.files.take().iter().for_each(|file| file.close());
        self.stack.remove();
    }

    /// What the filter says about itself.
    pub fn statistics(&self) -> Statistics {
        let reply = self.stack.submit(statistics_query()).wait();
        assert_eq!(reply.status, Status::SUCCESS);
        Statistics::from_bytes(&reply.data).expect("the statistics are well formed")
    }

    /// What the control device says about the filter on this stack.
    pub fn condition(&self) -> Condition {
        let control = self
            .sim
            .open(status::PATH)
            .expect("the control device opens");
        let reply = control
            .submit(status_query(&self.stack.instance_id()))
            .wait();
        control.close();
        assert_eq!(reply.status, Status::SUCCESS);
        Condition::from_bytes(&reply.data[Statistics::SIZE..]).expect("it is well formed")
    }

    /// What the test device says about itself.
    pub fn counters(&self) -> Counters {
        let query = Request::ioctl(IOCTL_COUNTERS, &Counters::HEADER.to_bytes(), Counters::SIZE);
        let reply = self.stack.submit(query).wait();
        Counters::from_bytes(&reply.data).expect("the counters are well formed")
    }

    /// How many of the pool's requests are below, by the simulator's count.
    pub fn depth(&self) -> usize {
        self.filter.stats().created_in_flight
    }

    /// The filter's events from now on.
    pub fn record(&self) -> Rc<RefCell<Vec<Event>>> {
        let events = Rc::<RefCell<Vec<Event>>>::default();
        let log = events.clone();
        self.sim.observe(move |event| {
            if event.driver == SERVICE {
                log.borrow_mut().push(event.clone());
            }
        });
        events
    }

    /// Runs `action` the next time that the filter is at `function`, on the thread that is there.
    /// The flag says whether it has begun.
    pub fn once(
        &self,
        when: When,
        function: &'static str,
        action: impl FnOnce() + 'static,
    ) -> Rc<Cell<bool>> {
        let (action, reached) = (Cell::new(Some(action)), Rc::new(Cell::new(false)));
        let flag = reached.clone();
        self.filter.hook(function, when, move |_| {
            if let Some(action) = action.take() {
                flag.set(true);
                action();
            }
        });
        reached
    }

    /// Holds the next thread that is at `function` in the filter for [`Rig::STALL`].
    pub fn stall(&self, when: When, function: &'static str) -> Rc<Cell<bool>> {
        let sim = self.sim;
        self.once(when, function, move || sim.sleep(Self::STALL))
    }

    /// See [`Rig::stall`].
    pub const STALL: Duration = ms(10);
}

/// How a request that must be over has ended: its status, and the bytes that it brought.
#[track_caller]
pub fn ended(io: &Io) -> (Status, Vec<u8>) {
    let done = io.result().expect("the request is still pending");
    (done.status, done.data)
}

/// What [`ended`] gives for a request that succeeded with `bytes`.
pub fn brought(bytes: &[u8]) -> (Status, Vec<u8>) {
    (Status::SUCCESS, bytes.to_vec())
}

/// What [`ended`] gives for a request that ended with `status` and no bytes.
pub fn empty(status: Status) -> (Status, Vec<u8>) {
    (status, Vec::new())
}

/// Reads `length` bytes, at most `each` at a time. No read may fail.
#[track_caller]
pub fn read_exactly(file: File, length: usize, each: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < length {
        let done = file.read(each.min(length - bytes.len()));
        let at = bytes.len();
        assert!(done.status.is_success(), "{} at byte {at}", done.status);
        bytes.extend(done.data);
    }
    bytes
}
