//! Finds, or installs, a compiler that can build for Windows.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::system::{install_packages, is_installed, output};

/// Debian's compiler comes with the library's source, from which any target can be built.
const DEBIAN_PACKAGES: [&str; 4] = ["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"];

/// What is being built for Windows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// A `no_std` driver.
    Kernel,
    /// A program with `std`, linked by mingw-w64.
    Program,
}

impl Target {
    /// The target's name for rustc.
    pub const fn triple(self) -> &'static str {
        match self {
            Self::Kernel => "x86_64-pc-windows-msvc",
            Self::Program => "x86_64-pc-windows-gnu",
        }
    }

    const fn build_std(self) -> &'static str {
        match self {
            Self::Kernel => "-Zbuild-std=core,alloc",
            Self::Program => "-Zbuild-std=std,panic_abort",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Rustup,
    Debian,
}

/// A cargo and a rustc that can build one [`Target`].
#[derive(Debug)]
pub struct Toolchain {
    source: Source,
    target: Target,
}

impl Toolchain {
    /// Prefers what is installed: the current toolchain's own target, then Debian's compiler.
    /// With neither, it asks rustup for the target, and falls back on Debian's packages.
    /// `READAHEAD_TOOLCHAIN=rustup` or `debian` allows only that one.
    pub fn set_up(target: Target) -> Result<Self> {
        let source = match env::var("READAHEAD_TOOLCHAIN").as_deref() {
            Ok("rustup") => {
                if !has_target(target) {
                    add_target(target)?;
                }
                Source::Rustup
            }
            Ok("debian") => Source::Debian,
            Ok(other) => bail!("READAHEAD_TOOLCHAIN is `{other}`; it must be rustup or debian"),
            Err(_) if has_target(target) => Source::Rustup,
            Err(_) if DEBIAN_PACKAGES.into_iter().all(is_installed) => Source::Debian,
            Err(_) => match add_target(target) {
                Ok(()) => Source::Rustup,
                Err(error) => {
                    eprintln!("{error}; using Debian's compiler instead");
                    Source::Debian
                }
            },
        };
        if source == Source::Debian {
            install_packages(&DEBIAN_PACKAGES, "building for Windows")?;
        }
        Ok(Self { source, target })
    }

    /// `cargo SUBCOMMAND --target ...`, building in a folder of this toolchain's own under `work`.
    pub fn cargo(&self, subcommand: &str, work: &Path) -> Command {
        let mut command = match self.source {
            Source::Rustup => {
                let mut command = Command::new(tool("CARGO", "cargo"));
                command.arg(subcommand);
                command.env("CARGO_TARGET_DIR", work.join("rustup"));
                command
            }
            Source::Debian => self.debian_cargo(subcommand, work),
        };
        // Stable compilers then accept the -Z flags for the lock file and the library's source.
        command.env("RUSTC_BOOTSTRAP", "1");
        command.args(["--target", self.target.triple()]);
        command
    }

    /// A `cargo fetch` to run before a build, if this toolchain cannot get git dependencies itself.
    /// Debian 12's cargo cannot: it is linked to a libgit2 that it does not work with.
    pub(crate) fn fetcher(&self) -> Option<Command> {
        (self.source == Source::Debian).then(|| {
            let mut command = Command::new(tool("CARGO", "cargo"));
            command.args(["fetch", "--quiet", "--target", self.target.triple()]);
            command.env("RUSTC_BOOTSTRAP", "1");
            command
        })
    }

    fn debian_cargo(&self, subcommand: &str, work: &Path) -> Command {
        // `cargo clippy` would find rustup's clippy first, which belongs to another rustc.
        let mut command = Command::new(match subcommand {
            "clippy" => "/usr/bin/cargo-clippy",
            _ => "/usr/bin/cargo",
        });
        command
            .args([subcommand, self.target.build_std()])
            .env("CARGO_TARGET_DIR", work.join("debian"))
            .env("CARGO", "/usr/bin/cargo")
            .env("RUSTC", "/usr/bin/rustc")
            .env("RUSTDOC", "/usr/bin/rustdoc")
            .env_remove("RUSTUP_TOOLCHAIN")
            .env_remove("RUSTUP_HOME")
            .env_remove("LD_LIBRARY_PATH");
        command
    }
}

/// The linker that ships with every rustup toolchain.
pub(crate) fn rust_lld() -> Result<PathBuf> {
    let libraries = output(rustc().args(["--print", "target-libdir"]))?;
    let linker = Path::new(&libraries)
        .with_file_name("bin")
        .join(format!("rust-lld{}", env::consts::EXE_SUFFIX));
    ensure!(
        linker.is_file(),
        "{} is missing: use a toolchain installed by rustup",
        linker.display()
    );
    Ok(linker)
}

fn tool(variable: &str, default: &str) -> OsString {
    env::var_os(variable).unwrap_or_else(|| default.into())
}

fn rustc() -> Command {
    Command::new(tool("RUSTC", "rustc"))
}

fn has_target(target: Target) -> bool {
    output(rustc().args(["--print", "target-libdir", "--target", target.triple()]))
        .is_ok_and(|folder| Path::new(&folder).is_dir())
}

fn add_target(target: Target) -> Result<()> {
    let triple = target.triple();
    eprintln!("Installing with rustup: the {triple} target");
    // Captured, so that rustup's complaint is shown only when there is no fallback.
    output(Command::new("rustup").args(["target", "add", triple]))
        .map(drop)
        .with_context(|| format!("rustup cannot add {triple}"))
}
