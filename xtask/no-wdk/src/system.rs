//! Running programs, writing files and installing Debian packages.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

/// Runs a command to its end. Failing to start and a non-zero exit are both errors.
pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().to_string_lossy().into_owned();
    let status = command
        .status()
        .with_context(|| format!("cannot start {program}"))?;
    ensure!(status.success(), "{program} failed ({status})");
    Ok(())
}

/// Runs a command and returns its standard output, less the last line break.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = command
        .output()
        .with_context(|| format!("cannot start {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} failed: {complaint}");
    Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
}

/// Writes a file only if it would change, since cargo rebuilds whatever has a newer time stamp.
pub fn write_if_changed(path: &Path, contents: impl AsRef<[u8]>) -> Result<bool> {
    if fs::read(path).is_ok_and(|old| old == contents.as_ref()) {
        return Ok(false);
    }
    fs::create_dir_all(path.parent().context("a file has a folder")?)?;
    fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(true)
}

pub(crate) fn is_installed(package: &str) -> bool {
    output(Command::new("dpkg-query").args(["-W", "-f=${db:Status-Status}", package]))
        .is_ok_and(|status| status == "installed")
}

/// Installs those of the Debian `packages` that are missing, saying so first.
/// Without root it fails with the command to run.
pub fn install_packages(packages: &[&str], purpose: &str) -> Result<()> {
    let mut missing = packages.to_vec();
    missing.retain(|package| !is_installed(package));
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    if output(Command::new("apt-get").arg("--version")).is_err() {
        bail!("{purpose} needs these Debian packages, and this machine has no apt-get: {names}");
    }
    if output(Command::new("id").arg("-u"))? != "0" {
        bail!(
            "{purpose} needs packages that only root can install. Run this, then try again:\n\n    \
             sudo apt-get update && sudo apt-get install --no-install-recommends {names}\n"
        );
    }
    eprintln!("Installing with apt-get, for {purpose}: {names}");
    let apt_get = || {
        let mut command = Command::new("apt-get");
        command
            .args(["-qq", "-o", "DPkg::Lock::Timeout=300"])
            .env("DEBIAN_FRONTEND", "noninteractive")
            .stdin(Stdio::null())
            .stdout(Stdio::null());
        command
    };
    // One unreachable source fails the update, yet the packages may be on another.
    if let Err(error) = run(apt_get().arg("update")) {
        eprintln!("warning: {error}; trying with the package lists that are here");
    }
    run(apt_get()
        .args(["install", "--yes", "--no-install-recommends"])
        .args(missing))
}
