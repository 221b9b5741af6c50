//! `verify`, against a stand-in for verifier. No Driver Verifier runs here.

use std::fs;

use crate::install::DEVICE;
use crate::machine::Machine;

const FILTER_WDF: &str = r"HKLM\SYSTEM\CurrentControlSet\Services\readahead\Parameters\Wdf";
const VERIFIER: &str = r"HKLM\SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management";

fn report(machine: &Machine) -> String {
    fs::read_to_string(machine.file("readahead-verify.txt")).unwrap()
}

#[test]
fn arm_reboot_test_and_disarm() {
    let machine = Machine::installed();
    machine.set(FILTER_WDF, "DbgBreakOnError", "REG_DWORD", "1");
    machine.ctl("verify").expect(0, "Restart Windows");
    let armed = [
        "verifier|/standard|/driver|readahead.sys|readahead_testdev.sys|Wdf01000.sys",
        "verifier|/bootmode|oneboot",
    ];
    assert_eq!(machine.take_calls(), armed);
    assert_eq!(machine.get(FILTER_WDF, "VerifierOn").unwrap(), "0x1");
    machine.ctl("verify").expect(1, "not running yet");

    machine.shut_down();
    machine.ctl("verify").expect(0, "Passed");
    let report = report(&machine);
    for part in [
        "Driver Verifier (Standard)",
        "> readaheadctl selftest",
        "stress passed",
        "MODUL",
    ] {
        assert!(report.contains(part), "{report}");
    }

    // Other checks need another boot, even though Driver Verifier is running.
    machine.take_calls();
    machine
        .ctl("verify --low-resources")
        .expect(0, "Restart Windows");
    let faults = "verifier|/standard|/faults|599|||1|/driver|readahead.sys|readahead_testdev.sys";
    assert_eq!(machine.take_calls()[1..3], ["verifier|/reset", faults]);
    machine
        .ctl("verify --low-resources")
        .expect(1, "not running yet");

    machine
        .ctl("verify --off")
        .expect(0, "until Windows restarts");
    assert_eq!(machine.get(VERIFIER, "VerifyDrivers"), None);
    assert_eq!(machine.get(FILTER_WDF, "VerifierOn"), None);
    assert_eq!(machine.get(FILTER_WDF, "DbgBreakOnError").unwrap(), "0x1");
    machine.ctl("verify --off").expect(0, "armed nothing");
}

#[test]
fn low_resources_restarts_the_device_while_allocations_fail() {
    let machine = Machine::installed();
    machine
        .ctl("verify --low-resources")
        .expect(0, "Restart Windows");
    machine.shut_down();
    machine.take_calls();
    machine.ctl("verify --low-resources").expect(0, "Passed");
    let calls = machine.take_calls();
    assert!(
        calls
            .iter()
            .filter(|call| call.contains("/restart-device"))
            .count()
            >= 30
    );
    let report = report(&machine);
    for part in [
        "the filter stayed out of the stack",
        "the filter only passes through: there was no memory",
        "the filter has its pool",
        "> readaheadctl selftest --low-resources",
        "stress passed",
    ] {
        assert!(report.contains(part), "{report}");
    }
    let log = fs::read_to_string(machine.file("bridge.log")).unwrap();
    assert!(log.lines().all(|line| line.starts_with("clean ")), "{log}");
}

#[test]
fn each_exit_code_of_verifier_is_understood() {
    let mut machine = Machine::installed();
    let pending = "verify --force-pending";
    machine
        .answer("/rc=1")
        .ctl(pending)
        .expect(1, "failed with exit code 1");
    machine
        .answer("/rc=0")
        .ctl(pending)
        .expect(0, "Restart Windows");

    // A boot in which Driver Verifier lists neither driver is no run under it.
    machine
        .answer("")
        .run("verifier", &["/reset"])
        .expect(2, "");
    machine.shut_down();
    machine.ctl(pending).expect(0, "is not running");
    assert!(!machine.file("readahead-verify.txt").exists());

    machine.ctl("uninstall").expect(0, "verifier /reset");
    assert_eq!(machine.get(FILTER_WDF, "VerifierOn"), None);
    machine.ctl("verify").expect(1, "not installed");
}

#[test]
fn someone_elses_driver_verifier_settings_are_left_alone() {
    let machine = Machine::installed();
    machine.ctl("verify").expect(0, "");
    machine.set(VERIFIER, "VerifyDrivers", "REG_SZ", "theirs.sys");
    machine
        .ctl("verify --off")
        .expect(0, "now set for theirs.sys");
    machine
        .ctl("verify")
        .expect(1, "already set up for theirs.sys");
    assert_eq!(
        machine.get(VERIFIER, "VerifyDrivers").unwrap(),
        "theirs.sys"
    );
}

#[test]
fn kmdf_only_reloads_the_drivers_and_reports_a_failing_test() {
    let mut machine = Machine::installed();
    let in_use = machine
        .answer("/disable-device=3010")
        .ctl("verify --kmdf-only");
    in_use.expect(1, "stayed loaded");

    machine
        .answer("")
        .ctl(&format!("detach {DEVICE}"))
        .expect(0, "");
    machine.take_calls();
    machine
        .ctl("verify --kmdf-only")
        .expect(1, "`readaheadctl stress`");
    let reload = ["disable", "enable"].map(|verb| format!("pnputil|/{verb}-device|{DEVICE}"));
    assert_eq!(machine.take_calls()[..2], reload);
    assert!(report(&machine).contains("the filter is not in the device's stack"));
}
