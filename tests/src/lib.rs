//! What the scenarios in `tests/` share. They run against the files that `cargo xtask test` builds.

pub mod explore;
mod lower;
pub mod rig;

use std::env::consts::EXE_SUFFIX;
use std::path::{Path, PathBuf};

pub use lower::{Arrival, Lower};

/// The root of the checkout.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("the tests are a folder of the workspace")
}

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

fn built(file: &str) -> PathBuf {
    let path = workspace().join("target").join(file);
    assert!(
        path.is_file(),
        "{} is missing: run the tests with `cargo xtask test`",
        path.display()
    );
    path
}
