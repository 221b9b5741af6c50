//! The tests and the lints.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use no_wdk::{Model, run};

use crate::workspace::{
    builder, host_cargo, kernel_cargo, kernel_packages, root, target, umdf_manifests,
};
use crate::{build, dist, wine};

const DENY_WARNINGS: [&str; 3] = ["--", "--deny", "warnings"];

pub fn test(arguments: &[String]) -> Result<()> {
    build::drivers()?;
    build::test_drivers()?;
    build::app()?;
    if selects(arguments, "packages") {
        dist::archive()?;
        if cfg!(unix) {
            install_cargo_make()?;
        }
    }
    if selects(arguments, "wine") && cfg!(target_os = "linux") {
        wine::prepare()?;
    }
    run(host_cargo("test").arg("--no-fail-fast").args(arguments))
}

pub fn bench(json: bool) -> Result<()> {
    build::drivers()?;
    build::test_drivers()?;
    run(host_cargo("run")
        .args(["--quiet", "--package", "readahead-bench", "--"])
        .args(json.then_some("--json")))
}

/// Whether `cargo test ARGUMENTS` may run this test target. Some take minutes to prepare for.
fn selects(arguments: &[String], test: &str) -> bool {
    let words: Vec<_> = arguments.iter().flat_map(|each| each.split('=')).collect();
    let named = words.windows(2).filter(|pair| pair[0] == "--test");
    let mut named = named.map(|pair| pair[1]).peekable();
    named.peek().is_none() || named.any(|name| name == test || name.contains(['*', '?', '[']))
}

/// For the tests of Makefile.toml, which look in `target/tools` and then on the PATH.
fn install_cargo_make() -> Result<()> {
    let answers = |program: &Path| Command::new(program).arg("--version").output().is_ok();
    if answers(&target("tools/bin/cargo-make")) || answers(Path::new("cargo-make")) {
        return Ok(());
    }
    eprintln!("Installing with cargo, into target/tools, for checking Makefile.toml: cargo-make");
    run(Command::new(env!("CARGO"))
        .args(["install", "--quiet", "--debug", "--locked"])
        .args(["--no-default-features", "--bin=cargo-make"])
        .args(["cargo-make@0.37.24", "--root"])
        .arg(target("tools"))
        .env("CARGO_PROFILE_DEV_DEBUG", "false"))
}

pub fn lint() -> Result<()> {
    run(Command::new(env!("CARGO"))
        .current_dir(root())
        .args(["fmt", "--all", "--check"]))?;
    run(Command::new("rustfmt")
        .current_dir(root().join("xtask/no-wdk/assets"))
        .args([
            "--check",
            "--edition=2024",
            "driver_entry.rs",
            "driver_entry_um.rs",
            "wdk_build.rs",
        ]))?;

    run(host_cargo("clippy")
        .args(["--locked", "--all-targets"])
        .args(DENY_WARNINGS))?;
    if cfg!(target_os = "linux") {
        // For this target, clippy asks for `const` even in a `thread_local!` that has it.
        let mistaken = "--allow=clippy::missing_const_for_thread_local";
        run(wine::clippy()?.args(DENY_WARNINGS).arg(mistaken))?;
    }

    let packages = kernel_packages()?;
    let named = packages.iter().flat_map(|each| ["--package", &each.name]);
    run(kernel_cargo("clippy", Model::Kmdf)?
        .args(named)
        .args(DENY_WARNINGS))?;
    builder(Model::Kmdf)?.lint_stand_ins()?;
    for manifest in umdf_manifests() {
        run(Command::new(env!("CARGO"))
            .args(["fmt", "--check", "--manifest-path"])
            .arg(&manifest))?;
        run((builder(Model::Umdf)?.cargo("clippy", &manifest)?).args(DENY_WARNINGS))?;
    }

    // The libraries that others build on.
    let for_kernel = ["--package=kmdf", "--package=request-pool"];
    let for_host = [
        "--package=kmdf-sim",
        "--package=pool-state",
        "--package=readahead-protocol",
    ];
    let rustdoc =
        |cargo: &mut Command| run(cargo.arg("--no-deps").env("RUSTDOCFLAGS", "-Dwarnings"));
    rustdoc(kernel_cargo("doc", Model::Kmdf)?.args(for_kernel))?;
    rustdoc(host_cargo("doc").args(for_host))
}
