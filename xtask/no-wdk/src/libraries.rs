//! What a driver links against: import libraries, and the stub that binds it to its framework.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::bindings::Model;
use crate::builder::built_files;
use crate::system::{run, write_if_changed};
use crate::toolchain::{Toolchain, rust_lld};

/// Exports of the kernel that the compiler calls, or that the bindings do not declare.
const RUNTIME: [&str; 8] = [
    "memcpy",
    "memmove",
    "memset",
    "memcmp",
    "strlen",
    "__chkstk",
    "DbgPrint",
    "PsGetCurrentThread",
];

/// What a UMDF driver without `std` can import.
const USER_MODE: [(&str, &[&str]); 3] = [
    (
        "ntdll.dll",
        &[
            "memcpy", "memmove", "memset", "memcmp", "strlen", "__chkstk",
        ],
    ),
    (
        "kernel32.dll",
        &[
            "GetCurrentThreadId",
            "GetProcessHeap",
            "HeapAlloc",
            "HeapFree",
            "RaiseFailFastException",
        ],
    ),
    (SYNCHRONIZATION, &["WaitOnAddress", "WakeByAddressAll"]),
];

/// The API set behind the SDK's `synchronization.lib`, which crates link by that name.
const SYNCHRONIZATION: &str = "api-ms-win-core-synch-l1-2-0.dll";

/// The framework that an image asks the loader for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Framework {
    pub model: Model,
    pub minor: u32,
}

impl Framework {
    fn version(self) -> String {
        match self.model {
            Model::Kmdf => format!("1.{}", self.minor),
            Model::Umdf => format!("2.{}", self.minor),
        }
    }
}

/// Makes the import libraries under `work`, and returns their paths.
pub(crate) fn imports(work: &Path, bindings: &Path, model: Model) -> Result<Vec<PathBuf>> {
    if model == Model::Umdf {
        let library = |(module, names): (&str, &[&str])| import_library(work, module, names.into());
        return USER_MODE.into_iter().map(library).collect();
    }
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
    let name = if module == SYNCHRONIZATION {
        "synchronization"
    } else {
        module
    };
    let definition = work.join("lib").join(name).with_extension("def");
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
pub(crate) fn entry_stub_crate(work: &Path, framework: Framework) -> Result<PathBuf> {
    let (version, minor) = (framework.version(), framework.minor);
    let manifest = work.join(format!("driver-entry/{version}/Cargo.toml"));
    write_if_changed(&manifest.with_file_name("minor_version"), minor.to_string())?;
    write_if_changed(
        &manifest.with_file_name("lib.rs"),
        match framework.model {
            Model::Kmdf => include_str!("../assets/driver_entry.rs"),
            Model::Umdf => include_str!("../assets/driver_entry_um.rs"),
        },
    )?;
    write_if_changed(
        &manifest,
        format!(
            "package = {{ name = 'driver-entry', version = '{version}.0', edition = '2024' }}\n\
             lib.path = 'lib.rs'\n\
             profile.release = {{ panic = 'abort', codegen-units = 1 }}\n\
             [workspace]\n"
        ),
    )?;
    Ok(manifest)
}

/// Builds the stub that binds to `framework`, and returns the library.
pub(crate) fn entry_stub(
    work: &Path,
    toolchain: &Toolchain,
    framework: Framework,
) -> Result<PathBuf> {
    let mut cargo = toolchain.cargo("build", work);
    cargo
        .args(["--quiet", "--release", "--manifest-path"])
        .arg(entry_stub_crate(work, framework)?)
        .env("CARGO_ENCODED_RUSTFLAGS", "");
    let library = work.join(format!("lib/{}/WdfDriverEntry.lib", framework.version()));
    for archive in built_files(&mut cargo, "driver_entry.rlib")? {
        write_if_changed(&library, fs::read(archive)?)?;
    }
    Ok(library)
}
