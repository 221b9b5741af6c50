//! The tests and the lints.

use std::process::Command;

use anyhow::Result;
use no_wdk::{Model, run};

use crate::build;
use crate::workspace::{builder, host_cargo, kernel_cargo, kernel_packages, root};

const DENY_WARNINGS: [&str; 3] = ["--", "--deny", "warnings"];

pub fn test(arguments: &[String]) -> Result<()> {
    build::drivers()?;
    build::test_drivers()?;
    build::app()?;
    run(host_cargo("test").arg("--no-fail-fast").args(arguments))
}

pub fn bench(json: bool) -> Result<()> {
    build::drivers()?;
    build::test_drivers()?;
    run(host_cargo("run")
        .args(["--quiet", "--package", "readahead-bench", "--"])
        .args(json.then_some("--json")))
}

pub fn lint() -> Result<()> {
    run(Command::new(env!("CARGO"))
        .current_dir(root())
        .args(["fmt", "--all", "--check"]))?;
    run(Command::new("rustfmt")
        .current_dir(root().join("xtask/no-wdk/assets"))
        .args([
            "--check",
            "--edition=2024",
            "driver_entry.rs",
            "wdk_build.rs",
        ]))?;

    run(host_cargo("clippy")
        .args(["--locked", "--all-targets"])
        .args(DENY_WARNINGS))?;

    let packages = kernel_packages()?;
    let named = packages.iter().flat_map(|each| ["--package", &each.name]);
    run(kernel_cargo("clippy", Model::Kmdf)?
        .args(named)
        .args(DENY_WARNINGS))?;
    builder(Model::Kmdf)?.lint_stand_ins()
}
