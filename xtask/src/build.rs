//! Builds the drivers and the app.

use std::env::consts::EXE_SUFFIX;
use std::fs;

use anyhow::Result;
use no_wdk::{Model, run};

use crate::workspace::{builder, host_cargo, kernel_packages, manifest, target, umdf_manifests};

const PRODUCT: [&str; 2] = ["readahead", "readahead-testdev"];

/// The filter and the test device, into `target/dist`.
pub fn drivers() -> Result<()> {
    workspace_drivers(|name| PRODUCT.contains(&name), "dist")
}

/// Every other driver of the workspace, and the UMDF drivers, into `target/test-drivers`.
pub fn test_drivers() -> Result<()> {
    workspace_drivers(|name| !PRODUCT.contains(&name), "test-drivers")?;
    let umdf = builder(Model::Umdf)?;
    for manifest in umdf_manifests() {
        umdf.build(&manifest, &[], &target("test-drivers"))?;
    }
    Ok(())
}

fn workspace_drivers(wanted: impl Fn(&str) -> bool, folder: &str) -> Result<()> {
    let packages = kernel_packages()?;
    let names: Vec<&str> = (packages.iter())
        .filter(|package| package.targets.iter().any(|target| target.is_cdylib()))
        .map(|package| package.name.as_str())
        .filter(|name| wanted(name))
        .collect();
    if !names.is_empty() {
        builder(Model::Kmdf)?.build(&manifest(), &names, &target(folder))?;
    }
    Ok(())
}

/// `readaheadctl`, into `target/dist`.
pub fn app() -> Result<()> {
    run(host_cargo("build").args(["--package", "readaheadctl"]))?;
    let name = format!("readaheadctl{EXE_SUFFIX}");
    // Renamed into place, since a program that is running cannot be written to.
    let staged = target("dist").join(format!("{name}.new"));
    fs::copy(target("host").join(&name), &staged)?;
    Ok(fs::rename(staged, target("dist").join(name))?)
}
