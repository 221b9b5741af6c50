//! The Windows backend, through the bridge, against the two real drivers.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::install::{DEVICE, SETTINGS};
use crate::machine::{Machine, Ran, until};

/// Bytes of every value, in no short cycle.
fn data(length: u32) -> Vec<u8> {
    let scrambled = (0..length).map(|index| index.wrapping_mul(2_654_435_761));
    scrambled.map(|word| (word >> 24) as u8).collect()
}

fn pipe(machine: &Machine, options: &str, data: &[u8]) -> Ran {
    fs::write(machine.file("input"), data).unwrap();
    let input = File::open(machine.file("input")).unwrap();
    let arguments: Vec<_> = options.split(' ').collect();
    let child = machine.start("readaheadctl", &arguments, input.into());
    let ran = machine.finish(child).expect(0, "");
    assert!(ran.stdout == data, "`{options}` changed the data");
    ran
}

fn json(bytes: &[u8]) -> Value {
    serde_json::from_slice(bytes).unwrap()
}

/// Removes the device and checks that the simulator saw no violation and no leak in any of its
/// lives. Returns how many of the last life's requests were cancelled while pending.
fn remove_cleanly(machine: &Machine) -> u64 {
    machine
        .run("pnputil", &["/disable-device", DEVICE])
        .expect(0, "");
    let log = fs::read_to_string(machine.file("bridge.log")).unwrap();
    assert!(log.lines().all(|line| line.starts_with("clean ")), "{log}");
    log.split_whitespace().last().unwrap().parse().unwrap()
}

#[test]
fn pipe_returns_files_whole() {
    let machine = Machine::installed();
    for length in [0, 1, 4 << 20] {
        pipe(&machine, "pipe --report report.json", &data(length));
    }
    let report = json(&fs::read(machine.file("report.json")).unwrap());
    assert_eq!(report["bytes_out"], 4 << 20);
    assert_eq!(report["requests_created"], 8);
    assert!(report["reuses"].as_u64().unwrap() >= 1024);

    let faulty = "pipe --device complete=shuffled --device fail-every=7 --device io=direct \
                  --device needs-file=1 --client-read 1000 --report report.json";
    pipe(&machine, faulty, &data(200_000));
    let report = json(&fs::read(machine.file("report.json")).unwrap());
    assert!(report["read_errors"].as_u64().unwrap() > 0);
    remove_cleanly(&machine);
}

#[test]
fn set_writes_the_registry_and_restarts_the_device_once() {
    let mut machine = Machine::installed();
    for _ in 0..2 {
        pipe(&machine, "pipe --set poolsize=3", b"x");
    }
    assert_eq!(
        machine.take_calls(),
        [format!("pnputil|/restart-device|{DEVICE}")]
    );
    assert_eq!(machine.get(SETTINGS, "PoolSize").unwrap(), "0x3");
    let status = json(&machine.ctl("status --json").expect(0, "").stdout);
    assert_eq!(status["requests_created"], 3);

    machine.answer("/restart-device=3010");
    machine
        .ctl("pipe --set PoolSize=5")
        .expect(1, "close that program");
    assert_eq!(machine.get(SETTINGS, "PoolSize").unwrap(), "0x3");
}

#[test]
fn stress_cancels_and_reopens_then_selftest_and_bench_run() {
    let machine = Machine::installed();
    machine.ctl("stress --rounds 40").expect(0, "stress passed");
    assert!(remove_cleanly(&machine) > 0);
    machine
        .run("pnputil", &["/enable-device", DEVICE])
        .expect(0, "");
    machine.ctl("selftest").expect(0, "");
    machine.ctl("bench").expect(0, "");
    remove_cleanly(&machine);
}

#[test]
fn ctrl_c_cancels_and_closes() {
    let machine = Machine::installed();
    let interrupt = |child: &std::process::Child| {
        let sent = Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status();
        assert!(sent.unwrap().success());
    };
    let mut child = machine.start("readaheadctl", &["pipe"], Stdio::piped());
    let mut input = child.stdin.take().unwrap();
    input.write_all(b"so far").unwrap();
    until("the data is back", || machine.stdout() == b"so far");
    interrupt(&child);
    machine.finish(child).expect(1, "interrupted");

    let child = machine.start("readaheadctl", &["status", "--watch"], Stdio::null());
    until("the status is shown", || !machine.stdout().is_empty());
    interrupt(&child);
    machine.finish(child).expect(0, "");

    pipe(&machine, "pipe", b"the next handle gets the stream");
    remove_cleanly(&machine);
}

#[test]
fn each_common_failure_names_its_remedy() {
    let machine = Machine::new();
    machine
        .ctl("status")
        .expect(1, "not installed: run `readaheadctl install`");
    machine.install().expect(0, "");

    for command in ["install", "uninstall", "verify", "pipe --set PoolSize=2"] {
        let command = format!("readaheadctl {command}");
        let ran = machine.run("stand-in", &["unelevated", &command]);
        ran.expect(1, "Run as administrator");
    }

    machine.ctl(&format!("detach {DEVICE}")).expect(0, "");
    machine
        .ctl("status")
        .expect(1, "the filter is not in the device's stack");

    machine
        .run("pnputil", &["/disable-device", DEVICE])
        .expect(0, "");
    machine.ctl("status").expect(1, "is not running");
    machine.set(
        crate::machine::CONTROL,
        "SystemStartOptions",
        "REG_SZ",
        " NOEXECUTE",
    );
    machine
        .ctl("status")
        .expect(1, "bcdedit /set testsigning on");
}

#[test]
fn the_simulator_runs_in_the_exe_too() {
    let machine = Machine::new();
    for image in [readahead_tests::filter(), readahead_tests::testdev()] {
        fs::copy(&image, machine.file("").join(image.file_name().unwrap())).unwrap();
    }
    pipe(
        &machine,
        "--sim --drivers . pipe --event sleep@4k",
        &data(100_000),
    );
}
