//! Where things are in the checkout, and cargo set up for each side of it.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use cargo_metadata::{MetadataCommand, Package};
use no_wdk::{Builder, Model};

pub use crate::checkout::root;

/// The manifests of the UMDF drivers, each of which is a workspace of its own.
pub fn umdf_manifests() -> [PathBuf; 2] {
    ["examples/umdf", "tests/umdf-probe"].map(|folder| root().join(folder).join("Cargo.toml"))
}

pub fn manifest() -> PathBuf {
    root().join("Cargo.toml")
}

/// A folder or file under `target/`.
pub fn target(name: &str) -> PathBuf {
    root().join("target").join(name)
}

pub fn builder(model: Model) -> Result<Builder> {
    Builder::set_up(&target("no-wdk"), model)
}

pub fn kernel_cargo(subcommand: &str, model: Model) -> Result<Command> {
    builder(model)?.cargo(subcommand, &manifest())
}

/// `cargo SUBCOMMAND` for the packages that run on this machine.
pub fn host_cargo(subcommand: &str) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .current_dir(root())
        .args([subcommand, "--profile", "host", "--target-dir"])
        .arg(target(""));
    cargo
}

/// The members that stand on the wdk crates: drivers, and the libraries under them.
pub fn kernel_packages() -> Result<Vec<Package>> {
    let mut members = MetadataCommand::new()
        .manifest_path(manifest())
        .no_deps()
        .exec()?
        .packages;
    members.retain(|package| {
        let mut dependencies = package.dependencies.iter();
        dependencies.any(|on| on.name.starts_with("wdk-") || on.name == "kmdf")
    });
    Ok(members)
}
