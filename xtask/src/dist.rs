//! Packs what `cargo xtask build` made into an archive that works with no checkout.

use std::collections::BTreeSet;
use std::env::consts::{ARCH, EXE_SUFFIX, OS};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use no_wdk::run;
use pulldown_cmark::{Event, Options, Parser, Tag};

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
    fs::create_dir_all(&folder)?;
    fs::write(folder.join("SIMULATOR-ONLY.txt"), NOTICE)?;

    let app = format!("readaheadctl{EXE_SUFFIX}");
    let built = [&app, "readahead.sys", "readahead_testdev.sys"];
    let mut files: Vec<_> = built.map(|file| (target("dist"), file.into())).into();
    files.extend(manual()?.into_iter().map(|file| (root().into(), file)));
    for (from, file) in files {
        let copy = folder.join(&file);
        fs::create_dir_all(copy.parent().unwrap_or(&folder))?;
        fs::copy(from.join(&file), copy)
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

/// The manual, the licences and every file that a page links to, relative to the checkout.
fn manual() -> Result<BTreeSet<PathBuf>> {
    let root = fs::canonicalize(root())?;
    let starts = ["README.md", "LICENSE-APACHE", "LICENSE-MIT", "docs"];
    let mut unread: Vec<PathBuf> = starts.map(|name| root.join(name)).into();
    let mut files = BTreeSet::new();
    while let Some(path) = unread.pop() {
        let file = (path.strip_prefix(&root))
            .with_context(|| format!("the manual links out of the checkout: {}", path.display()))?;
        if path.is_dir() && !path.ends_with("target") && !path.ends_with(".git") {
            for entry in fs::read_dir(&path)? {
                unread.push(entry?.path());
            }
        } else if path.is_file()
            && files.insert(file.to_owned())
            && path.extension().is_some_and(|kind| kind == "md")
        {
            unread.extend(linked_from(&path)?);
        }
    }
    Ok(files)
}

/// The files and folders that a page links to. Web addresses name none, and nor do dead links,
/// which the archive's test reports.
fn linked_from(page: &Path) -> Result<Vec<PathBuf>> {
    let text = fs::read_to_string(page)?;
    let linked = Parser::new_ext(&text, Options::ENABLE_TABLES).filter_map(|event| {
        let Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) = event else {
            return None;
        };
        let path = dest_url.split('#').next().filter(|path| !path.is_empty())?;
        fs::canonicalize(page.parent()?.join(path)).ok()
    });
    Ok(linked.collect())
}
