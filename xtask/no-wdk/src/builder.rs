//! Runs cargo on a driver crate with the WDK's parts replaced.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use cargo_metadata::{Message, Metadata, MetadataCommand};
use serde_json::json;

use crate::bindings::{self, Model};
use crate::libraries::{self, Framework};
use crate::system::{run, write_if_changed};
use crate::toolchain::{Target, Toolchain, rust_lld};

/// A work folder made ready for building drivers.
#[derive(Debug)]
pub struct Builder {
    work: PathBuf,
    model: Model,
    profile: &'static str,
    toolchain: Toolchain,
    bindings: PathBuf,
    imports: Vec<PathBuf>,
}

impl Builder {
    /// Installs a compiler if none is here, and fills `work`, which may be kept between builds.
    pub fn set_up(work: &Path, model: Model) -> Result<Self> {
        let work = std::path::absolute(work)?;
        discard_if_moved(&work)?;
        let toolchain = Toolchain::set_up(Target::Kernel)?;
        let bindings = bindings::prepare(&work, model)?;
        let imports = libraries::imports(&work, &bindings, model)?;
        write_if_changed(
            &work.join("wdk-build/lib.rs"),
            include_str!("../assets/wdk_build.rs"),
        )?;
        write_if_changed(
            &work.join("wdk-build/Cargo.toml"),
            "package = { name = 'wdk-build', version = '0.6.0', edition = '2024' }\n\
             lib.path = 'lib.rs'\n\
             features.nightly = []\n\
             [workspace]\n",
        )?;
        Ok(Self {
            work,
            model,
            profile: "release",
            toolchain,
            bindings,
            imports,
        })
    }

    /// Builds the dev profile, as a plain `cargo make` does, in place of release.
    pub fn dev_profile(self) -> Self {
        Self {
            profile: "dev",
            ..self
        }
    }

    /// `cargo SUBCOMMAND` for the kernel, on the crate or workspace of `manifest`.
    pub fn cargo(&self, subcommand: &str, manifest: &Path) -> Result<Command> {
        let workspace = MetadataCommand::new()
            .manifest_path(manifest)
            .no_deps()
            .exec()?;
        let framework = framework(self.model, &workspace);
        let mut libraries = vec![libraries::entry_stub(
            &self.work,
            &self.toolchain,
            framework,
        )?];
        libraries.extend_from_slice(&self.imports);
        let triple = Target::Kernel.triple();
        let model = self.model.name();
        // wdk-sys says `links = "wdk"`, so this table takes the place of its build script.
        let wdk = format!("target.{triple}.wdk");
        let cfg = format!("driver_model__driver_type=\"{model}\"");
        let settings = [
            (format!("{wdk}.rustc-cfg"), json!([cfg])),
            (format!("{wdk}.rustc-env.OUT_DIR"), json!(self.bindings)),
            (format!("target.{triple}.linker"), json!(rust_lld()?)),
            (
                "patch.crates-io.wdk-build.path".into(),
                json!(self.work.join("wdk-build")),
            ),
            (
                "resolver.lockfile-path".into(),
                json!(self.private_lock_file(workspace.workspace_root.as_ref())?),
            ),
            (format!("profile.{}.panic", self.profile), json!("abort")),
        ];
        // wdk-macros caches the function table in the target folder, so models cannot share one.
        let mut command = match self.model {
            Model::Kmdf => self.toolchain.cargo(subcommand, &self.work),
            Model::Umdf => self.toolchain.cargo(subcommand, &self.work.join(model)),
        };
        let configure = |cargo: &mut Command| {
            for (key, value) in &settings {
                cargo.arg("--config").arg(format!("{key}={value}"));
            }
            cargo
                .args(["-Zlockfile-path", "--manifest-path"])
                .arg(manifest);
        };
        if let Some(mut fetch) = self.toolchain.fetcher() {
            configure(&mut fetch);
            run(&mut fetch)?;
        }
        configure(&mut command);
        command
            .args(["--profile", self.profile])
            .env("CARGO_ENCODED_RUSTFLAGS", "-Ctarget-feature=+crt-static")
            .env("NO_WDK_MODEL", model)
            .env("NO_WDK_LIBRARIES", env::join_paths(libraries)?);
        Ok(command)
    }

    /// Builds `packages` (with none, the manifest's own) and copies each image into `into` as a
    /// `.sys`, or for UMDF a `.dll`. Returns the copies.
    pub fn build(&self, manifest: &Path, packages: &[&str], into: &Path) -> Result<Vec<PathBuf>> {
        let mut cargo = self.cargo("build", manifest)?;
        cargo.args(packages.iter().flat_map(|name| ["--package", name]));
        let images = built_files(cargo.arg("--lib"), ".dll")?;
        ensure!(
            !images.is_empty(),
            "{} builds no driver: a driver has `crate-type = [\"cdylib\"]`",
            manifest.display()
        );
        let copy = |image: PathBuf| {
            let name = image.file_name().context("an image has a name")?;
            let copy = into.join(name).with_extension(match self.model {
                Model::Kmdf => "sys",
                Model::Umdf => "dll",
            });
            write_if_changed(&copy, fs::read(&image)?)?;
            Ok(copy)
        };
        images.into_iter().map(copy).collect()
    }

    /// Runs clippy, with warnings denied, on the stand-ins, which belong to no workspace.
    pub fn lint_stand_ins(&self) -> Result<()> {
        let deny = ["--", "--deny", "warnings"];
        for model in [Model::Kmdf, Model::Umdf] {
            let framework = Framework { model, minor: 33 };
            run((self.toolchain.cargo("clippy", &self.work))
                .args(["--release", "--manifest-path"])
                .arg(libraries::entry_stub_crate(&self.work, framework)?)
                .env("CARGO_ENCODED_RUSTFLAGS", "")
                .args(deny))?;
        }
        run(Command::new("cargo")
            .args(["clippy", "--manifest-path"])
            .arg(self.work.join("wdk-build/Cargo.toml"))
            .args(deny))
    }

    /// Patching wdk-build rewrites the lock file, so cargo is given a copy of the workspace's.
    fn private_lock_file(&self, workspace: &Path) -> Result<PathBuf> {
        let mut hasher = DefaultHasher::new();
        workspace.hash(&mut hasher);
        let copy = (self.work).join(format!("locks/{:x}/Cargo.lock", hasher.finish()));
        // A workspace with no lock file takes the versions of the one around it, if there is one.
        let mut original = (workspace.ancestors())
            .find_map(|folder| fs::read_to_string(folder.join("Cargo.lock")).ok())
            .unwrap_or_default();
        // A lock from before wdk-build 0.6 would hold back wdk crates that need the real one.
        if !original
            .replace('\r', "")
            .contains("name = \"wdk-build\"\nversion = \"0.6.")
        {
            original.clear();
        }
        if write_if_changed(&copy.with_file_name("original"), &original)? {
            fs::write(&copy, original)?;
        }
        Ok(copy)
    }
}

/// The version that the workspace targets. Any but KMDF 1.31 gets 1.33 or 2.33, as the bindings do.
fn framework(model: Model, workspace: &Metadata) -> Framework {
    let of_packages = workspace.packages.iter().map(|package| &package.metadata);
    let minor = (of_packages.chain([&workspace.workspace_metadata]))
        .find_map(|table| table["wdk"]["driver-model"]["target-kmdf-version-minor"].as_u64());
    let minor = match (model, minor) {
        (Model::Kmdf, Some(31)) => 31,
        _ => 33,
    };
    Framework { model, minor }
}

/// wdk-macros has the path of its cache compiled in, and cargo does not rebuild it after a move.
fn discard_if_moved(work: &Path) -> Result<()> {
    fs::create_dir_all(work)?;
    let record = work.join("location");
    let location = fs::canonicalize(work)?.into_os_string();
    if fs::read(&record).is_ok_and(|old| old != location.as_encoded_bytes()) {
        for folder in ["rustup", "debian", Model::Umdf.name()].map(|name| work.join(name)) {
            if folder.exists() {
                fs::remove_dir_all(folder)?;
            }
        }
    }
    write_if_changed(&record, location.as_encoded_bytes()).map(drop)
}

/// Runs a cargo build, and returns the files for the kernel whose names end in `suffix`.
pub(crate) fn built_files(cargo: &mut Command, suffix: &str) -> Result<Vec<PathBuf>> {
    let output = cargo
        .arg("--message-format=json-render-diagnostics")
        .stderr(Stdio::inherit())
        .output()
        .context("cannot start cargo")?;
    ensure!(output.status.success(), "cargo failed ({})", output.status);
    let mut files = Vec::new();
    for message in Message::parse_stream(output.stdout.as_slice()) {
        // On Windows a procedural macro is a .dll too.
        if let Message::CompilerArtifact(artifact) = message?
            && !artifact.target.is_proc_macro()
        {
            let named = artifact.filenames.into_iter();
            files.extend(named.filter(|file| file.as_str().ends_with(suffix)));
        }
    }
    Ok(files.into_iter().map(PathBuf::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn builds_are_kept_until_their_folder_moves() {
        let parent = tempfile::tempdir().unwrap();
        let [old, new] = ["old", "new"].map(|name| parent.path().join(name));
        discard_if_moved(&old).unwrap();
        fs::create_dir(old.join("rustup")).unwrap();
        discard_if_moved(&old).unwrap();
        assert!(old.join("rustup").exists());

        fs::rename(&old, &new).unwrap();
        discard_if_moved(&new).unwrap();
        assert!(!new.join("rustup").exists() && !old.exists());
    }
}
