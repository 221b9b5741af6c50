//! What `readaheadctl` makes of a filter that is absent or at fault.

use std::fs;

use crate::support::{Scratch, count, run};

/// A folder with the test device, and with `image` in the filter's place.
fn with_filter(image: &[u8]) -> Scratch {
    let scratch = Scratch::new();
    fs::write(scratch.path("readahead.sys"), image).unwrap();
    fs::copy(
        readahead_tests::testdev(),
        scratch.path("readahead_testdev.sys"),
    )
    .unwrap();
    scratch
}

/// The filter calls this only as its last device goes.
const LAST_CALL: &str = "IoDeleteSymbolicLink";
/// And this when it has finished with a file object.
const RELEASE_FILE: &str = "ObDereferenceObjectDeferDelete";

/// The filter, with one of its imports exchanged for one whose name is no longer.
fn with_import(old: &str, new: &str) -> Scratch {
    let mut image = fs::read(readahead_tests::filter()).unwrap();
    let at = image
        .windows(old.len())
        .position(|name| name == old.as_bytes());
    let at = at.unwrap_or_else(|| panic!("the filter no longer imports {old}"));
    let name = &mut image[at..][..old.len()];
    name.fill(0);
    name[..new.len()].copy_from_slice(new.as_bytes());
    with_filter(&image)
}

#[test]
fn a_missing_or_foreign_driver_is_named() {
    let scratch = with_filter(b"not a driver");
    let attempt = || run(&mut scratch.pipe("--drivers .", b"abc"));
    attempt().assert_failed(1, &["cannot load", "readahead.sys"]);
    fs::remove_file(scratch.path("readahead.sys")).unwrap();
    attempt().assert_failed(1, &["readahead.sys is missing", "cargo xtask build"]);
    assert!(scratch.report()["error"].is_string());
}

#[test]
fn a_stack_without_the_filter_gets_the_reason() {
    let scratch = with_filter(&fs::read(readahead_tests::test_driver("wrong")).unwrap());
    for command in ["pipe", "status", "stress", "bench"] {
        run(&mut scratch.ctl(&format!("--sim --drivers . {command}")))
            .assert_failed(1, &["not in the device's stack", "another driver"]);
    }
}

/// As version 0.1 was.
#[test]
fn a_filter_with_no_control_device_still_gives_its_statistics() {
    let mut image = fs::read(readahead_tests::filter()).unwrap();
    let link = readahead_protocol::status::LINK_NAME.as_bytes();
    let at = image.windows(link.len()).position(|name| name == link);
    image[at.unwrap() + link.len() - 1] = b'_';
    let scratch = with_filter(&image);
    let status = run(&mut scratch.ctl("--sim --drivers . status --json")).json();
    assert_eq!(count(&status, "requests_created"), 8);
    assert_eq!(count(&status["device"], "fifo_bytes"), 0);
    assert!(status["profile"].is_null() && status["times_full"].is_null());
    assert_eq!(run(&mut scratch.pipe("--drivers .", b"abc")).text(), "abc");
}

#[test]
fn a_leak_fails_a_run_whose_data_came_back() {
    let scratch = with_import("ExFreePool", "DbgPrint");
    let ran = run(&mut scratch.pipe("--drivers .", b"abc"));
    ran.assert_failed(1, &["the simulator found a fault"]);
    assert_eq!(ran.stdout, b"abc");
    assert!(count(&scratch.report(), "leaks") > 0);
}

#[test]
fn a_machine_that_dies_leaves_its_report_and_its_picture() {
    let scratch = with_import(LAST_CALL, "ExUnknown");
    run(&mut scratch.pipe("--drivers . --timeline t.svg", b"abc")).assert_failed(1, &["ExUnknown"]);
    let report = scratch.report();
    assert_eq!(count(&report, "bytes_out"), 3);
    assert!(report["leaks"].is_null() && report["violations"].is_array());
    assert!(scratch.read("t.svg").contains("request 8"));
}

#[test]
fn a_violation_is_listed_in_the_report() {
    let scratch = with_import(RELEASE_FILE, "ExFreePool");
    run(&mut scratch.pipe("--drivers .", b"abc")).assert_failed(1, &["ExFreePool"]);
    let report = scratch.report();
    let violations = report["violations"].as_array().unwrap();
    assert!(matches!(&violations[..], [one] if one.as_str().unwrap().contains("ExFreePool")));
}
