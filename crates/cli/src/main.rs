//! `readaheadctl`: drives the readahead filter and its test device, on Windows or in the simulator.

mod args;
mod backend;
mod query;
mod status;
mod values;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Result, bail};

use crate::args::{Cli, Command, DeviceCommand};
use crate::backend::Backend;

fn main() -> ExitCode {
    let cli = Cli::from_command_line();
    let result = match &cli.command {
        Command::Device(command) => on_this_machine(command),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // With standard error closed too, the exit code is all that is left to tell.
            let _ = writeln!(io::stderr(), "readaheadctl: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Runs a command against the installed drivers.
fn on_this_machine(_: &DeviceCommand) -> Result<()> {
    bail!("the drivers can be installed on Windows only: add --sim to run them in the simulator")
}

fn execute(backend: &impl Backend, command: &DeviceCommand) -> Result<()> {
    match command {
        DeviceCommand::Status(options) => status::run(backend, options),
    }
}
