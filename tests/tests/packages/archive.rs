//! The archive of `cargo xtask dist` works with no checkout.

use std::env::consts::{ARCH, OS};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use object::{Object, read::pe::PeFile64};
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};
use readahead_tests::{files_under, workspace};
use tempfile::TempDir;

/// A temporary folder, and the archive's own inside it.
fn unpack() -> (TempDir, PathBuf) {
    let name = format!("readahead-{}-{ARCH}-{OS}", env!("CARGO_PKG_VERSION"));
    let elsewhere = tempfile::Builder::new().prefix("an ö").tempdir().unwrap();
    let unpacked = Command::new("tar")
        .arg("-xzf")
        .arg(workspace().join(format!("target/dist/{name}.tar.gz")))
        .current_dir(&elsewhere)
        .status();
    assert!(unpacked.unwrap().success());
    let folder = elsewhere.path().join(name);
    (elsewhere, folder)
}

#[test]
fn unpacked_anywhere_it_pipes_a_file() {
    let (elsewhere, folder) = unpack();
    let input = folder.join("README.md");
    let output = Command::new(folder.join("readaheadctl"))
        .args(["--sim", "pipe"])
        .current_dir(&elsewhere)
        .stdin(File::open(&input).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(output.stdout, fs::read(input).unwrap());

    assert!(folder.join("SIMULATOR-ONLY.txt").is_file());
    for driver in ["readahead.sys", "readahead_testdev.sys"] {
        let bytes = fs::read(folder.join(driver)).unwrap();
        let image = PeFile64::parse(&*bytes).unwrap();
        assert!(image.section_by_name(".simonly").is_some());
    }
}

/// A page's links, and the anchors that GitHub gives its headings.
fn links_and_anchors(page: &Path) -> (Vec<String>, Vec<String>) {
    let text = fs::read_to_string(page).unwrap();
    let (mut links, mut anchors, mut words) = (Vec::new(), Vec::new(), String::new());
    for event in Parser::new_ext(&text, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                links.push(dest_url.to_string());
            }
            Event::Start(Tag::Heading { .. }) => words.clear(),
            Event::Text(text) | Event::Code(text) => words += &text,
            Event::End(TagEnd::Heading(_)) => {
                words.retain(|c| c.is_alphanumeric() || " -_".contains(c));
                anchors.push(words.to_lowercase().replace(' ', "-"));
            }
            _ => {}
        }
    }
    (links, anchors)
}

#[test]
fn every_link_in_its_manual_leads_to_something_inside_it() {
    let (_elsewhere, folder) = unpack();
    for page in fs::read_dir(workspace().join("docs")).unwrap() {
        let name = page.unwrap().file_name();
        assert!(folder.join("docs").join(&name).exists(), "{name:?}");
    }
    let (mut followed, mut dead) = (0, Vec::new());
    for page in files_under(&folder, "md") {
        let (links, _) = links_and_anchors(&page);
        for link in links.iter().filter(|link| !link.contains("://")) {
            let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = match path {
                "" => page.clone(),
                _ => page.with_file_name(path),
            };
            let names_heading = !anchor.is_empty() && target.extension() == page.extension();
            let has_heading = || links_and_anchors(&target).1.iter().any(|it| it == anchor);
            if !target.exists() || (names_heading && !has_heading()) {
                dead.push(format!("{:?}: {link}", page.strip_prefix(&folder).unwrap()));
            }
            followed += 1;
        }
    }
    assert!(followed > 20 && dead.is_empty(), "{dead:#?}");
}
