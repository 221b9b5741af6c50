//! Packs what `cargo xtask build` made into an archive that works with no checkout.

use std::env::consts::{ARCH, EXE_SUFFIX, OS};
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use no_wdk::run;

use crate::workspace::{root, target};

const NOTICE: &str = "\
The two .sys files here were built without the WDK. They are unsigned, and for the simulator only:

    readaheadctl --sim pipe < input > output

Keep them beside readaheadctl. To get packages that Windows can install, see docs/windows.md.
";

/// Returns the archive, which is in `target/dist`.
pub fn archive() -> Result<PathBuf> {
    let name = format!("readahead-{}-{ARCH}-{OS}", env!("CARGO_PKG_VERSION"));
    let staging = target("archive");
    if staging.exists() {
        fs::remove_dir_all(&staging)?;
    }
    let folder = staging.join(&name);
    fs::create_dir_all(folder.join("docs"))?;
    fs::write(folder.join("SIMULATOR-ONLY.txt"), NOTICE)?;

    let app = format!("readaheadctl{EXE_SUFFIX}");
    let built = [&app, "readahead.sys", "readahead_testdev.sys"];
    let mut files: Vec<_> = built.map(|file| (target("dist"), file.into())).into();
    for file in ["README.md", "LICENSE-APACHE", "LICENSE-MIT"] {
        files.push((root().into(), PathBuf::from(file)));
    }
    for page in fs::read_dir(root().join("docs"))? {
        files.push((root().into(), page?.path().strip_prefix(root())?.into()));
    }
    for (from, file) in files {
        fs::copy(from.join(&file), folder.join(&file))
            .with_context(|| format!("cannot copy {}", file.display()))?;
    }

    // A relative path, since GNU tar takes a drive letter for the name of a host.
    let archive = format!("{name}.tar.gz");
    run(Command::new("tar").current_dir(&staging).args([
        "-czf",
        &format!("../dist/{archive}"),
        &name,
    ]))?;
    Ok(target("dist").join(archive))
}
