//! Finds the two drivers for the simulator.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use kmdf_sim::Image;
use readahead_protocol::{filter, testdev};

pub struct Images {
    pub filter: Image,
    pub testdev: Image,
}

impl Images {
    /// The drivers in the folder that `--drivers` names, or else those beside this program, or
    /// else those inside it.
    pub fn find(named: Option<&Path>) -> Result<Self> {
        if let Some(folder) = named {
            return Self::in_folder(folder);
        }
        let program = std::env::current_exe().context("cannot tell where this program is")?;
        let folder = program.parent().unwrap_or(&program);
        #[cfg(embedded_drivers)]
        if !folder.join(format!("{}.sys", filter::SERVICE)).exists() {
            return Self::embedded();
        }
        Self::in_folder(folder)
    }

    /// The drivers that build.rs has made.
    #[cfg(embedded_drivers)]
    fn embedded() -> Result<Self> {
        let filter = include_bytes!(concat!(env!("OUT_DIR"), "/readahead.sys"));
        let testdev = include_bytes!(concat!(env!("OUT_DIR"), "/readahead_testdev.sys"));
        Ok(Self {
            filter: Image::parse(filter::SERVICE, filter)?,
            testdev: Image::parse(testdev::SERVICE, testdev)?,
        })
    }

    fn in_folder(folder: &Path) -> Result<Self> {
        let open = |service: &str| {
            let path = folder.join(format!("{service}.sys"));
            ensure!(
                path.exists(),
                "{} is missing. `cargo xtask build` leaves both drivers in target/dist, and \
                 --drivers DIR says where they are",
                path.display()
            );
            Image::open(&path).with_context(|| format!("cannot load {}", path.display()))
        };
        Ok(Self {
            filter: open(filter::SERVICE)?,
            testdev: open(testdev::SERVICE)?,
        })
    }
}
