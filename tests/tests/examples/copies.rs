//! Each example's folder, copied out of the workspace.

use std::fs;
use std::path::Path;
use std::process::Command;

use cargo_metadata::MetadataCommand;
use kmdf_sim::Image;
use readahead_tests::workspace;

use crate::support::Example;

const EXAMPLES: [&str; 4] = ["minimal", "acknowledger", "sensor", "adopter"];

/// Copies the example under another name, and makes the one change that its manifest asks for.
fn copy(example: &str, name: &str, to: &Path) {
    let from = workspace().join("examples").join(example);
    for file in ["build.rs", "src/lib.rs", ".cargo/config.toml"] {
        fs::create_dir_all(to.join(file).parent().unwrap()).unwrap();
        fs::copy(from.join(file), to.join(file)).unwrap();
    }
    let checkout = workspace().to_str().unwrap().replace('\\', "/");
    let manifest = fs::read_to_string(from.join("Cargo.toml")).unwrap();
    let manifest = (manifest.replace("../..", &checkout)).replacen(example, name, 1);
    fs::write(to.join("Cargo.toml"), manifest).unwrap();
    // With the same versions of the other crates, their build is shared.
    fs::copy(workspace().join("Cargo.lock"), to.join("Cargo.lock")).unwrap();
}

#[test]
fn a_copy_builds_with_xtask_and_keeps_its_reads_pending() {
    for example in EXAMPLES {
        let (folder, name) = (tempfile::tempdir().unwrap(), format!("copy_of_{example}"));
        copy(example, &name, folder.path());
        let mut xtask = Command::new(env!("CARGO"));
        xtask.current_dir(workspace());
        no_wdk::run(
            xtask
                .args(["xtask", "build", "--driver"])
                .arg(folder.path()),
        )
        .unwrap();

        let built = workspace().join(format!("target/dist/{name}.sys"));
        let image = Image::open(&built).unwrap();
        fs::remove_file(built).unwrap();
        Example::of(image).run(|rig| assert_eq!(rig.lower.reads().len(), 4, "{example}"));
    }
}

/// With the WDK, a copy has nowhere else to get it from.
#[test]
fn each_names_the_driver_model_of_the_workspace() {
    let mut command = MetadataCommand::new();
    let metadata = command.current_dir(workspace()).no_deps().exec().unwrap();
    let model = &metadata.workspace_metadata["wdk"]["driver-model"];
    assert_eq!(model["driver-type"], "KMDF");
    for example in EXAMPLES {
        let mut packages = metadata.packages.iter();
        let package = packages.find(|package| *package.name == example).unwrap();
        assert_eq!(&package.metadata["wdk"]["driver-model"], model, "{example}");
    }
}
