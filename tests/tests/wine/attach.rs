//! `devices`, `attach`, `detach` and `status DEVICE`, through Wine's SetupAPI and registry.
//!
//! The test device plays the one port that runs. The other devices are only in the registry.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::install::{DEVICE, SETTINGS};
use crate::machine::{ENUM, Machine, PACKAGES, until};

const ADAPTER: &str = r"USB\VID_0403&PID_6001\A1";
const PORTS: &str = "{4d36e978-e325-11ce-bfc1-08002be10318}";
const DISKS: &str = "{4d36e967-e325-11ce-bfc1-08002be10318}";

fn with_port() -> Machine {
    let machine = Machine::new();
    let install = ["install", "--packages", PACKAGES, "--port-name", "com209"];
    machine
        .run("readaheadctl", &install)
        .expect(0, "the filter is in");
    machine
}

fn add_adapter(machine: &Machine, upper_filters: &str) {
    machine.add_device(ADAPTER, PORTS, "Serieller Anschluss für USB");
    machine.set(
        &format!(r"{ENUM}\{ADAPTER}"),
        "UpperFilters",
        "REG_MULTI_SZ",
        upper_filters,
    );
    machine.set(
        &format!(r"{ENUM}\{ADAPTER}\Device Parameters"),
        "PortName",
        "REG_SZ",
        "COM203",
    );
}

fn json_of(machine: &Machine, line: &str) -> Value {
    serde_json::from_slice(&machine.ctl_beside(line).expect(0, "").stdout).unwrap()
}

fn listed(machine: &Machine, port: &str) -> Value {
    let devices = json_of(machine, "devices --json");
    let found = devices
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["port"] == port);
    found
        .unwrap_or_else(|| panic!("no {port} in {devices}"))
        .clone()
}

#[test]
fn a_port_is_attached_watched_while_in_use_and_detached() {
    let machine = with_port();
    machine.ctl("detach COM209").expect(0, "is off COM209");
    assert_eq!(listed(&machine, "COM209")["filter"], "off");
    machine
        .ctl("status COM209")
        .expect(1, "readaheadctl attach COM209");

    machine.set(
        &format!(r"{ENUM}\{DEVICE}"),
        "UpperFilters",
        "REG_MULTI_SZ",
        r"one\0two",
    );
    machine
        .ctl("attach COM209 --dry-run")
        .expect(0, r"/d one\0two\0readahead /f");
    machine.take_calls();
    let attach = r"attach \\.\com209 --set buffer-size=2M";
    machine.ctl(attach).expect(0, "with the serial profile");
    machine.ctl(attach).expect(0, "already");
    assert_eq!(
        machine.take_calls(),
        [format!("pnputil|/restart-device|{DEVICE}")]
    );
    assert_eq!(machine.upper_filters(DEVICE), r"one\0two\0readahead");
    let row = listed(&machine, "COM209");
    assert_eq!(
        json!([row["filter"], row["profile"]]),
        json!(["on", "serial"])
    );

    let mut holder = machine.start(
        "readaheadctl",
        &["pipe", "--device", "personality=serial"],
        Stdio::piped(),
    );
    let mut input = holder.stdin.take().unwrap();
    input.write_all(b"held").unwrap();
    until("the port is open", || machine.stdout() == b"held");
    for line in ["status COM209 --json", "status --json"] {
        let status = json_of(&machine, line);
        let seen = [
            "streaming",
            "buffer_size",
            "bytes_read",
            "profile",
            "device",
        ]
        .map(|key| &status[key]);
        assert_eq!(
            json!(seen),
            json!([1, 2 << 20, 4, "serial", null]),
            "{line}"
        );
    }
    for line in [
        "detach COM209",
        "attach COM209 --set PoolSize=2",
        "uninstall",
    ] {
        machine.ctl_beside(line).expect(1, "COM209 is in use");
    }
    input.write_all(b" on").unwrap();
    until("the port still works", || machine.stdout() == b"held on");
    drop(input);
    machine.finish(holder).expect(0, "");
    assert_eq!(machine.upper_filters(DEVICE), r"one\0two\0readahead");

    machine.ctl("detach COM209").expect(0, "");
    assert_eq!(machine.upper_filters(DEVICE), r"one\0two");
    for name in ["BufferSize", "ReadaheadRecord"] {
        assert_eq!(machine.get(SETTINGS, name), None);
    }
}

#[test]
fn a_device_that_does_not_take_the_filter_is_put_back() {
    let mut machine = Machine::new();
    add_adapter(&machine, "serenum");
    machine
        .ctl("attach COM203")
        .expect(1, "the filter is not installed");
    let install = ["install", "--packages", PACKAGES, "--filter-only"];
    machine.run("readaheadctl", &install).expect(0, "");

    let settings = format!(r"{ENUM}\{ADAPTER}\Device Parameters");
    machine.set(&settings, "Profile", "REG_SZ", "theirs");
    for (answer, why) in [
        ("", "not in the device's stack"),
        ("/restart-device=3010", "is in use"),
    ] {
        machine
            .answer(answer)
            .ctl("attach für")
            .expect(1, why)
            .expect(1, "COM203 is as it was");
        assert_eq!(machine.upper_filters(ADAPTER), "serenum");
        assert_eq!(machine.get(&settings, "Profile").unwrap(), "theirs");
        assert_eq!(machine.get(&settings, "ReadaheadRecord"), None);
    }
}

#[test]
fn ctrl_c_puts_back_at_once_and_a_kill_at_the_next_command() {
    let mut machine = with_port();
    machine.ctl("detach COM209").expect(0, "");
    let signal = |machine: &mut Machine, name: &str| {
        machine.take_calls();
        let child = machine.answer("/restart-device=wait").start(
            "readaheadctl",
            &["attach", "COM209"],
            Stdio::null(),
        );
        until("pnputil runs", || machine.has_calls());
        let kill = format!("kill -{name} {}", child.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
        child
    };

    let child = signal(&mut machine, "KILL");
    machine.finish(child);
    machine.shut_down();
    machine.answer("");
    assert_eq!(listed(&machine, "COM209")["filter"], "unfinished");
    machine
        .ctl("attach COM209")
        .expect(0, "cut short")
        .expect(0, "The filter is on");
    machine.ctl("detach COM209").expect(0, "");

    let child = signal(&mut machine, "INT");
    machine
        .ctl_beside("detach COM209")
        .expect(1, "another readaheadctl");
    machine.stop_waiting();
    machine
        .finish(child)
        .expect(1, "interrupted\nCOM209 is as it was");
    assert_eq!(listed(&machine, "COM209")["filter"], "off");
    assert_eq!(machine.upper_filters(DEVICE), "");
}

#[test]
fn refusals_and_unknown_names_say_why() {
    let machine = with_port();
    add_adapter(&machine, "serenum");
    machine.add_device(r"SCSI\DISK\0", DISKS, "Some Disk");
    machine.take_calls();
    machine.ctl("attach disk").expect(1, "it is storage");
    machine
        .ctl("attach COM20")
        .expect(1, "COM203")
        .expect(1, "COM209");
    let install = ["install", "--packages", PACKAGES, "--port-name", "COM203"];
    machine
        .run("readaheadctl", &install)
        .expect(1, "belongs to another device");
    for command in ["attach COM203", "detach COM209", "status COM209"] {
        let ran = machine.run(
            "stand-in",
            &["unelevated", &format!("readaheadctl {command}")],
        );
        ran.expect(1, "Run as administrator");
    }
    assert_eq!(machine.take_calls(), [""; 0]);

    machine.set(
        &format!(r"{ENUM}\SCSI\DISK\0"),
        "UpperFilters",
        "REG_MULTI_SZ",
        "readahead",
    );
    machine
        .ctl("status disk")
        .expect(1, "not in the device's stack: it is storage");
}

#[test]
fn uninstall_first_detaches_everywhere() {
    let machine = Machine::installed();
    add_adapter(&machine, r"serenum\0ReadAhead\0sniffer");
    let class = format!(r"HKLM\SYSTEM\CurrentControlSet\Control\Class\{PORTS}");
    machine.set(&class, "UpperFilters", "REG_MULTI_SZ", "readahead");
    machine.ctl("uninstall").expect(1, PORTS);
    assert_eq!(machine.take_calls(), [""; 0]);

    machine.set(&class, "UpperFilters", "REG_MULTI_SZ", "theirs");
    machine
        .ctl("uninstall")
        .expect(0, "The filter is off COM203");
    assert_eq!(machine.upper_filters(ADAPTER), r"serenum\0sniffer");
    let calls = machine.take_calls();
    assert!(
        calls[..2]
            .iter()
            .all(|call| call.contains("/restart-device")),
        "{calls:?}"
    );
    assert_eq!(machine.published().len(), 0);
}
