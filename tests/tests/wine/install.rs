//! `install` and `uninstall`, against stand-ins for pnputil and certutil.

use std::fs;
use std::path::Path;

use crate::machine::{CONTROL, Machine, PACKAGES, SYSTEM_CLASS, VERSION, unmarked};

pub const DEVICE: &str = r"ROOT\READAHEAD_TESTDEV\0000";
pub const SETTINGS: &str =
    r"HKLM\SYSTEM\CurrentControlSet\Enum\ROOT\READAHEAD_TESTDEV\0000\Device Parameters";

pub fn certificate() -> String {
    format!(r"{PACKAGES}\readahead_testdev_package\WDRLocalTestCert.cer")
}

pub fn inf(name: &str) -> String {
    format!(r"{PACKAGES}\{name}_package\{name}.inf")
}

fn add_drivers() -> [String; 2] {
    ["readahead_testdev", "readahead"]
        .map(|name| format!("pnputil|/add-driver|{}|/install", inf(name)))
}

/// Each call's tool and first two arguments.
fn verbs(machine: &Machine) -> Vec<String> {
    let verb = |call: &String| call.split('|').take(3).collect::<Vec<_>>().join(" ");
    machine.take_calls().iter().map(verb).collect()
}

#[test]
fn install_twice_reboot_and_uninstall_twice() {
    let machine = Machine::new();
    let dry_run = ["install", "--dry-run", "--packages", PACKAGES];
    machine
        .run("readaheadctl", &dry_run)
        .expect(0, "pnputil /add-driver");
    assert_eq!(machine.take_calls(), [""; 0]);

    machine.install().expect(0, "the filter is in");
    let trust = ["Root", "TrustedPublisher"];
    let trust = trust.map(|store| format!("certutil|-f|-addstore|{store}|{}", certificate()));
    let restart = format!("pnputil|/restart-device|{DEVICE}");
    let calls = [&trust[..], &add_drivers(), &[restart]].concat();
    assert_eq!(machine.take_calls(), calls);

    // pnputil now answers 259.
    machine.install().expect(0, "the filter is in");
    assert_eq!(machine.take_calls(), add_drivers());

    machine.shut_down();
    machine.ctl("status").expect(0, "");

    machine
        .ctl("uninstall --dry-run")
        .expect(0, "/delete-driver oem1.inf");
    machine.ctl("uninstall").expect(0, "");
    let undone = [
        &format!("pnputil /restart-device {DEVICE}"),
        "pnputil /delete-driver oem1.inf",
        "pnputil /delete-driver oem0.inf",
        &format!("pnputil /remove-device {DEVICE}"),
        "certutil -delstore Root",
        "certutil -delstore TrustedPublisher",
    ];
    assert_eq!(verbs(&machine), undone);
    assert_eq!(machine.get(r"HKLM\SOFTWARE\readahead", "Record"), None);
    machine.ctl("status").expect(1, "not installed");
    machine.ctl("uninstall").expect(0, "nothing of ours");
    assert_eq!(machine.take_calls(), [""; 0]);
}

#[test]
fn setupapi_reads_both_infs_and_an_update_keeps_settings() {
    let machine = Machine::installed();
    let security = machine.get(SETTINGS, "Security");
    assert_eq!(security.unwrap(), "D:P(A;;GA;;;SY)(A;;GA;;;BA)");

    machine.set(SETTINGS, "PoolSize", "REG_DWORD", "5");
    let update = machine.file("update");
    fs::rename(machine.package("readahead").parent().unwrap(), &update).unwrap();
    let newer = update.join("readahead_package/readahead.inf");
    fs::write(
        &newer,
        fs::read_to_string(&newer)
            .unwrap()
            .replace("1.0.0.0", "2.0.0.0"),
    )
    .unwrap();
    machine
        .ctl("install --packages update")
        .expect(0, "the filter is in");
    machine.ctl("status --json").expect(0, r#""pool_size":5"#);
    fs::write(
        &newer,
        fs::read_to_string(&newer)
            .unwrap()
            .replace("2.0.0.0", "1.5.0.0"),
    )
    .unwrap();
    machine
        .ctl("install --packages update")
        .expect(1, "older than the one installed");
    assert_eq!(machine.published().len(), 3);
    machine.ctl("uninstall").expect(0, "");
    assert_eq!(machine.published().len(), 0);
}

#[test]
fn uninstall_leaves_what_was_there_before() {
    let machine = Machine::new();
    let trust = ["-f", "-addstore", "Root", &certificate()];
    machine.run("certutil", &trust).expect(0, "");
    let theirs = r"HKLM\SYSTEM\CurrentControlSet\Enum\ROOT\DEVGEN\1";
    machine.set(
        theirs,
        "HardwareID",
        "REG_MULTI_SZ",
        r"root\readahead_testdev",
    );
    machine.set(
        theirs,
        "ClassGUID",
        "REG_SZ",
        "{4d36e97d-e325-11ce-bfc1-08002be10318}",
    );
    let add = ["/add-driver", &inf("readahead_testdev"), "/install"];
    machine.run("pnputil", &add).expect(0, "");

    machine.install().expect(0, "the filter is in");
    machine.take_calls();
    machine.ctl("uninstall").expect(0, r"ROOT\DEVGEN\1 stays");
    let undone = [
        r"pnputil /restart-device ROOT\DEVGEN\1",
        "pnputil /delete-driver oem1.inf",
        "certutil -delstore TrustedPublisher",
    ];
    assert_eq!(verbs(&machine), undone);
}

#[test]
fn each_exit_code_of_pnputil_is_understood() {
    let mut machine = Machine::new();
    machine
        .answer("-f=5")
        .install()
        .expect(1, "failed with exit code 5");
    let failed = machine.answer("/add-driver=-536870353").install();
    failed.expect(1, "exit code 0xE000022F:\nDer Befehl wird ausgeführt.");

    let impatient = ["install", "--packages", PACKAGES, "--timeout", "2"];
    let hung = machine
        .answer("/add-driver=hang")
        .run("readaheadctl", &impatient);
    hung.expect(1, "did not finish within 2 s");
    // 259 is no failure, so it is the missing service that gives this one away.
    let unmatched = machine
        .answer("/add-driver=259")
        .run("readaheadctl", &impatient);
    unmatched.expect(1, "pnputil did not install the filter");

    for answer in ["/add-driver=3010", "/add-driver=1641"] {
        machine
            .answer(answer)
            .install()
            .expect(0, "Restart Windows");
    }

    machine
        .answer("/delete-driver=259")
        .ctl("uninstall")
        .expect(1, "exit code 259");
    machine
        .answer("/delete-driver=3010")
        .ctl("uninstall")
        .expect(0, "Restart Windows");
    assert_eq!(machine.published().len(), 0);
    let untrusted = verbs(&machine)
        .into_iter()
        .filter(|it| it.contains("-delstore"));
    assert_eq!(untrusted.count(), 2);
}

#[test]
fn a_restart_that_a_class_installer_asks_for_is_passed_on() {
    let machine = Machine::new();
    let class = format!(r"{CONTROL}\Class\{SYSTEM_CLASS}");
    let installer = "bridge.dll,ask_for_restart";
    machine.set(&class, "Installer32", "REG_SZ", installer);
    machine.install().expect(0, "Restart Windows to finish");
}

#[test]
fn install_fails_if_the_filter_stays_out_of_the_stack() {
    let machine = Machine::new();
    let image = machine.package("readahead").join("readahead.sys");
    fs::write(image, unmarked(&readahead_tests::test_driver("wrong"))).unwrap();
    machine
        .install()
        .expect(1, "the filter is not in the device's stack");
    assert_eq!(machine.upper_filters(DEVICE), "");
}

#[test]
fn the_test_device_can_be_left_out_or_taken_away() {
    let machine = Machine::installed();
    fs::remove_dir_all(machine.package("readahead_testdev")).unwrap();
    let install = ["install", "--packages", PACKAGES, "--filter-only"];
    machine
        .run("readaheadctl", &install)
        .expect(0, "/remove-device");
    assert_eq!(machine.published().len(), 1);
    machine.ctl("status").expect(1, "no device has the filter");
    machine
        .ctl("pipe")
        .expect(1, "the test device is not installed");
    machine.ctl("uninstall").expect(0, "");
    assert_eq!(machine.published().len(), 0);
}

/// Changes the machine type in an image's header.
fn make_arm64(image: &Path) {
    let mut bytes = fs::read(image).unwrap();
    let header = u32::from_le_bytes(bytes[0x3C..][..4].try_into().unwrap()) as usize;
    bytes[header + 4..][..2].copy_from_slice(&0xAA64_u16.to_le_bytes());
    fs::write(image, bytes).unwrap();
}

#[test]
fn the_newest_build_for_this_processor_is_taken() {
    let machine = Machine::new();
    let build = |folder: &str, date: &str| {
        let package = machine.file(&format!("target/{folder}/readahead_package"));
        fs::create_dir_all(&package).unwrap();
        for file in fs::read_dir(machine.package("readahead"))
            .unwrap()
            .map(Result::unwrap)
        {
            fs::copy(file.path(), package.join(file.file_name())).unwrap();
        }
        let inf = package.join("readahead.inf");
        fs::write(
            &inf,
            fs::read_to_string(&inf)
                .unwrap()
                .replace("01/01/2026", date),
        )
        .unwrap();
        package.join("readahead.sys")
    };
    let install = || machine.ctl("install --filter-only --dry-run");
    make_arm64(&build("aarch64-pc-windows-msvc/release", "01/01/2030"));
    install().expect(1, "is for ARM64");
    build("debug", "01/02/2027");
    build("release", "12/31/2026");
    install().expect(0, r"/add-driver target\debug\readahead_package");
    build("release", "01/03/2027");
    install().expect(0, r"/add-driver target\release\readahead_package");
}

#[test]
fn nothing_changes_until_everything_has_been_checked() {
    let machine = Machine::new();
    machine.ctl("install").expect(1, "run `cargo make`");

    machine.set(CONTROL, "SystemStartOptions", "REG_SZ", " NOEXECUTE");
    machine.install().expect(1, "test signing is off");

    machine.set(VERSION, "CurrentBuildNumber", "REG_SZ", "18363");
    machine.install().expect(1, "the drivers need 19041");

    let image = machine.package("readahead").join("readahead.sys");
    make_arm64(&image);
    machine
        .install()
        .expect(1, "is for ARM64, and this machine is x64");
    fs::copy(readahead_tests::filter(), &image).unwrap();
    machine.install().expect(1, "for the simulator only");
    fs::write(&image, "MZ").unwrap();
    machine.install().expect(1, "is not a 64-bit driver");

    assert_eq!(machine.take_calls(), [""; 0]);
    machine.ctl("uninstall").expect(0, "nothing of ours");
}
