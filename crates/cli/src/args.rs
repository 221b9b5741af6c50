//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use readahead_protocol::filter::ALL_SETTINGS;
use readahead_protocol::setting::Setting;
use readahead_protocol::testdev::{BEHAVIOURS, CANCEL_DELAY_MS, LATENCY_MS, RATE};

use crate::values::{self, Assignment, Update, within};
use crate::{bench, pipe, selftest, status, stress};

/// Puts the readahead filter on a device, and tests it on Windows or in the simulator.
#[derive(Parser)]
#[command(version, after_help = "Exit codes: 0 done, 1 failed, 2 usage.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub simulator: Simulator,
}

#[derive(Subcommand)]
pub enum Command {
    #[command(flatten)]
    Attach(crate::attach::Command),
    #[command(flatten)]
    Device(DeviceCommand),
    #[command(flatten)]
    Setup(crate::setup::Command),
}

/// The commands that talk to the device, through either backend.
#[derive(Subcommand)]
pub enum DeviceCommand {
    /// Write standard input to the test device, and read it back through the filter
    Pipe(pipe::Options),
    /// Show the filter's settings, state and counts
    Status(status::Options),
    /// Check data read by several threads, with cancels and reopens
    Stress(stress::Options),
    /// Measure throughput and lost bytes, with and without the pool
    Bench(bench::Options),
    /// Compare what the framework does with what Microsoft's published source does
    Selftest(selftest::Options),
}

#[derive(Args)]
#[command(next_help_heading = "Simulator")]
pub struct Simulator {
    /// Run the .sys files in the simulator instead of using the installed drivers
    #[arg(long = "sim", global = true)]
    pub enabled: bool,
    /// The folder with the two .sys files [default: this program's]
    #[arg(long, global = true, value_name = "DIR")]
    pub drivers: Option<PathBuf>,
    /// Picks the schedule, and what `stress` does; the same seed replays a run [default: 0]
    #[arg(long, global = true, value_name = "N", value_parser = within::<u64>(0..=u64::MAX))]
    pub seed: Option<u64>,
    /// Simulated CPUs, 1 to 4 [default: 2]
    #[arg(long, global = true, value_name = "N", value_parser = within::<usize>(1..=4))]
    pub cpus: Option<usize>,
    /// Print the filter's framework calls to standard error
    #[arg(long, global = true)]
    pub trace: bool,
    /// Draw each pool request's life, the buffer's fill and power events
    #[arg(long, global = true, value_name = "FILE.svg")]
    pub timeline: Option<PathBuf>,
}

/// How the two drivers are set up for a command.
#[derive(Args, Clone, Default)]
pub struct Configuration {
    #[arg(long, value_name = "NAME=VALUE", value_parser = values::filter_setting, help = values::settings_help())]
    pub set: Vec<Assignment>,
    #[arg(long, value_name = "NAME=VALUE", value_parser = values::device_behaviour, help = values::behaviours_help())]
    pub device: Vec<Assignment>,
}

impl Configuration {
    pub fn is_empty(&self) -> bool {
        self.set.is_empty() && self.device.is_empty()
    }

    /// The value that a behaviour of the test device will have.
    pub fn behaviour(&self, setting: Setting) -> u32 {
        values::assigned(&self.device, setting).unwrap_or(setting.default)
    }

    /// How long the device may go without moving a byte. One that fails most reads, and is slow
    /// over each, may need many turns.
    pub fn patience(&self) -> Duration {
        let turn = self.behaviour(LATENCY_MS.setting) + self.behaviour(CANCEL_DELAY_MS.setting);
        Duration::from_secs(10) + 16 * Duration::from_millis(turn.into())
    }

    /// What to store. The filter keeps the settings that are not named, whereas the test device
    /// drops such behaviours, so that one run's faults do not spoil the next.
    pub fn values(&self) -> Vec<Update> {
        let settings = (ALL_SETTINGS.iter())
            .map(|&setting| (setting, values::assigned(&self.set, setting)))
            .filter(|(_, value)| value.is_some());
        let behaviours = (BEHAVIOURS.iter())
            .map(|known| (known.setting, values::assigned(&self.device, known.setting)));
        settings.chain(behaviours).collect()
    }
}

impl DeviceCommand {
    pub fn configuration(&self) -> Option<&Configuration> {
        match self {
            Self::Pipe(options) => Some(&options.configuration),
            Self::Status(options) => Some(&options.configuration),
            Self::Stress(options) => Some(&options.configuration),
            Self::Bench(options) => Some(&options.configuration),
            Self::Selftest(_) => None,
        }
    }
}

impl Cli {
    /// Parses the command line, or exits with code 2.
    pub fn from_command_line() -> Self {
        // A negative number is then told what is allowed, instead of being taken for an option.
        let lenient = |command: clap::Command| command.allow_negative_numbers(true);
        let mut command = lenient(Self::command()).mut_subcommands(lenient);
        let cli = Self::from_arg_matches(&command.get_matches_mut());
        let cli = cli.unwrap_or_else(|error| error.exit());
        if let Err(message) = cli.check() {
            command.error(ErrorKind::ArgumentConflict, message).exit();
        }
        cli
    }

    /// Checks what no option's own parser can.
    fn check(&self) -> Result<(), String> {
        if let Some(option) = self.option_that_needs_sim() {
            return Err(format!("{option} is for the simulator only: add --sim"));
        }
        let command = match &self.command {
            Command::Device(command) => command,
            Command::Attach(_) | Command::Setup(_) if self.simulator.enabled => {
                return Err(
                    "this command is for Windows, not --sim: --dry-run prints what it would run"
                        .into(),
                );
            }
            Command::Attach(_) | Command::Setup(_) => return Ok(()),
        };
        if let DeviceCommand::Status(status::Options { name: Some(_), .. }) = command
            && self.simulator.enabled
        {
            return Err("the simulator has only the test device: leave DEVICE out".into());
        }
        let Some(configuration) = command.configuration() else {
            return Ok(());
        };
        let loops_back = matches!(command, DeviceCommand::Pipe(_) | DeviceCommand::Stress(_));
        if loops_back && configuration.behaviour(RATE.setting) != 0 {
            return Err("this command needs a loopback; allowed for rate: 0".into());
        }
        values::check_together(&configuration.set)
    }

    fn option_that_needs_sim(&self) -> Option<&'static str> {
        let options = &self.simulator;
        let (events, is_random) = match &self.command {
            Command::Device(DeviceCommand::Pipe(pipe)) => (!pipe.events.is_empty(), false),
            Command::Device(DeviceCommand::Stress(_)) => (false, true),
            _ => (false, false),
        };
        let given = [
            ("--event", events),
            ("--drivers", options.drivers.is_some()),
            ("--seed", options.seed.is_some() && !is_random),
            ("--cpus", options.cpus.is_some()),
            ("--trace", options.trace),
            ("--timeline", options.timeline.is_some()),
        ];
        let first = given
            .into_iter()
            .find(|&(_, given)| given && !options.enabled);
        first.map(|(option, _)| option)
    }
}
