//! `install`, `uninstall` and `verify`.
//!
//! Each reads the machine's [`State`] and makes a list of [`Step`]s from it. `--dry-run` prints
//! that list and a real run performs it, so the two cannot differ.

#[cfg(windows)]
mod machine;
mod packages;
mod plan;
#[cfg(windows)]
mod report;
mod state;
mod step;
pub mod tool;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};

use self::packages::Packages;
use self::state::{Checks, State};
use self::step::Step;
use crate::values::within;

/// The instance ID of the device that `install` creates, which sets it apart from anyone else's.
pub const OUR_DEVICE: &str = r"ROOT\READAHEAD_TESTDEV\0000";

#[derive(Subcommand)]
pub enum Command {
    /// Trust the test certificate, create the test device and install both drivers (Windows)
    Install {
        /// The folder in which `cargo make` left the two packages [default: the first that has them
        /// of this program's folder, target/release and target/debug]
        #[arg(long, value_name = "DIR")]
        packages: Option<PathBuf>,
        #[command(flatten)]
        manner: Manner,
    },
    /// Undo what install and verify did, and nothing else (Windows)
    Uninstall(Manner),
    /// Arm Driver Verifier; run again after the restart to test under it (Windows)
    Verify(Verify),
}

#[derive(Args)]
pub struct Manner {
    /// Print the commands and change nothing; works on any system
    #[arg(long)]
    dry_run: bool,
    /// How long pnputil, certutil or verifier may take
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = within::<u64>(1..=3600))]
    timeout: u64,
}

#[derive(Args)]
pub struct Verify {
    /// Also have requests below the drivers return STATUS_PENDING at random
    #[arg(long, group = "mode")]
    force_pending: bool,
    /// Also fail 6% of the two drivers' allocations, from a minute after boot
    #[arg(long, group = "mode")]
    low_resources: bool,
    /// Use KMDF's verifier alone, which needs no restart, and test at once
    #[arg(long, group = "mode")]
    kmdf_only: bool,
    /// Disarm both verifiers
    #[arg(long, group = "mode")]
    off: bool,
    /// Where the report goes
    #[arg(long, value_name = "FILE", default_value = "readahead-verify.txt")]
    report: PathBuf,
    #[command(flatten)]
    manner: Manner,
}

impl Verify {
    fn plan(&self, state: &State) -> Result<Vec<Step>> {
        let checks = match self {
            Self { off: true, .. } => return Ok(plan::verify_off(state)),
            _ if self.kmdf_only => return plan::verify_kmdf(state, &self.report),
            _ if self.force_pending => Checks::ForcedPending,
            _ if self.low_resources => Checks::LowResources,
            _ => Checks::Standard,
        };
        plan::verify(state, checks, &self.report)
    }
}

pub fn run(command: &Command) -> Result<()> {
    let (Command::Install { manner, .. }
    | Command::Uninstall(manner)
    | Command::Verify(Verify { manner, .. })) = command;
    let state = machine::state(command, manner)?;
    let steps = match command {
        Command::Install { packages, .. } => {
            let packages = Packages::find(packages.as_deref(), manner.dry_run)?;
            plan::install(&state, &packages)
        }
        Command::Uninstall(_) => plan::uninstall(&state),
        Command::Verify(options) => options.plan(&state)?,
    };
    if !manner.dry_run {
        return machine::perform(&steps, manner);
    }
    for line in steps.iter().flat_map(Step::script) {
        writeln!(io::stdout(), "{line}")?;
    }
    Ok(())
}

/// Off Windows there is no machine to ask or to change.
#[cfg(not(windows))]
mod machine {
    use anyhow::{Result, bail, ensure};

    use super::state::{Checks, Published, STORES, State, Trust};
    use super::{Command, Manner, OUR_DEVICE, Step, Verify, plan};

    const ELSEWHERE: &str = "this command changes a Windows machine: --dry-run prints what it runs";

    /// The machine on which `command` has the most to do.
    pub fn state(command: &Command, manner: &Manner) -> Result<State> {
        ensure!(manner.dry_run, ELSEWHERE);
        let mut state = State::default();
        if !matches!(command, Command::Install { .. }) {
            state.devices.push(OUR_DEVICE.into());
        }
        if let Command::Uninstall(_) | Command::Verify(Verify { off: true, .. }) = command {
            state.trusted = STORES.map(|store| Trust::new(store, "THUMBPRINT")).into();
            state.record.trusted = state.trusted.clone();
            for name in ["oemNN.inf", "oemMM.inf"] {
                let (name, digest) = (name.to_owned(), name.to_owned());
                state.record.packages.push(digest.clone());
                state.published.push(Published { name, digest });
            }
            state.record.verifier_changed = true;
            state.record.checks = Some(Checks::Standard);
            for (place, value) in plan::kmdf_verifier_values() {
                state.record.replaced.push((place.clone(), None));
                state.values.push((place, value));
            }
        }
        Ok(state)
    }

    pub fn perform(_: &[Step], _: &Manner) -> Result<()> {
        bail!(ELSEWHERE)
    }
}
