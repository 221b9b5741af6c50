//! Finds and checks the packages that `cargo make` leaves.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use object::{Architecture, Object, read::pe::PeFile64};
use readahead_protocol::{filter, testdev};

use super::inf::{Inf, Role, Version};
use super::state::digest;
use crate::stdio;

/// The section that marks a driver built without the WDK.
const SIMULATOR_ONLY: &str = ".simonly";
/// Where under `target` cargo builds, without and with `--target`.
const TRIPLES: [&str; 3] = ["", "x86_64-pc-windows-msvc", "aarch64-pc-windows-msvc"];

const REMEDY: &str = "run `cargo make` on Windows with the WDK, and give --packages the folder \
                      that holds readahead_package and readahead_testdev_package";

pub struct Packages {
    pub folder: PathBuf,
    pub test_device: Option<Package>,
    pub filter: Package,
}

pub struct Package {
    pub inf: File,
    pub version: Version,
    pub certificate: File,
}

pub struct File {
    pub path: PathBuf,
    pub digest: String,
}

pub struct Search<'a> {
    pub folder: Option<&'a Path>,
    pub with_test_device: bool,
    /// The machine's, if it is a Windows machine.
    pub processor: Option<Architecture>,
    /// A dry run may come before the build, so it only warns of files that are missing.
    pub dry_run: bool,
}

impl Packages {
    pub fn iter(&self) -> impl Iterator<Item = &Package> {
        self.test_device.iter().chain([&self.filter])
    }
}

impl Search<'_> {
    pub fn find(&self) -> Result<Packages> {
        let folder = self
            .folder
            .map_or_else(|| self.newest_folder(), Path::to_path_buf);
        let is_forbidden = |c: char| c.is_control() || c == '"';
        ensure!(
            !folder.to_string_lossy().contains(is_forbidden),
            "{folder:?} cannot be the name of a folder on Windows"
        );
        let mut missing = None;
        let mut package = |name: &str| self.package(&folder, name, &mut missing);
        let test_device = self.with_test_device.then(|| package(testdev::SERVICE));
        let (test_device, filter) = (test_device.transpose()?, package(filter::SERVICE)?);
        match missing {
            Some(problem) if self.dry_run => stdio::log(format!("warning: {problem}: {REMEDY}")),
            Some(problem) => bail!("{problem}: {REMEDY}"),
            None => {}
        }
        Ok(Packages {
            folder,
            test_device,
            filter,
        })
    }

    fn package(&self, folder: &Path, name: &str, missing: &mut Option<String>) -> Result<Package> {
        let package = package_folder(folder, name);
        // With no package, an image that lies loose may tell why, as in target/dist.
        let images = if package.is_dir() { &package } else { folder };
        self.check_image(&images.join(name).with_extension("sys"))?;
        let mut read = |name: String| {
            let path = package.join(name);
            let bytes = fs::read(&path).unwrap_or_else(|error| {
                missing.get_or_insert(format!("cannot read {}: {error}", path.display()));
                Vec::new()
            });
            let digest = digest(&bytes);
            (File { path, digest }, bytes)
        };
        let (inf, text) = read(format!("{name}.inf"));
        let (certificate, _) = read("WDRLocalTestCert.cer".into());
        read(format!("{name}.sys"));
        read(format!("{name}.cat"));
        let Inf { role, version } = Inf::parse(&text);
        ensure!(
            role != Role::Extension,
            "{} is an extension INF, left by an older build: {REMEDY}",
            inf.path.display()
        );
        Ok(Package {
            inf,
            version,
            certificate,
        })
    }

    /// Of the usual places, the one with the filter that was built last for this machine.
    fn newest_folder(&self) -> PathBuf {
        let program = env::current_exe().unwrap_or_default();
        let above_us = program
            .ancestors()
            .find(|folder| folder.ends_with("target"));
        let mut folders = Vec::from_iter(program.parent().map(Path::to_path_buf));
        for target in [Path::new("target")].into_iter().chain(above_us) {
            for triple in TRIPLES {
                folders
                    .extend(["release", "debug"].map(|profile| target.join(triple).join(profile)));
            }
        }
        let rank = |folder: PathBuf| {
            let stem = package_folder(&folder, filter::SERVICE).join(filter::SERVICE);
            let image = stem.with_extension("sys");
            let written = image.metadata().ok()?.modified().ok();
            let version = Inf::parse(&fs::read(stem.with_extension("inf")).ok()?).version;
            // One that does not suit is taken last, and is then refused with the reason.
            Some(((self.check_image(&image).is_ok(), version, written), folder))
        };
        // Of equals, the last is the greatest.
        let newest = folders
            .into_iter()
            .rev()
            .filter_map(rank)
            .max_by_key(|(rank, _)| *rank);
        newest.map_or_else(|| Path::new("target").join("release"), |(_, folder)| folder)
    }

    fn check_image(&self, path: &Path) -> Result<()> {
        let Ok(bytes) = fs::read(path) else {
            return Ok(());
        };
        let path = path.display();
        let image =
            PeFile64::parse(&*bytes).with_context(|| format!("{path} is not a 64-bit driver"))?;
        ensure!(
            image.section_by_name(SIMULATOR_ONLY).is_none(),
            "{path} was built without the WDK, and is for the simulator only: {REMEDY}"
        );
        if let Some(wanted) = self.processor.filter(|&it| it != image.architecture()) {
            let ((built, _), (wanted, triple)) = (names(image.architecture()), names(wanted));
            bail!(
                "{path} is for {built}, and this machine is {wanted}: run `cargo make default --release --target {triple}`"
            );
        }
        Ok(())
    }
}

/// A processor's name, and its Rust target.
fn names(processor: Architecture) -> (&'static str, &'static str) {
    match processor {
        Architecture::X86_64 => ("x64", TRIPLES[1]),
        Architecture::Aarch64 => ("ARM64", TRIPLES[2]),
        _ => ("another processor", ""),
    }
}

fn package_folder(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}_package"))
}
