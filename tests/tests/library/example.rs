//! The example driver, as this workspace builds it and as a crate elsewhere would.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use kmdf_sim::{Config, Image, Irp, Major, Schedule, StackConfig, Status};
use no_wdk::{Builder, Model};
use readahead_tests::{Lower, kept_files, test_driver, workspace};

fn assert_acknowledges(driver: &Path) {
    let image = Image::open(driver).unwrap();
    let config = Config {
        schedule: Schedule::Sequential,
        kmdf_verifier: true,
        ..Config::default()
    };
    kmdf_sim::run(config, |sim| {
        let (driver, lower) = (sim.load(&image).unwrap(), Lower::default());
        let stack = sim.add_stack(StackConfig::new(&[driver]).bottom(lower.bottom()));
        assert_eq!(stack.start(), Status::SUCCESS);
        let allocations = driver.stats().allocations.total();
        let mut reads = lower.take_all();
        // Answers the oldest read. Returns the acknowledgement, if there is one.
        let mut receive = |bytes: &[u8]| {
            assert_eq!(reads.len(), 4);
            reads.remove(0).complete(Status::SUCCESS, bytes);
            let mut writes = lower.take_all();
            reads.extend(writes.extract_if(.., |irp| irp.major() == Major::Read));
            writes.pop()
        };
        let total = |write: &Irp| u64::from_le_bytes(write.input().try_into().unwrap());

        for count in 1..=10 {
            let write = receive(b"abc").unwrap();
            assert_eq!(total(&write), 3 * count);
            write.complete_with(Status::SUCCESS, 8, &[]);
        }
        // The device stops answering writes, until they have timed out.
        let sent = [0; 3].map(|_| receive(b"d").as_ref().map(total));
        assert_eq!(sent, [Some(31), Some(32), None]);
        sim.sleep(Duration::from_millis(200));
        assert_eq!(receive(b"e").as_ref().map(total), Some(34));

        assert_eq!(driver.stats().allocations.total(), allocations);
        assert_eq!(stack.eject(), Status::SUCCESS);
        driver.unload();
    })
    .expect_clean();
}

#[test]
fn the_example_streams_reads_and_acknowledges_them_from_its_pool() {
    assert_acknowledges(&test_driver("acknowledger"));
}

/// Commits the work tree to a repository of its own, and returns its URL. The same files give the
/// same URL and commit, so that cargo's cache does not grow with each run.
fn publish_work_tree() -> String {
    let repository = kept_files().join("readahead.git");
    if repository.exists() {
        fs::remove_dir_all(&repository).unwrap();
    }
    let git = |arguments: &[&str]| {
        let mut git = Command::new("git");
        git.current_dir(workspace())
            .env("GIT_DIR", &repository)
            .env("GIT_WORK_TREE", workspace());
        // A git hook that runs the tests has this set to the real repository's index.
        git.env_remove("GIT_INDEX_FILE");
        for role in ["AUTHOR", "COMMITTER"] {
            for (field, value) in [
                ("NAME", "test"),
                ("EMAIL", "test@example.invalid"),
                ("DATE", "2020-01-01T00:00:00Z"),
            ] {
                git.env(format!("GIT_{role}_{field}"), value);
            }
        }
        no_wdk::run(git.args(arguments)).unwrap();
    };
    git(&["init", "--quiet"]);
    git(&["add", "--all"]);
    git(&[
        "commit",
        "--quiet",
        "--no-gpg-sign",
        "--no-verify",
        "--message=Work tree",
    ]);
    let path = repository.to_str().unwrap().replace('\\', "/");
    format!("file:///{}", path.trim_start_matches('/'))
}

#[test]
fn a_crate_outside_the_repository_depends_on_the_pool_by_git_url() {
    let url = publish_work_tree();
    let outside = tempfile::tempdir().unwrap();
    let manifest = outside.path().join("Cargo.toml");
    let text = format!(
        r#"
        package = {{ name = "outsider", edition = "2024" }}
        lib = {{ path = "lib.rs", crate-type = ["cdylib"] }}

        [dependencies]
        kmdf.git = {url:?}
        request-pool.git = {url:?}
        "#
    );
    fs::write(&manifest, readahead_tests::driver_manifest(&text, 31)).unwrap();
    // With the same versions of the other crates, their build is shared.
    for (from, to) in [
        ("Cargo.lock", "Cargo.lock"),
        ("examples/acknowledger/build.rs", "build.rs"),
        ("examples/acknowledger/src/lib.rs", "lib.rs"),
    ] {
        fs::copy(workspace().join(from), outside.path().join(to)).unwrap();
    }
    let builder = Builder::set_up(&workspace().join("target/no-wdk"), Model::Kmdf).unwrap();
    let images = builder.build(&manifest, &[], outside.path()).unwrap();
    assert_acknowledges(&images[0]);
}
