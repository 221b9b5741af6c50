//! What a driver links against: import libraries, and the stub that binds it to KMDF.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::builder::built_files;
use crate::system::{run, write_if_changed};
use crate::toolchain::{Toolchain, rust_lld};

/// Exports of the kernel that the compiler calls, or that the bindings do not declare.
const RUNTIME: [&str; 7] = [
    "memcpy", "memmove", "memset", "memcmp", "strlen", "__chkstk", "DbgPrint",
];

/// The version of KMDF that an image asks the loader for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum KmdfVersion {
    V1_31 = 31,
    V1_33 = 33,
}

/// Makes the import libraries under `work`, and returns their paths.
pub(crate) fn imports(work: &Path, bindings: &Path) -> Result<Vec<PathBuf>> {
    let ntddk = fs::read_to_string(bindings.join("ntddk.rs"))?;
    let declared = ntddk
        .lines()
        .filter_map(|line| line.trim_start().strip_prefix("pub fn ")?.split_once('('))
        .map(|(name, _)| name);
    let (hal, kernel) = declared.chain(RUNTIME).partition(|name| is_in_hal(name));
    let loader = vec!["WdfVersionBind", "WdfVersionUnbind"];
    Ok(vec![
        import_library(work, "ntoskrnl.exe", kernel)?,
        import_library(work, "HAL.dll", hal)?,
        import_library(work, "WDFLDR.SYS", loader)?,
    ])
}

fn is_in_hal(name: &str) -> bool {
    name.starts_with("Hal")
        || matches!(
            name,
            "KeQueryPerformanceCounter" | "KeStallExecutionProcessor" | "KeFlushWriteBuffer"
        )
}

fn import_library(work: &Path, module: &str, mut exports: Vec<&str>) -> Result<PathBuf> {
    exports.sort_unstable();
    exports.dedup();
    let definition = work.join("lib").join(module).with_extension("def");
    let library = definition.with_extension("lib");
    let text = format!("LIBRARY {module}\nEXPORTS\n{}\n", exports.join("\n"));
    if write_if_changed(&definition, text)? || !library.exists() {
        run(Command::new(rust_lld()?)
            .args(["-flavor", "link", "/machine:x64"])
            .arg(format!("/def:{}", definition.display()))
            .arg(format!("/out:{}", library.display())))?;
    }
    Ok(library)
}

/// Writes the stub's crate under `work`, and returns its manifest.
pub(crate) fn entry_stub_crate(work: &Path, version: KmdfVersion) -> Result<PathBuf> {
    let minor = version as u32;
    let manifest = work.join(format!("driver-entry/1.{minor}/Cargo.toml"));
    write_if_changed(&manifest.with_file_name("minor_version"), minor.to_string())?;
    write_if_changed(
        &manifest.with_file_name("lib.rs"),
        include_str!("../assets/driver_entry.rs"),
    )?;
    write_if_changed(
        &manifest,
        format!(
            "package = {{ name = 'driver-entry', version = '1.{minor}.0', edition = '2024' }}\n\
             lib.path = 'lib.rs'\n\
             profile.release = {{ panic = 'abort', codegen-units = 1 }}\n\
             [workspace]\n"
        ),
    )?;
    Ok(manifest)
}

/// Builds the stub that binds to `version`, and returns the library.
pub(crate) fn entry_stub(
    work: &Path,
    toolchain: &Toolchain,
    version: KmdfVersion,
) -> Result<PathBuf> {
    let mut cargo = toolchain.cargo("build", work);
    cargo
        .args(["--quiet", "--release", "--manifest-path"])
        .arg(entry_stub_crate(work, version)?)
        .env("CARGO_ENCODED_RUSTFLAGS", "");
    let library = work.join(format!("lib/1.{}/WdfDriverEntry.lib", version as u32));
    for archive in built_files(&mut cargo, "driver_entry.rlib")? {
        write_if_changed(&library, fs::read(archive)?)?;
    }
    Ok(library)
}
