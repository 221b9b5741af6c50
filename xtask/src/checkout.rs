//! Finds the checkout at run time, for xtask and for the tests.
//!
//! Cargo does not rebuild a program whose checkout has been moved or copied, so a path that was
//! compiled in would lead back to the old one.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// The root of the checkout that holds the package which cargo is running, or failing that this
/// program, or the current folder.
pub fn root() -> &'static Path {
    static ROOT: LazyLock<PathBuf> = LazyLock::new(|| {
        let starts = [
            env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from),
            env::current_exe().ok(),
            env::current_dir().ok(),
        ];
        (starts.iter().flatten())
            .flat_map(|start| start.ancestors())
            .find(|folder| folder.join("xtask/no-wdk/Cargo.toml").is_file())
            .expect("this program must be run in a checkout of readahead")
            .to_owned()
    });
    &ROOT
}
