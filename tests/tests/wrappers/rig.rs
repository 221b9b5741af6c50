//! The driver, on a device that a test plays by hand.

use std::cell::Cell;
use std::sync::LazyLock;

use kmdf_sim::{
    Config, Driver, File, Image, Outcome, Request, Schedule, Sim, Stack, StackConfig, Status,
};
use readahead_tests::Lower;

use crate::commands::Command;

static IMAGE: LazyLock<Image> =
    LazyLock::new(|| Image::open(readahead_tests::test_driver("wrappers")).unwrap());

pub const DRIVER_INTERNAL_ERROR: Status = Status(0xC000_0183);

pub struct Rig {
    pub sim: Sim,
    pub driver: Driver,
    pub lower: Lower,
    lines_seen: Cell<usize>,
}

pub fn sequential() -> Config {
    Config {
        schedule: Schedule::Sequential,
        kmdf_verifier: true,
        ..Config::default()
    }
}

/// Loads the driver, runs `scenario`, which removes its devices, and unloads the driver.
pub fn outcome<T>(config: Config, scenario: impl FnOnce(&Rig) -> T) -> Outcome<T> {
    kmdf_sim::run(config, |sim| {
        let driver = sim.load(&IMAGE).unwrap();
        let value = scenario(&Rig {
            sim,
            driver,
            lower: Lower::default(),
            lines_seen: Cell::new(0),
        });
        driver.unload();
        value
    })
}

/// [`outcome`], in which nothing may leak or break a rule.
pub fn run(scenario: impl FnOnce(&Rig)) {
    outcome(sequential(), scenario).expect_clean();
}

/// Runs `scenario` on a started filter with one file open.
pub fn run_open(scenario: impl FnOnce(&Rig, File)) {
    run(|rig| {
        let stack = rig.start(&[]);
        let file = stack.open().unwrap();
        rig.lines();
        rig.lower.take_all();
        scenario(rig, file);
        file.close();
        stack.remove();
    });
}

impl Rig {
    pub fn config(&self, settings: &[(&str, u32)]) -> StackConfig {
        let config = StackConfig::new(&[self.driver]).bottom(self.lower.bottom());
        (settings.iter()).fold(config, |config, &(name, value)| config.dword(name, value))
    }

    pub fn start(&self, settings: &[(&str, u32)]) -> Stack {
        let stack = self.sim.add_stack(self.config(settings));
        assert!(stack.has_device(self.driver), "{:?}", stack.add_statuses());
        assert_eq!(stack.start(), Status::SUCCESS);
        self.lines();
        stack
    }

    /// What the driver has printed since the last call.
    pub fn lines(&self) -> Vec<String> {
        let all = self.sim.report().debug_output;
        let new = &all[self.lines_seen.replace(all.len())..];
        new.iter().map(|line| line.trim_end().to_owned()).collect()
    }
}

pub fn request(command: Command, argument: u32) -> Request {
    Request::ioctl(command.code(), &argument.to_le_bytes(), 0)
}

pub fn try_command(file: File, command: Command, argument: u32) -> Status {
    file.submit(request(command, argument)).wait().status
}

#[track_caller]
pub fn command(file: File, command: Command, argument: u32) {
    let status = try_command(file, command, argument);
    assert_eq!(status, Status::SUCCESS, "{command:?}");
}
