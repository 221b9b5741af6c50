//! `readaheadctl`: drives the readahead filter and its test device, on Windows or in the simulator.

// What serves the simulator alone is not worth a condition each.
#![cfg_attr(not(simulator), allow(dead_code))]

mod args;
// Away from Windows only a dry run and the tests use it.
#[cfg_attr(not(windows), allow(dead_code))]
mod attach;
mod backend;
mod bench;
mod interrupt;
mod pipe;
mod progress;
mod query;
mod report;
mod selftest;
mod setup;
#[cfg(simulator)]
mod sim;
mod status;
mod stdio;
mod stress;
mod threads;
mod values;
#[cfg(windows)]
mod windows;

use std::process::ExitCode;

use anyhow::Result;

use crate::args::{Cli, Command, DeviceCommand};
use crate::backend::Backend;
use crate::report::Report;
#[cfg(simulator)]
use crate::sim::run as in_simulator;
use crate::stdio::Destination;

fn main() -> ExitCode {
    let cli = Cli::from_command_line();
    let result = match &cli.command {
        Command::Device(command) => with_report(command, |report| {
            interrupt::catch()?;
            match cli.simulator.enabled {
                true => in_simulator(&cli.simulator, command, report),
                false => on_this_machine(command, report),
            }
        }),
        Command::Attach(command) => attach::run(command),
        Command::Setup(command) => setup::run(command),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            stdio::tell(format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// Runs `work`, and writes the report if one was asked for, however the work ends.
fn with_report(
    command: &DeviceCommand,
    work: impl FnOnce(&mut Report) -> Result<()>,
) -> Result<()> {
    let path = match command {
        DeviceCommand::Pipe(options) => options.report.as_deref(),
        _ => None,
    };
    let destination = path.map(Destination::open).transpose()?;
    let mut report = Report::default();
    let result = work(&mut report);
    let Some(destination) = destination else {
        return result;
    };
    report.error = result.as_ref().err().map(|error| format!("{error:#}"));
    result.and(destination.write(&(serde_json::to_string_pretty(&report)? + "\n")))
}

#[cfg(not(simulator))]
fn in_simulator(_: &args::Simulator, _: &DeviceCommand, _: &mut Report) -> Result<()> {
    anyhow::bail!(
        "the simulator runs x86-64 code, so this build has none: use the x64 readaheadctl, which \
         Windows 11 on ARM64 runs too"
    )
}

/// Runs a command against the installed drivers.
#[cfg(windows)]
fn on_this_machine(command: &DeviceCommand, report: &mut Report) -> Result<()> {
    match command {
        DeviceCommand::Status(options) => windows::status(options),
        _ => execute(&windows::Windows, command, report),
    }
}

#[cfg(not(windows))]
fn on_this_machine(_: &DeviceCommand, _: &mut Report) -> Result<()> {
    anyhow::bail!(
        "the drivers can be installed on Windows only: add --sim to run them in the simulator"
    )
}

fn execute(backend: &impl Backend, command: &DeviceCommand, report: &mut Report) -> Result<()> {
    match command {
        DeviceCommand::Bench(options) => bench::run(backend, options),
        DeviceCommand::Pipe(options) => pipe::run(backend, options, report),
        DeviceCommand::Selftest(options) => selftest::run(backend, options),
        DeviceCommand::Status(options) => status::run(backend, options),
        DeviceCommand::Stress(options) => stdio::print(stress::run(backend, options)?),
    }
}
