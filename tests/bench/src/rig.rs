//! A simulated machine with one of the contenders above the test device.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use kmdf_sim::{Config, Driver, DriverStats, File, Image, Schedule, Sim, Stack, StackConfig};
use readahead_protocol::setting::Setting;

/// What sits above the test device.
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

pub struct Rig {
    pub sim: Sim,
    pub stack: Stack,
    pub file: File,
    pub filter: Option<Driver>,
}

impl Rig {
    pub fn stats(&self) -> DriverStats {
        self.filter.expect("only a filter has a cost").stats()
    }
}

/// Runs `scenario` with a handle open, on one CPU that switches threads only when they block.
pub fn run<T>(
    contender: Contender,
    values: &[(Setting, u32)],
    scenario: impl FnOnce(&Rig) -> T,
) -> Result<T> {
    let open = |path: &Path| Image::open(path).with_context(|| path.display().to_string());
    let testdev = open(&readahead_tests::testdev())?;
    let filter = contender.image().as_deref().map(open).transpose()?;
    let config = Config {
        cpus: 1,
        schedule: Schedule::Sequential,
        ..Config::default()
    };
    let outcome = kmdf_sim::run(config, |sim| {
        let load = |image| sim.load(image).expect("DriverEntry succeeds");
        let (testdev, filter) = (load(&testdev), filter.as_ref().map(load));
        let drivers: Vec<Driver> = [testdev].into_iter().chain(filter).collect();
        let with_value = |stack: StackConfig, (setting, value): &(Setting, u32)| {
            stack.dword(setting.name, *value)
        };
        let stack = sim.add_stack(values.iter().fold(StackConfig::new(&drivers), with_value));
        assert!(stack.start().is_success());
        let file = stack.open().expect("the device opens");
        let result = scenario(&Rig {
            sim,
            stack,
            file,
            filter,
        });
        file.close();
        stack.surprise_remove();
        stack.remove();
        drivers.iter().rev().for_each(|driver| driver.unload());
        result
    });
    ensure!(
        outcome.report.is_clean(),
        "{contender:?}: {}",
        outcome.report
    );
    outcome.value.context("the run did not finish")
}
