//! What the scenarios in `tests/` share. They run against the files that `cargo xtask test` builds.

#[path = "../../xtask/src/checkout.rs"]
mod checkout;
pub mod differential;
pub mod explore;
mod lower;
pub mod rig;
pub mod serial;

use std::env::consts::EXE_SUFFIX;
use std::path::{Path, PathBuf};

pub use checkout::root as workspace;
pub use lower::{Arrival, Lower};

/// The variable that names another build of the filter, such as one with a planted fault.
pub const OTHER_FILTER: &str = "READAHEAD_FILTER";

/// The filter, or the build that [`OTHER_FILTER`] names.
pub fn filter() -> PathBuf {
    std::env::var_os(OTHER_FILTER).map_or_else(|| built("dist/readahead.sys"), PathBuf::from)
}

/// The test device.
pub fn testdev() -> PathBuf {
    built("dist/readahead_testdev.sys")
}

/// The user-mode app, with both drivers beside it.
pub fn readaheadctl() -> PathBuf {
    built(&format!("dist/readaheadctl{EXE_SUFFIX}"))
}

/// A test or example driver, by its file's stem.
pub fn test_driver(name: &str) -> PathBuf {
    built(&format!("test-drivers/{name}.sys"))
}

/// A UMDF test or example driver, by its file's stem.
pub fn umdf_driver(name: &str) -> PathBuf {
    built(&format!("test-drivers/{name}.dll"))
}

/// A program of this package, such as `soak`, which cargo builds along with the running test.
pub fn program(name: &str) -> PathBuf {
    let test = std::env::current_exe().expect("the test has a path");
    let profile = test.ancestors().nth(2).expect("a test is in `deps`");
    profile.join(format!("{name}{EXE_SUFFIX}"))
}

/// A folder under `target/` for files that a test keeps between runs.
pub fn kept_files() -> PathBuf {
    let folder = workspace().join("target/tmp");
    std::fs::create_dir_all(&folder).expect("the target folder can be written to");
    folder
}

/// The manifest of a KMDF driver outside the workspace: `own`, which ends inside its
/// `[dependencies]`, and then the wdk crates and the driver model.
pub fn driver_manifest(own: &str, kmdf_minor: u32) -> String {
    format!(
        r#"{own}
        wdk-alloc = "0.4"
        wdk-panic = "0.5"
        wdk-sys = "0.5"

        [build-dependencies]
        wdk-build = "0.6"

        [workspace.metadata.wdk.driver-model]
        driver-type = "KMDF"
        kmdf-version-major = 1
        target-kmdf-version-minor = {kmdf_minor}
        "#
    )
}

/// The files with this extension at any depth under `folder`, but for git's and cargo's.
pub fn files_under(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).expect("the folder can be read") {
        let path = entry.expect("the folder can be read").path();
        if path.is_dir() && !path.ends_with("target") && !path.ends_with(".git") {
            files.extend(files_under(&path, extension));
        } else if path.extension().is_some_and(|its| its == extension) {
            files.push(path);
        }
    }
    files
}

fn built(file: &str) -> PathBuf {
    let path = workspace().join("target").join(file);
    assert!(
        path.is_file(),
        "{} is missing: run the tests with `cargo xtask test`",
        path.display()
    );
    path
}
