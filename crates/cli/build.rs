//! Builds the two drivers into a release build of the app, since `cargo install` keeps nothing but
//! the program. Other builds find them beside the program, and are spared the wait.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use no_wdk::{Builder, Model};

/// What the drivers are made of, from the root of the workspace.
const SOURCES: [&str; 5] = ["Cargo.lock", "Cargo.toml", "build.rs", "src", "crates"];

fn main() -> Result<()> {
    println!("cargo::rustc-check-cfg=cfg(embedded_drivers, simulator)");
    println!("cargo::rerun-if-env-changed=READAHEAD_EMBED");
    // The simulator runs the drivers' x86-64 code as it is.
    let system = env::var("CARGO_CFG_TARGET_OS")?;
    if env::var("CARGO_CFG_TARGET_ARCH")? != "x86_64" || !["linux", "windows"].contains(&&*system) {
        return Ok(());
    }
    println!("cargo::rustc-cfg=simulator");
    if env::var("PROFILE")? != "release" || env::var("READAHEAD_EMBED").as_deref() == Ok("0") {
        return Ok(());
    }
    // An absolute path would go on watching the old checkout after a copy.
    for source in SOURCES {
        println!("cargo::rerun-if-changed=../../{source}");
    }
    let workspace = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../..");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let drivers = ["readahead", "readahead-testdev"];
    Builder::set_up(&out.join("no-wdk"), Model::Kmdf)
        .and_then(|builder| builder.build(&workspace.join("Cargo.toml"), &drivers, &out))
        .context("cannot build the drivers for --sim (READAHEAD_EMBED=0 leaves them out)")?;
    println!("cargo::rustc-cfg=embedded_drivers");
    Ok(())
}
