//! `cargo xtask`: sets up, builds, tests and measures readahead.

mod build;
mod check;
mod checkout;
mod clients;
mod demo;
mod dist;
mod foreign;
mod mutants;
mod soak;
mod wine;
mod workspace;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use no_wdk::Model;

/// Sets up, builds, tests and measures readahead. Each command installs what it is missing.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build, and show the filter at work in the simulator
    Demo,
    /// Build readaheadctl and both drivers into target/dist
    Build {
        /// Build this driver crate instead. It must take the wdk crates from crates.io, with no
        /// feature of wdk-sys that needs more headers, and must not use wdk_build::Config
        #[arg(long, value_name = "DIR", conflicts_with_all = ["tests", "drivers_only"])]
        driver: Option<PathBuf>,
        /// Also build the test and example drivers, into target/test-drivers
        #[arg(long)]
        tests: bool,
        /// Leave readaheadctl out
        #[arg(long)]
        drivers_only: bool,
    },
    /// Build, and leave an archive in target/dist that works anywhere with --sim
    Dist,
    /// Build everything and run every test
    Test {
        /// Passed to `cargo test`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Run the filter through a million schedules in the simulator, or replay one
    #[command(disable_help_flag = true)]
    Soak {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Measure the filter beside its baselines, in the simulator
    Bench {
        /// Print JSON instead of a table
        #[arg(long)]
        json: bool,
    },
    /// Plant faults in a copy of the filter, one at a time, and show which tests catch each
    Mutants {
        /// Plant only these
        #[arg(value_name = "FAULT", value_parser = clap::builder::PossibleValuesParser::new(mutants::names()))]
        only: Vec<String>,
    },
    /// Run real serial libraries under Wine, with and without the filter
    Clients {
        /// Run only these
        #[arg(value_name = "CLIENT", value_parser = clap::builder::PossibleValuesParser::new(clients::names()))]
        only: Vec<String>,
    },
    /// Run rustfmt and clippy on all code, and rustdoc on the libraries, with warnings denied
    Lint,
    /// Run a cargo command for the kernel target, such as `check -p kmdf` or `doc -p request-pool`
    Kernel {
        /// The cargo command
        command: String,
        /// Its arguments
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

fn perform(task: Task) -> Result<()> {
    match task {
        Task::Demo => demo::demo(),
        Task::Build {
            driver: Some(folder),
            ..
        } => foreign::driver(&folder),
        Task::Build {
            driver: None,
            tests,
            drivers_only,
        } => {
            build::drivers()?;
            if tests {
                build::test_drivers()?;
            }
            if drivers_only { Ok(()) } else { build::app() }
        }
        Task::Dist => {
            build::drivers()?;
            build::app()?;
            eprintln!("Packed {}", dist::archive()?.display());
            Ok(())
        }
        Task::Test { arguments } => check::test(&arguments),
        Task::Soak { arguments } => soak::run(&arguments),
        Task::Bench { json } => check::bench(json),
        Task::Mutants { only } => mutants::run(&only),
        Task::Clients { only } => clients::run(&only),
        Task::Lint => check::lint(),
        Task::Kernel { command, arguments } => {
            no_wdk::run(workspace::kernel_cargo(&command, Model::Kmdf)?.args(arguments))
        }
    }
}

fn main() -> ExitCode {
    match perform(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
