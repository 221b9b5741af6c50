//! A simulated machine with one of the contenders above the test device or a scripted COM port.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kmdf_sim::{Config, Driver, DriverStats, File, Image, Schedule, Sim, Stack, StackConfig};
use readahead_protocol::setting::Setting;
use readahead_tests::serial::{Device as _, Port, Quirks, codes};

/// What sits above the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    NoFilter,
    CreatePerIo,
    BareReuse,
    Readahead,
}

impl Contender {
    pub fn image(self) -> Option<PathBuf> {
        match self {
            Self::NoFilter => None,
            Self::CreatePerIo => Some(readahead_tests::test_driver("create_per_io")),
            Self::BareReuse => Some(readahead_tests::test_driver("bare_reuse")),
            Self::Readahead => Some(readahead_tests::filter()),
        }
    }
}

/// What sits beneath the contender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    /// The test device, for which the filter takes its `stream` profile.
    Stream,
    /// A scripted COM port, for which it takes its `serial` profile.
    Port,
}

pub struct Rig {
    pub sim: Sim,
    pub stack: Stack,
    pub file: File,
    pub filter: Option<Driver>,
    pub port: Option<Port>,
}

impl Rig {
    pub fn driver(&self) -> Driver {
        self.filter.expect("only a filter has a cost")
    }

    pub fn stats(&self) -> DriverStats {
        self.driver().stats()
    }

    /// Has the device produce `bytes`, and lets all that follows from them happen.
    pub fn arrive(&self, bytes: &[u8]) {
        match &self.port {
            Some(port) => {
                port.burst(Duration::ZERO, bytes);
                self.sim.sleep(Duration::from_micros(1));
            }
            // The test device is a loopback, and a write runs none of a contender's code.
            None => assert!(self.file.write(bytes).status.is_success()),
        }
        self.sim.settle();
    }

    /// Sends a control code whose input is `words`, which must succeed.
    pub fn control(&self, code: u32, words: &[u32], output: usize) {
        let status = self
            .file
            .ioctl(code, &codes::to_bytes(words), output)
            .status;
        assert!(status.is_success(), "control code {code:#x}: {status}");
    }
}

/// Runs `scenario` with a handle open, on one CPU that switches threads only when they block.
pub fn run<T>(
    filter: Option<&Path>,
    device: Device,
    values: &[(Setting, u32)],
    scenario: impl FnOnce(&Rig) -> T,
) -> Result<T> {
    let open = |path: &Path| Image::open(path).with_context(|| path.display().to_string());
    let testdev = (device == Device::Stream).then(readahead_tests::testdev);
    let testdev = testdev.as_deref().map(open).transpose()?;
    let image = filter.map(open).transpose()?;
    let config = Config {
        cpus: 1,
        schedule: Schedule::Sequential,
        ..Config::default()
    };
    let outcome = kmdf_sim::run(config, |sim| {
        let load = |image| sim.load(image).expect("DriverEntry succeeds");
        let (testdev, filter) = (testdev.as_ref().map(load), image.as_ref().map(load));
        let drivers: Vec<Driver> = testdev.into_iter().chain(filter).collect();
        let port = (device == Device::Port).then(|| Port::new(sim, Quirks::default()));
        let mut stack = StackConfig::new(&drivers);
        for (setting, value) in values {
            stack = stack.dword(setting.name, *value);
        }
        if let Some(port) = &port {
            stack = stack.bottom(port.bottom());
        }
        let stack = sim.add_stack(stack);
        port.iter().for_each(|port| port.join(stack));
        assert!(stack.start().is_success());
        let file = stack.open().expect("the device opens");
        let result = scenario(&Rig {
            sim,
            stack,
            file,
            filter,
            port,
        });
        if !file.is_closed() {
            file.cancel_all();
            file.close();
        }
        stack.surprise_remove();
        stack.remove();
        drivers.iter().rev().for_each(|driver| driver.unload());
        result
    });
    ensure!(
        outcome.report.is_clean(),
        "{filter:?} on {device:?}: {}",
        outcome.report
    );
    outcome.value.context("the run did not finish")
}
