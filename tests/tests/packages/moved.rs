//! In a checkout that was moved or copied with its `target/`, nothing leads back to the old one.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use readahead_tests::workspace;
use tempfile::TempDir;

/// Enough of a checkout to be known as one. Nothing is built in it, and its manifest is broken.
fn other_checkout() -> TempDir {
    let checkout = tempfile::tempdir_in(readahead_tests::kept_files()).unwrap();
    fs::create_dir_all(checkout.path().join("xtask/no-wdk")).unwrap();
    fs::write(checkout.path().join("xtask/no-wdk/Cargo.toml"), "").unwrap();
    fs::write(checkout.path().join("Cargo.toml"), "the other manifest").unwrap();
    checkout
}

/// What `program` prints as it fails in `checkout`: started by cargo, and started by hand.
fn complaints(program: &Path, arguments: &[&str], checkout: &Path) -> [String; 2] {
    let moved = checkout.join("program.exe");
    // A link, since a copy that another thread's child still has open cannot be started.
    let linked = fs::hard_link(program, &moved);
    (linked.or_else(|_| fs::copy(program, &moved).map(drop))).unwrap();
    let (mut by_cargo, mut by_hand) = (Command::new(program), Command::new(moved));
    by_cargo.env("CARGO_MANIFEST_DIR", checkout.join("xtask"));
    by_hand.env_remove("CARGO_MANIFEST_DIR");
    [by_cargo, by_hand].map(|mut command| {
        let output = command.args(arguments).output().unwrap();
        assert!(!output.status.success(), "it worked on the old checkout");
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    })
}

#[test]
fn xtask_reads_the_new_manifest() {
    let checkout = other_checkout();
    let target = env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into());
    let xtask = (workspace().join(target)).join(format!("host/xtask{}", env::consts::EXE_SUFFIX));
    for said in complaints(&xtask, &["build", "--drivers-only"], checkout.path()) {
        assert!(said.contains("the other manifest"), "{said}");
    }
}

#[test]
fn the_tests_look_for_the_new_drivers() {
    let checkout = other_checkout();
    let missing = checkout.path().join("target").join("dist/readahead.sys");
    let missing = format!("{} is missing", missing.display());
    let test = ["infs::package_image_catalog_and_service_share_one_name"];
    for said in complaints(&env::current_exe().unwrap(), &test, checkout.path()) {
        assert!(said.contains(&missing), "{said}");
    }
}

#[test]
fn no_source_file_compiles_in_a_path_of_the_checkout() {
    let macros = ["MANIFEST_", "BIN_EXE_", "TARGET_TMPDIR"].map(|it| format!("env!(\"CARGO_{it}"));
    let mut sources = readahead_tests::files_under(workspace(), "rs");
    assert!(sources.len() > 100);
    sources.retain(|file| {
        let source = fs::read_to_string(file).unwrap();
        macros.iter().any(|it| source.contains(it))
    });
    assert!(sources.is_empty(), "see tests/src/lib.rs: {sources:#?}");
}
