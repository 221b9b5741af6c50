//! The archive of `cargo xtask dist` works with no checkout.

use std::env::consts::{ARCH, OS};
use std::fs::{self, File};
use std::process::Command;

use object::{Object, read::pe::PeFile64};
use readahead_tests::workspace;

#[test]
fn unpacked_anywhere_it_pipes_a_file() {
    let name = format!("readahead-{}-{ARCH}-{OS}", env!("CARGO_PKG_VERSION"));
    let elsewhere = tempfile::Builder::new().prefix("an ö").tempdir().unwrap();
    let unpacked = Command::new("tar")
        .arg("-xzf")
        .arg(workspace().join(format!("target/dist/{name}.tar.gz")))
        .current_dir(&elsewhere)
        .status();
    assert!(unpacked.unwrap().success());
    let folder = elsewhere.path().join(name);

    let input = folder.join("README.md");
    let output = Command::new(folder.join("readaheadctl"))
        .args(["--sim", "pipe"])
        .current_dir(&elsewhere)
        .stdin(File::open(&input).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(output.stdout, fs::read(input).unwrap());

    assert!(folder.join("SIMULATOR-ONLY.txt").is_file());
    for driver in ["readahead.sys", "readahead_testdev.sys"] {
        let bytes = fs::read(folder.join(driver)).unwrap();
        let image = PeFile64::parse(&*bytes).unwrap();
        assert!(image.section_by_name(".simonly").is_some());
    }
}
