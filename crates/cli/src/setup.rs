//! `install`, `uninstall` and `verify`.
//!
//! Each reads the machine's [`State`] and makes a list of [`Step`]s from it. `--dry-run` prints
//! that list and a real run performs it, so the two cannot differ.

mod inf;
#[cfg(windows)]
mod machine;
mod packages;
mod plan;
#[cfg(windows)]
mod report;
mod state;
mod step;
pub mod tool;
mod verification;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};

use self::packages::Search;
use self::state::{Checks, State};
use self::step::Step;
use crate::stdio;
use crate::values::{self, within};

/// The instance ID of the device that `install` creates, which sets it apart from anyone else's.
pub const OUR_DEVICE: &str = r"ROOT\READAHEAD_TESTDEV\0000";

#[cfg(not(windows))]
pub const ELSEWHERE: &str = "this command changes a Windows machine: --dry-run prints what it runs";

#[derive(Subcommand)]
pub enum Command {
    /// Trust the test certificate, and install the filter and the test device (Windows)
    Install {
        /// The folder in which `cargo make` left the packages [default: the newest build for this
        /// processor, in this program's folder or under target]
        #[arg(long, value_name = "DIR")]
        packages: Option<PathBuf>,
        /// Leave the test device out, and remove it if it is there
        #[arg(long)]
        filter_only: bool,
        /// Make the test device a serial port of this name
        #[arg(long, value_name = "COMn", conflicts_with = "filter_only", value_parser = values::port_name)]
        port_name: Option<String>,
        #[command(flatten)]
        manner: Manner,
    },
    /// Undo what install, attach and verify did, and nothing else (Windows)
    Uninstall(Manner),
    /// Arm Driver Verifier; run again after the restart to test under it (Windows)
    Verify(Verify),
}

#[derive(Args)]
pub struct Manner {
    /// Print the commands and change nothing; works on any system
    #[arg(long)]
    pub dry_run: bool,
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
            Self { off: true, .. } => return Ok(verification::verify_off(state)),
            _ if self.kmdf_only => return verification::verify_kmdf(state, &self.report),
            _ if self.force_pending => Checks::ForcedPending,
            _ if self.low_resources => Checks::LowResources,
            _ => Checks::Standard,
        };
        verification::verify(state, checks, &self.report)
    }
}

pub fn run(command: &Command) -> Result<()> {
    let (Command::Install { manner, .. }
    | Command::Uninstall(manner)
    | Command::Verify(Verify { manner, .. })) = command;
    let _turn = machine::take_turn(manner)?;
    let state = machine::state(command, manner)?;
    let steps = match command {
        Command::Install {
            packages,
            filter_only,
            port_name,
            ..
        } => {
            let search = Search {
                folder: packages.as_deref(),
                with_test_device: !filter_only,
                processor: machine::processor()?,
                dry_run: manner.dry_run,
            };
            plan::install(&state, &search.find()?, port_name.as_deref())?
        }
        Command::Uninstall(_) => plan::uninstall(&state)?,
        Command::Verify(options) => options.plan(&state)?,
    };
    if !manner.dry_run {
        return machine::perform(&steps, manner);
    }
    steps
        .iter()
        .flat_map(Step::script)
        .try_for_each(stdio::print)
}

/// Off Windows there is no machine to ask or to change.
#[cfg(not(windows))]
mod machine {
    use anyhow::{Result, bail, ensure};

    use super::inf::{Inf, Role};
    use super::state::{Checks, Published, STORES, State, Trust};
    use super::{Command, ELSEWHERE, Manner, OUR_DEVICE, Step, Verify, verification};

    pub fn take_turn(manner: &Manner) -> Result<Option<()>> {
        ensure!(manner.dry_run, ELSEWHERE);
        Ok(None)
    }

    pub fn processor() -> Result<Option<object::Architecture>> {
        Ok(None)
    }

    /// The machine on which `command` has the most to do.
    pub fn state(command: &Command, _: &Manner) -> Result<State> {
        let mut state = State::default();
        if !matches!(command, Command::Install { .. }) {
            state.devices.push(OUR_DEVICE.into());
            state.attached.push(OUR_DEVICE.into());
        }
        if let Command::Uninstall(_) | Command::Verify(Verify { off: true, .. }) = command {
            state.trusted = STORES.map(|store| Trust::new(store, "THUMBPRINT")).into();
            state.record.trusted = state.trusted.clone();
            for (name, role) in [("oemNN.inf", Role::TestDevice), ("oemMM.inf", Role::Filter)] {
                let (name, digest) = (name.to_owned(), name.to_owned());
                state.record.packages.push(digest.clone());
                let inf = Inf {
                    role,
                    ..Inf::default()
                };
                state.published.push(Published { name, digest, inf });
            }
            state.record.verifier_changed = true;
            state.record.checks = Some(Checks::Standard);
            for (place, value) in verification::kmdf_verifier_values() {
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
