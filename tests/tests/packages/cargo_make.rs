//! The real cargo-make runs our makefiles and wdk-build's, all unchanged, in a copy of the checkout.
//! Only the programs at the leaves of the task graph are stand-ins.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs};

use readahead_tests::workspace;
use tempfile::TempDir;

const X64: &str = "x86_64-pc-windows-msvc";
const TOOLS: &str = "cargo rust-script stampinf inf2cat infverif makecert signtool";

struct Checkout(TempDir);

impl Checkout {
    fn new() -> Self {
        let checkout = Self(tempfile::tempdir().unwrap());
        copy_sources(workspace(), &checkout.root());
        let stand_in = workspace().join("tests/tests/packages/stand-in.sh");
        for tool in TOOLS.split(' ') {
            symlink(&stand_in, checkout.0.path().join(tool)).unwrap();
        }
        checkout
    }

    fn root(&self) -> PathBuf {
        self.0.path().join("Zoë's drivers")
    }

    fn out(&self) -> PathBuf {
        self.root().join("target/out")
    }

    fn make(&self, triple: &str, arguments: &[&str]) -> Output {
        let ours = [self.0.path().into(), workspace().join("target/tools/bin")];
        let inherited = env::var_os("PATH").unwrap();
        let path = env::join_paths(ours.into_iter().chain(env::split_paths(&inherited)));
        Command::new("cargo-make")
            .args(["make", "--disable-check-for-updates"])
            .args(arguments)
            .current_dir(self.root())
            .env("PATH", path.unwrap())
            .env("REAL_CARGO", env!("CARGO"))
            .env("UPSTREAM", upstream_makefile())
            .env("LOG", self.0.path().join("log"))
            .env("TRIPLE", triple)
            .env_remove("CARGO_TARGET_DIR")
            .output()
            .expect("cargo-make is missing: run the tests with `cargo xtask test`")
    }

    /// The command lines with which `tool` was run.
    fn calls(&self, tool: &str) -> Vec<String> {
        let log = fs::read_to_string(self.0.path().join("log")).unwrap();
        let log = log.replace(self.out().to_str().unwrap(), "OUT");
        // cargo-make adds this wherever the environment says that it is in CI.
        let log = log.replace(" --verbose", "");
        let calls = log.lines().filter_map(|line| line.strip_prefix(tool));
        let mut calls: Vec<_> = calls.map(|line| line.trim().to_owned()).collect();
        // wdk-build's graph reaches its build task twice.
        calls.dedup();
        calls
    }
}

fn copy_sources(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let name = entry.file_name();
        if entry.path().is_file() {
            fs::copy(entry.path(), to.join(name)).unwrap();
        } else if name != "target" && name != ".git" {
            copy_sources(&entry.path(), &to.join(name));
        }
    }
}

/// The makefile of the wdk-build in Cargo.lock, which is the one that the load script would link to.
fn upstream_makefile() -> PathBuf {
    let metadata = Command::new(env!("CARGO"))
        .args(["metadata", "--locked", "--format-version=1"])
        .current_dir(workspace())
        .output()
        .unwrap();
    let metadata: serde_json::Value = serde_json::from_slice(&metadata.stdout).unwrap();
    let packages = metadata["packages"].as_array().unwrap().iter();
    let found: Vec<_> = packages.filter(|it| it["name"] == "wdk-build").collect();
    let [wdk_build] = found[..] else {
        panic!("the load script needs exactly one wdk-build in the graph");
    };
    let ours = fs::read_to_string(workspace().join("Makefile.toml")).unwrap();
    assert!(ours.contains(&format!("//! wdk-build = {}\n", wdk_build["version"])));
    Path::new(wdk_build["manifest_path"].as_str().unwrap())
        .with_file_name("rust-driver-makefile.toml")
}

fn assert_succeeded(output: &Output) {
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{out}{err}");
}

#[test]
fn the_root_packages_both_drivers_and_builds_nothing_else() {
    let checkout = Checkout::new();
    assert_succeeded(&checkout.make(X64, &[]));
    assert_eq!(
        checkout.calls("cargo build"),
        ["--package readahead-testdev", "--package readahead"]
    );
    let drivers = [("readahead_testdev", "crates/testdev"), ("readahead", ".")];
    for (index, (name, folder)) in drivers.into_iter().enumerate() {
        let package = checkout.out().join(format!("{name}_package"));
        assert_eq!(
            fs::read(package.join(format!("{name}.inf"))).unwrap(),
            fs::read(workspace().join(folder).join("driver.inx")).unwrap()
        );
        for file in ["sys", "pdb", "cat"].map(|extension| format!("{name}.{extension}")) {
            assert!(package.join(file).is_file());
        }
        assert!(package.join("WDRLocalTestCert.cer").is_file());
        assert_eq!(
            checkout.calls("stampinf")[index],
            format!("-f OUT/{name}.inf -d * -a amd64 -c {name}.cat -v * -k 1.31")
        );
        assert_eq!(
            checkout.calls("infverif")[index],
            format!("/v /w OUT/{name}.inf")
        );
        for extension in ["sys", "cat"] {
            let file = format!("OUT/{name}_package/{name}.{extension}");
            let signed = checkout.calls("signtool sign");
            assert!(signed.iter().any(|call| call.ends_with(&file)));
        }
    }
}

#[test]
fn release_and_target_reach_both_builds() {
    let (checkout, arm64) = (Checkout::new(), "aarch64-pc-windows-msvc");
    let arguments = ["default", "--release", "--target", arm64];
    assert_succeeded(&checkout.make(arm64, &arguments));
    let expected = ["readahead-testdev", "readahead"]
        .map(|name| format!("--package {name} --release --target {arm64}"));
    assert_eq!(checkout.calls("cargo build"), expected);
    assert!(checkout.calls("stampinf")[0].contains("-a arm64"));
}

#[test]
fn a_missing_inx_fails_the_build() {
    let checkout = Checkout::new();
    fs::remove_file(checkout.root().join("crates/testdev/driver.inx")).unwrap();
    assert!(!checkout.make(X64, &[]).status.success());
    assert_eq!(checkout.calls("cargo build").len(), 1);
    assert_eq!(checkout.calls("stampinf").len(), 0);
}
