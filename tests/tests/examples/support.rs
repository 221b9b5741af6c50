//! An example driver, above a device that a test plays by hand.

use std::time::Duration;

use kmdf_sim::{
    Config, Driver, Faults, Image, IoType, Major, Schedule, Sim, Stack, StackConfig, Status,
};
use readahead_tests::{Lower, test_driver};

pub const MS: Duration = Duration::from_millis(1);

#[derive(Clone)]
pub struct Rig {
    pub sim: Sim,
    pub driver: Driver,
    pub stack: Stack,
    pub lower: Lower,
}

#[derive(Clone)]
pub struct Example {
    pub image: Image,
    pub config: Config,
    pub io: IoType,
    pub faults: Faults,
}

impl Example {
    /// Runs each thread until it blocks, with KMDF's verifier on.
    pub fn new(name: &str) -> Self {
        Self::of(Image::open(test_driver(name)).unwrap())
    }

    pub fn of(image: Image) -> Self {
        Self {
            image,
            config: Config {
                schedule: Schedule::Sequential,
                kmdf_verifier: true,
                ..Config::default()
            },
            io: IoType::Buffered,
            faults: Faults::None,
        }
    }

    /// The same driver under `count` schedules, on one to four CPUs, with timers that race.
    pub fn schedules(&self, count: u64) -> impl Iterator<Item = Self> {
        (0..count).map(|seed| Self {
            config: Config {
                seed,
                cpus: 1 + seed as usize % 4,
                schedule: match seed % 3 {
                    0 => Schedule::Pct {
                        depth: 3,
                        steps: 1500,
                    },
                    _ => Schedule::Random,
                },
                kmdf_verifier: seed % 5 != 0,
                time_jitter: MS * [0, 1, 20][seed as usize / 3 % 3],
                ..Config::default()
            },
            ..self.clone()
        })
    }

    /// Starts the device and runs `scenario`. Then removes the device, unloads the driver, and checks
    /// that nothing hung, leaked, broke a rule or tripped KMDF's verifier.
    pub fn run<T>(&self, scenario: impl FnOnce(&Rig) -> T) -> T {
        let outcome = kmdf_sim::run(self.config.clone(), |sim| {
            let (driver, lower) = (sim.load(&self.image).unwrap(), Lower::default());
            driver.inject(self.faults);
            let bottom = lower.bottom_with(self.io);
            let stack = sim.add_stack(StackConfig::new(&[driver]).bottom(bottom));
            let started = stack.start();
            assert!(started == Status::SUCCESS || !stack.has_device(driver));
            let value = scenario(&Rig {
                sim,
                driver,
                stack,
                lower,
            });
            stack.remove();
            driver.unload();
            value
        });
        let breaks = format!("{:?}", outcome.report.breaks);
        let value = outcome.expect_clean();
        assert_eq!(breaks, "[]", "seed {}", self.config.seed);
        value
    }

    /// Runs `scenario` with each allocation of the driver failing in turn, and then each call.
    pub fn with_each_fault(&self, scenario: impl Fn(&Rig)) {
        let stats_after = |rig: &Rig| {
            scenario(rig);
            rig.driver.stats()
        };
        let clean = self.run(stats_after);
        let allocations = (0..clean.allocation_attempts).map(Faults::Allocation);
        let mut injected = 0;
        for faults in allocations.chain((0..clean.fallible_calls).map(Faults::Call)) {
            eprintln!("{faults:?}");
            let faulty = Self {
                faults,
                ..self.clone()
            };
            injected += faulty.run(stats_after).faults_injected;
        }
        assert!(injected > clean.allocation_attempts, "{injected}");
    }
}

impl Rig {
    /// A stream takes a refused send in its turn, so it is whole again only after a lap.
    pub fn assert_reads_recover(&self) {
        let lap = || {
            for _ in 0..4 {
                self.sim.sleep(500 * MS);
                self.lower.give(b"data");
            }
        };
        lap();
        self.driver.inject(Faults::None);
        lap();
        assert_eq!(self.lower.reads().len(), 4);
    }

    /// Has the device answer each read in a way that the seed picks: inside the send or from a DPC,
    /// with data, none or an error, and with or without a cancel routine.
    pub fn answer_reads_at_random(&self, data: &'static [u8]) {
        let sim = self.sim;
        self.lower.on(Major::Read, move |irp| {
            let (status, data) = match sim.random(8) {
                0 => (Status::IO_DEVICE_ERROR, &[][..]),
                1 => (Status::SUCCESS, &[][..]),
                _ => (Status::SUCCESS, data),
            };
            let irp = irp.clone();
            match sim.random(6) {
                0 => _ = irp.complete(status, data),
                1 => {}
                _ => irp.cancellable(),
            }
            let delay = MS * sim.random(4) as u32;
            sim.dpc_after(delay, move || _ = irp.complete(status, data));
        });
    }

    /// Sleeps and rebalances at random moments, and perhaps ends with an unplug.
    pub fn disturb(&self) {
        let pause = || self.sim.sleep(MS * self.sim.random(12) as u32);
        for _ in 0..self.sim.random(4) {
            pause();
            if self.sim.random(2) == 0 {
                self.stack.sleep();
                pause();
                self.stack.resume();
            } else {
                assert_eq!(self.stack.rebalance(), Status::SUCCESS);
            }
        }
        pause();
        if self.sim.random(2) == 0 {
            self.stack.surprise_remove();
        }
    }
}
