//! The driver, on a device that a test plays by hand.

use std::sync::LazyLock;

use kmdf_sim::{
    Bottom, Config, Driver, File, Image, IoType, Schedule, Sim, Stack, StackConfig, Status,
};
use readahead_tests::Lower;

use crate::commands::{Command, JOURNAL_SIZE, Note, REMOTE_NAME, setting};

static IMAGE: LazyLock<Image> =
    LazyLock::new(|| Image::open(readahead_tests::test_driver("library")).unwrap());

/// One entry of the driver's journal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    note: u8,
    status: Status,
    transferred: usize,
    output: Vec<u8>,
}

impl Entry {
    pub fn noted(note: Note, status: Status) -> Self {
        Self {
            note: note as u8,
            ..Self::ended(status, 0, &[])
        }
    }

    pub fn ended(status: Status, transferred: usize, output: &[u8]) -> Self {
        Self {
            note: Note::Ended as u8,
            status,
            transferred,
            output: output.into(),
        }
    }

    pub fn received(output: &[u8]) -> Self {
        Self::ended(Status::SUCCESS, output.len(), output)
    }
}

#[derive(Clone)]
pub struct Setup {
    pub config: Config,
    pub io: IoType,
    pub remote: bool,
    pub settings: Vec<(&'static str, u32)>,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            config: Config {
                schedule: Schedule::Sequential,
                kmdf_verifier: true,
                ..Config::default()
            },
            io: IoType::Buffered,
            remote: false,
            settings: Vec::new(),
        }
    }
}

impl Setup {
    pub fn set(mut self, name: &'static str, value: u32) -> Self {
        self.settings.push((name, value));
        self
    }

    /// Runs `scenario`, then removes the device and checks that nothing leaked or broke a rule.
    pub fn run<T>(&self, scenario: impl FnOnce(&Rig) -> T) -> T {
        kmdf_sim::run(self.config.clone(), |sim| {
            let lower = Lower::default();
            let driver = sim.load(&IMAGE).unwrap();
            let mut stack = StackConfig::new(&[driver]).dword(setting::REMOTE, self.remote.into());
            for &(name, value) in &self.settings {
                stack = stack.dword(name, value);
            }
            if self.remote {
                let named = Bottom {
                    name: Some(REMOTE_NAME.into()),
                    ..lower.bottom_with(self.io)
                };
                let remote = sim.add_stack(StackConfig::new(&[]).bottom(named));
                assert_eq!(remote.start(), Status::SUCCESS);
            } else {
                stack = stack.bottom(lower.bottom_with(self.io));
            }
            let stack = sim.add_stack(stack);
            assert!(stack.has_device(driver), "{:?}", stack.add_statuses());
            let allocations_at_add = driver.stats().allocations.total();
            assert_eq!(stack.start(), Status::SUCCESS);
            let file = stack.open().unwrap();
            let value = scenario(&Rig {
                sim,
                driver,
                stack,
                file,
                lower,
                allocations_at_add,
            });
            file.close();
            stack.remove();
            driver.unload();
            value
        })
        .expect_clean()
    }
}

pub struct Rig {
    pub sim: Sim,
    pub driver: Driver,
    pub stack: Stack,
    pub file: File,
    /// The target of the driver's own requests.
    pub lower: Lower,
    pub allocations_at_add: u64,
}

impl Rig {
    pub fn try_command(&self, command: Command, argument: u32) -> Status {
        self.file
            .ioctl(command.code(), &argument.to_le_bytes(), 0)
            .status
    }

    #[track_caller]
    pub fn command(&self, command: Command, argument: u32) {
        assert_eq!(
            self.try_command(command, argument),
            Status::SUCCESS,
            "{command:?}"
        );
    }

    pub fn journal(&self) -> Vec<Entry> {
        let bytes = self
            .file
            .ioctl(Command::Journal.code(), &[], JOURNAL_SIZE)
            .data;
        let (mut rest, mut entries) = (bytes.as_slice(), Vec::new());
        while let Some((&[note, status @ .., transferred, length], tail)) =
            rest.split_first_chunk::<7>()
        {
            let output;
            (output, rest) = tail.split_at(length.into());
            let status = Status(u32::from_le_bytes(status));
            entries.push(Entry {
                note,
                ..Entry::ended(status, transferred.into(), output)
            });
        }
        entries
    }
}
