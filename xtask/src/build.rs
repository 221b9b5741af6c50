//! Builds the drivers and the app.

use std::env::consts::EXE_SUFFIX;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use cargo_metadata::{MetadataCommand, Package};
use no_wdk::{Model, run};

use crate::workspace::{builder, host_cargo, kernel_packages, manifest, target};

const PRODUCT: [&str; 2] = ["readahead", "readahead-testdev"];

const WDK_VERSIONS: [(&str, &str); 5] = [
    ("wdk", "0.5.0"),
    ("wdk-alloc", "0.4.2"),
    ("wdk-build", "0.6.0"),
    ("wdk-panic", "0.5.0"),
    ("wdk-sys", "0.5.2"),
];

/// The filter and the test device, into `target/dist`.
pub fn drivers() -> Result<()> {
    workspace_drivers(|name| PRODUCT.contains(&name), "dist")
}

/// Every other driver of the workspace, into `target/test-drivers`.
pub fn test_drivers() -> Result<()> {
    workspace_drivers(|name| !PRODUCT.contains(&name), "test-drivers")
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

/// Someone else's driver, into `target/dist`.
pub fn foreign_driver(folder: &Path) -> Result<()> {
    let manifest = std::path::absolute(folder.join("Cargo.toml"))?;
    ensure!(
        manifest.is_file(),
        "{} has no Cargo.toml: --driver takes the folder of a driver crate",
        folder.display()
    );
    // Named, because at the root of a workspace cargo would build the default members instead.
    let real_path = fs::canonicalize(&manifest)?;
    let members = MetadataCommand::new()
        .manifest_path(&manifest)
        .no_deps()
        .exec()?
        .packages;
    let package = (members.iter())
        .find(|member| fs::canonicalize(&member.manifest_path).is_ok_and(|path| path == real_path))
        .with_context(|| {
            let folder = folder.display();
            format!("{folder} is a workspace: --driver takes the folder of one driver crate")
        })?;
    check_wdk_versions(package)?;
    for image in builder(Model::Kmdf)?.build(&manifest, &[&package.name], &target("dist"))? {
        eprintln!("Built {} (for the simulator only)", image.display());
    }
    Ok(())
}

/// Any other version pulls in the real wdk-build, which fails with errors that say nothing of why.
fn check_wdk_versions(package: &Package) -> Result<()> {
    for dependency in &package.dependencies {
        if let Some((name, version)) = WDK_VERSIONS
            .iter()
            .find(|(name, _)| *name == dependency.name)
        {
            ensure!(
                dependency.req.matches(&version.parse()?),
                "{} asks for {name} {}, but building without the WDK needs {name} {version}: change its Cargo.toml",
                package.name,
                dependency.req
            );
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_on_older_wdk_crates_is_told_which_version_it_needs() {
        let folder = target("tmp/old-driver");
        fs::create_dir_all(&folder).unwrap();
        let manifest = "package = { name = 'old', edition = '2024' }\nlib.path = 'lib.rs'\n\
                        dependencies.wdk = '0.4.1'\n[workspace]\n";
        fs::write(folder.join("Cargo.toml"), manifest).unwrap();
        let error = foreign_driver(&folder).unwrap_err().to_string();
        assert!(
            error.contains("wdk ^0.4.1") && error.contains("wdk 0.5.0"),
            "{error}"
        );
    }
}
