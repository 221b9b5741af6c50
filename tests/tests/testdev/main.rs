//! The test device by itself, in the simulator: each behaviour does what it says.

mod generator;
mod hid;
mod lifecycle;
mod loopback;
mod misbehaviour;
mod serial;

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use kmdf_sim::{
    Completion, Config, Driver, File, Image, Io, Request, Schedule, Sim, Stack, StackConfig, Status,
};
use readahead_protocol::testdev::{BEHAVIOURS, Counters, IOCTL_COUNTERS, generated_byte};

const PRIVILEGE_NOT_HELD: Status = Status(0xC000_0061);

static IMAGE: LazyLock<Image> = LazyLock::new(|| Image::open(readahead_tests::testdev()).unwrap());

/// A started device, with one handle open.
#[derive(Clone, Copy)]
struct Device {
    sim: Sim,
    driver: Driver,
    stack: Stack,
    file: File,
}

impl Device {
    fn counters(self) -> Counters {
        let reply = (self.file).ioctl(IOCTL_COUNTERS, &Counters::HEADER.to_bytes(), Counters::SIZE);
        Counters::from_bytes(&reply.data).unwrap()
    }

    fn write(self, bytes: &[u8]) {
        assert_eq!(
            ending(&self.file.write(bytes)),
            (Status::SUCCESS, bytes.len())
        );
    }

    fn start_reads(self, count: usize, length: usize) -> Vec<Io> {
        (0..count)
            .map(|_| self.file.submit(Request::read(length)))
            .collect()
    }

    fn assert_waits(self, io: &Io) {
        self.sim.sleep(ms(1000));
        assert!(!io.is_done());
    }
}

/// `options` are `--device` options, with spaces between them.
fn stack_config(driver: Driver, options: &str) -> StackConfig {
    (options.split_whitespace()).fold(StackConfig::new(&[driver]), |config, option| {
        let (name, value) = option.split_once('=').unwrap();
        let behaviour = BEHAVIOURS.iter().find(|each| each.option == name).unwrap();
        let word = behaviour.words.iter().position(|word| *word == value);
        let value = word.map_or_else(|| value.parse().unwrap(), |index| index as u32);
        config.dword(behaviour.setting.name, value)
    })
}

/// Runs `scenario`, then removes the device and checks that nothing leaked or broke a rule.
fn run(config: Config, options: &str, scenario: impl FnOnce(Device)) {
    let config = Config {
        kmdf_verifier: true,
        ..config
    };
    kmdf_sim::run(config, |sim| {
        let driver = sim.load(&IMAGE).unwrap();
        let stack = sim.add_stack(stack_config(driver, options));
        assert_eq!(stack.start(), Status::SUCCESS);
        let file = stack.open().unwrap();
        scenario(Device {
            sim,
            driver,
            stack,
            file,
        });
        if !file.is_closed() {
            file.close();
        }
        stack.remove();
        driver.unload();
    })
    .expect_clean();
}

/// With no races: a thread runs until it blocks.
fn staged(options: &str, scenario: impl FnOnce(Device)) {
    let config = Config {
        schedule: Schedule::Sequential,
        ..Config::default()
    };
    run(config, options, scenario);
}

/// Under many schedules.
fn raced(options: &str, scenario: impl Fn(Device)) {
    for seed in 0..100 {
        let schedule = match seed % 2 {
            0 => Schedule::Random,
            _ => Schedule::Pct {
                depth: 3,
                steps: 500,
            },
        };
        run(
            Config {
                cpus: 3,
                seed,
                schedule,
                ..Config::default()
            },
            options,
            &scenario,
        );
    }
}

fn ending(completion: &Completion) -> (Status, usize) {
    (completion.status, completion.information)
}

fn pattern(offsets: Range<u64>) -> Vec<u8> {
    offsets.map(generated_byte).collect()
}

fn data_of(reads: &[Io]) -> Vec<u8> {
    reads.iter().flat_map(|read| read.wait().data).collect()
}

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}
