//! A plain `cargo make` builds the dev profile, and that filter goes on real machines too.

use no_wdk::{Builder, Model};
use readahead_bench::{IO_STACK_LIMIT, PASSIVE_STACK_LIMIT, stack_use};
use readahead_tests::{kept_files, workspace};

#[test]
fn a_dev_build_of_the_filter_keeps_to_the_stack_limits() {
    let builder = Builder::set_up(&workspace().join("target/no-wdk"), Model::Kmdf).unwrap();
    let (manifest, folder) = (workspace().join("Cargo.toml"), kept_files().join("dev"));
    let built = (builder.dev_profile()).build(&manifest, &["readahead"], &folder);
    let used = stack_use(&built.unwrap()[0]).unwrap();
    let (io_path, passive) = (used.io_path, used.passive);
    println!("{io_path} bytes on the I/O path, {passive} at PASSIVE_LEVEL");
    assert!((1..=IO_STACK_LIMIT).contains(&io_path));
    assert!((1..=PASSIVE_STACK_LIMIT).contains(&passive));
}
