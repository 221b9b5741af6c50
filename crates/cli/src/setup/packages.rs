//! Finds and checks the two packages that `cargo make` leaves.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use object::{Object, read::pe::PeFile64};
use readahead_protocol::{filter, testdev};

use super::state::digest;

/// The base package comes first: an extension installs only on a device that has a driver.
const NAMES: [&str; 2] = [testdev::SERVICE, filter::SERVICE];

/// The section that marks a driver built without the WDK.
const SIMULATOR_ONLY: &str = ".simonly";

const REMEDY: &str = "run `cargo make` on Windows with the WDK, and give --packages the folder \
                      that holds readahead_package and readahead_testdev_package";

pub struct Packages(pub Vec<Package>);

pub struct Package {
    pub inf: File,
    pub certificate: File,
}

pub struct File {
    pub path: PathBuf,
    pub digest: String,
}

impl Packages {
    /// A dry run may come before the build, so it only warns of files that are missing.
    pub fn find(named: Option<&Path>, dry_run: bool) -> Result<Self> {
        let folder = named.map_or_else(default_folder, Path::to_path_buf);
        let is_forbidden = |c: char| c.is_control() || c == '"';
        ensure!(
            !folder.to_string_lossy().contains(is_forbidden),
            "{folder:?} cannot be the name of a folder on Windows"
        );
        let mut missing = None;
        let mut packages = Vec::new();
        for name in NAMES {
            let package = package_folder(&folder, name);
            // With no package, an image that lies loose may tell why, as in target/dist.
            let images = if package.is_dir() { &package } else { &folder };
            check_image(&images.join(name).with_extension("sys"))?;
            let mut file = |name: String| {
                let path = package.join(name);
                let bytes = fs::read(&path).unwrap_or_else(|error| {
                    missing.get_or_insert(format!("cannot read {}: {error}", path.display()));
                    Vec::new()
                });
                let digest = digest(&bytes);
                File { path, digest }
            };
            packages.push(Package {
                inf: file(format!("{name}.inf")),
                certificate: file("WDRLocalTestCert.cer".into()),
            });
            file(format!("{name}.sys"));
            file(format!("{name}.cat"));
        }
        match missing {
            Some(problem) if dry_run => eprintln!("warning: {problem}: {REMEDY}"),
            Some(problem) => bail!("{problem}: {REMEDY}"),
            None => {}
        }
        Ok(Self(packages))
    }
}

fn package_folder(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}_package"))
}

fn default_folder() -> PathBuf {
    let beside_us = env::current_exe().ok();
    let beside_us = beside_us.and_then(|exe| Some(exe.parent()?.to_path_buf()));
    let built = |profile| Path::new("target").join(profile);
    (beside_us.into_iter().chain([built("release")]))
        .find(|folder| package_folder(folder, filter::SERVICE).is_dir())
        .unwrap_or_else(|| built("debug"))
}

fn check_image(path: &Path) -> Result<()> {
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
    Ok(())
}
