//! Builds what the Wine tests run: `readaheadctl.exe`, the bridge driver and the stand-in tools.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use no_wdk::{Target, Toolchain, install_packages, run};

use crate::workspace::{root, target};

const LINKER: &str = "x86_64-w64-mingw32-gcc-win32";
const PACKAGES: [&str; 2] = ["--package=readaheadctl", "--package=readahead-wine"];
const CLIENT: &str = "--package=serialport-client";

/// `cargo SUBCOMMAND` for the code that runs on Windows, with the linker installed.
fn cargo(subcommand: &str, packages: &[&str]) -> Result<Command> {
    install_packages(&["gcc-mingw-w64-x86-64-win32"], "building for Wine")?;
    let mut cargo = Toolchain::set_up(Target::Program)?.cargo(subcommand, &target("wine-build"));
    cargo
        .current_dir(root())
        .env("CARGO_TARGET_X86_64_PC_WINDOWS_GNU_LINKER", LINKER)
        .args(["--profile", "host"])
        .args(packages);
    Ok(cargo)
}

/// Clippy, on the code that no build for this machine sees.
pub fn clippy() -> Result<Command> {
    cargo("clippy", &[&PACKAGES[..], &[CLIENT]].concat())
}

/// Builds `packages` for Windows, and returns the folder that they are in.
fn build(packages: &[&str]) -> Result<PathBuf> {
    let mut build = cargo("build", packages)?;
    run(&mut build)?;
    let (_, work) = (build.get_envs())
        .find(|(name, _)| *name == "CARGO_TARGET_DIR")
        .context("the toolchain names its target folder")?;
    Ok(Path::new(work.unwrap_or_default())
        .join(Target::Program.triple())
        .join("host"))
}

/// Builds the program on the serialport crate, and returns its path.
pub fn serialport_client() -> Result<PathBuf> {
    Ok(build(&[CLIENT])?.join("serialport-client.exe"))
}

/// Installs Wine, and fills `target/wine`.
pub fn prepare() -> Result<()> {
    // Without the preloader, one start in thousands finds its heap where Wine needs a fixed page.
    let wine = ["wine", "wine64", "wine64-preloader"];
    install_packages(&wine, "running Windows programs in the tests")?;
    let folder = target("wine");
    fs::create_dir_all(&folder)?;
    let built = build(&PACKAGES)?;
    for name in ["readaheadctl.exe", "stand-in.exe", "bridge.dll"] {
        fs::copy(built.join(name), folder.join(name))?;
    }
    let link = |output: &str, inputs: &[&str]| {
        run(Command::new(LINKER)
            .current_dir(&folder)
            .args(["-shared", "-nostdlib", "-o", output])
            .args(inputs))
    };
    // Wine calls a driver's entry point, but Rust's runtime needs a DLL's. So the driver is an
    // image of its own, whose entry point is the DriverEntry that it imports from the DLL.
    let entry = "-Wl,--subsystem,native,--undefined,DriverEntry,--entry,DriverEntry";
    link("bridge.sys", &[entry, "bridge.dll"])?;
    // Rust's std imports ProcessPrng, which Wine 8 has only under its older name.
    let exports = "EXPORTS\nProcessPrng = advapi32.SystemFunction036\n";
    fs::write(folder.join("bcryptprimitives.def"), exports)?;
    link(
        "bcryptprimitives.dll",
        &["-Wl,--entry,0", "bcryptprimitives.def"],
    )
}
