//! Our drivers ask for KMDF 1.31, and a driver that targets 1.33 can still stand on our crates.

use std::fs;
use std::path::Path;

use kmdf_sim::{Config, Image, StackConfig, Status};
use no_wdk::{Builder, Model};
use readahead_tests::{Lower, driver_manifest, workspace};

/// Whether the image's `WDF_BIND_INFO` has this version, followed by its count of functions.
fn asks_for(image: &Path, minor: u32) -> bool {
    let fields = [1, minor, 0, 458].map(u32::to_le_bytes).concat();
    let bytes = fs::read(image).unwrap();
    bytes.windows(fields.len()).any(|window| window == fields)
}

#[test]
fn both_drivers_ask_for_the_kmdf_of_windows_10() {
    for image in [readahead_tests::filter(), readahead_tests::testdev()] {
        assert!(asks_for(&image, 31) && !asks_for(&image, 33));
    }
}

#[test]
fn a_driver_that_targets_1_33_builds_on_our_crates_and_streams() {
    let folder = readahead_tests::kept_files().join("targets-1.33");
    let [source, script, kmdf, pool] = [
        "examples/acknowledger/src/lib.rs",
        "examples/acknowledger/build.rs",
        "crates/kmdf",
        "crates/request-pool",
    ]
    .map(|path| workspace().join(path));
    let text = format!(
        r#"
        package = {{ name = "newer", edition = "2024", build = {script:?} }}
        lib = {{ path = {source:?}, crate-type = ["cdylib"] }}

        [dependencies]
        kmdf.path = {kmdf:?}
        request-pool.path = {pool:?}
        "#
    );
    let manifest = folder.join("Cargo.toml");
    no_wdk::write_if_changed(&manifest, driver_manifest(&text, 33)).unwrap();
    fs::copy(workspace().join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
    let builder = Builder::set_up(&workspace().join("target/no-wdk"), Model::Kmdf).unwrap();
    let built = builder.build(&manifest, &[], &folder).unwrap().remove(0);
    assert!(asks_for(&built, 33) && !asks_for(&built, 31));

    let image = Image::open(built).unwrap();
    kmdf_sim::run(Config::default(), |sim| {
        let (driver, lower) = (sim.load(&image).unwrap(), Lower::default());
        let bottom = lower.bottom();
        let stack = sim.add_stack(StackConfig::new(&[driver]).bottom(bottom));
        assert_eq!(stack.start(), Status::SUCCESS);
        sim.settle();
        assert_eq!(lower.reads().len(), 4);
        assert_eq!(stack.eject(), Status::SUCCESS);
        driver.unload();
    })
    .expect_clean();
}

/// The real wdk-build refuses a dependency graph with two driver models. The stand-in does not look.
#[test]
fn no_library_names_a_version_and_every_driver_names_the_same() {
    let metadata = cargo_metadata::MetadataCommand::new()
        .manifest_path(workspace().join("Cargo.toml"))
        .no_deps()
        .exec()
        .unwrap();
    let ours = &metadata.workspace_metadata["wdk"]["driver-model"];
    assert_eq!(ours["target-kmdf-version-minor"], 31);
    for package in &metadata.packages {
        let its = &package.metadata["wdk"]["driver-model"];
        let is_driver = package.targets.iter().any(|target| target.is_cdylib());
        assert!(
            its.is_null() || (is_driver && its == ours),
            "{}",
            package.name
        );
    }
}
