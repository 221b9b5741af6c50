//! `--dry-run` on a machine that is not Windows.

#![cfg(not(windows))]

use std::fs;
use std::process::Command;

use readahead_tests::{readaheadctl, workspace};

/// The exit code, the lines that are commands, and standard error.
fn run(arguments: &[&str]) -> (i32, Vec<String>, String) {
    let empty = tempfile::tempdir().unwrap();
    let mut command = Command::new(readaheadctl());
    let output = command
        .args(arguments)
        .current_dir(&empty)
        .output()
        .unwrap();
    assert_eq!(fs::read_dir(&empty).unwrap().count(), 0);
    let script = String::from_utf8(output.stdout).unwrap();
    let commands = script.lines().filter(|line| !line.starts_with("rem "));
    (
        output.status.code().unwrap(),
        commands.map(String::from).collect(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn install_quotes_paths_and_adds_the_base_package_first() {
    let (code, commands, warning) = run(&["install", "--dry-run", "--packages", "Zoë & co"]);
    assert_eq!(code, 0);
    let base = "Zoë & co/readahead_testdev_package";
    let expected = [
        &format!(r#"certutil -f -addstore Root "{base}/WDRLocalTestCert.cer""#),
        &format!(r#"certutil -f -addstore TrustedPublisher "{base}/WDRLocalTestCert.cer""#),
        r"devgen /add /bus ROOT /hardwareid root\readahead_testdev",
        &format!(r#"pnputil /add-driver "{base}/readahead_testdev.inf" /install"#),
        r#"pnputil /add-driver "Zoë & co/readahead_package/readahead.inf" /install"#,
        r"readaheadctl attach ROOT\READAHEAD_TESTDEV\0000",
    ];
    assert_eq!(commands, expected);
    assert!(warning.contains("run `cargo make`"), "{warning}");
}

#[test]
fn install_can_leave_the_test_device_out() {
    let (code, commands, _) = run(&["install", "--dry-run", "--filter-only"]);
    assert_eq!((code, commands.len()), (0, 3));
    assert!(commands[2].ends_with("readahead.inf /install"));
    assert!(!commands.concat().contains("testdev"), "{commands:?}");
}

#[test]
fn attach_stores_settings_before_it_names_the_filter_and_detach_after() {
    let key = r"HKLM\SYSTEM\CurrentControlSet\Enum\INSTANCE_ID";
    let settings = format!(r#""{key}\Device Parameters""#);
    let (code, commands, _) = run(&["attach", r"\\.\com3", "--set", "pool-size=4", "--dry-run"]);
    let expected = [
        &format!("reg add {settings} /v PoolSize /t REG_DWORD /d 4 /f"),
        &format!("reg add {settings} /v Profile /t REG_DWORD /d 2 /f"),
        &format!("reg add {key} /v UpperFilters /t REG_MULTI_SZ /d readahead /f"),
        "pnputil /restart-device INSTANCE_ID",
        "readaheadctl status COM3",
    ];
    assert_eq!((code, commands), (0, expected.map(String::from).into()));

    let (code, commands, _) = run(&["detach", "COM3", "--dry-run"]);
    let expected = [
        &format!("reg delete {key} /v UpperFilters /f"),
        &format!("reg delete {settings} /v Profile /f"),
        "pnputil /restart-device INSTANCE_ID",
    ];
    assert_eq!((code, commands), (0, expected.map(String::from).into()));
}

#[test]
fn a_devices_name_cannot_add_a_command() {
    let (_, commands, _) = run(&["attach", r"HID\VID_1&PID_2\3", "--dry-run"]);
    assert!(commands.contains(&r#"pnputil /restart-device "HID\VID_1&PID_2\3""#.into()));
    for name in ["a\nformat c:", "a\" & format c: & \"", ""] {
        let (code, commands, _) = run(&["attach", name, "--dry-run"]);
        assert_eq!((code, commands.len()), (2, 0));
    }
}

#[test]
fn a_folder_name_cannot_add_a_command() {
    for name in ["a\nformat c:", "a\" & format c: & \""] {
        let (code, commands, _) = run(&["install", "--dry-run", "--packages", name]);
        assert_eq!((code, commands.len()), (1, 0));
    }
}

#[test]
fn install_refuses_drivers_built_without_the_wdk() {
    let dist = readaheadctl().with_file_name("");
    let (code, commands, error) =
        run(&["install", "--dry-run", "--packages", dist.to_str().unwrap()]);
    assert_eq!((code, commands.len()), (1, 0));
    assert!(error.contains("for the simulator only"), "{error}");
}

#[test]
fn the_manual_gives_the_commands_that_verify_runs() {
    let manual = fs::read_to_string(workspace().join("docs/windows.md")).unwrap();
    for mode in [
        &[][..],
        &["--force-pending"],
        &["--low-resources"],
        &["--off"],
    ] {
        let (code, commands, _) = run(&[&["verify", "--dry-run"], mode].concat());
        assert_eq!(code, 0);
        let mut of_verifier = commands.iter().filter(|it| it.starts_with("verifier "));
        assert!(of_verifier.clone().count() > 0);
        assert!(of_verifier.all(|it| manual.contains(it)), "{commands:?}");
    }
}

#[test]
fn uninstall_undoes_each_kind_of_change() {
    let (code, commands, _) = run(&["uninstall", "--dry-run"]);
    assert_eq!(code, 0);
    let mut verbs: Vec<_> = commands
        .iter()
        .map(|it| it.split(' ').nth(1).unwrap())
        .collect();
    verbs.dedup();
    let expected = [
        "detach",
        "/reset",
        "delete",
        "/delete-driver",
        "/remove-device",
        "-delstore",
    ];
    assert_eq!(verbs, expected);
}

#[test]
fn a_real_run_needs_windows_and_misuse_exits_2() {
    for command in ["install", "uninstall", "verify"] {
        let (code, _, error) = run(&[command]);
        assert!(code == 1 && error.contains("--dry-run"), "{error}");
        assert_eq!(run(&["--sim", command, "--dry-run"]).0, 2);
    }
    for command in ["attach", "detach"] {
        let (code, _, error) = run(&[command, "COM3"]);
        assert!(code == 1 && error.contains("--dry-run"), "{error}");
    }
    assert_eq!(run(&["--sim", "status", "COM3"]).0, 2);
    assert_eq!(run(&["status", "COM3", "--set", "PoolSize=2"]).0, 2);
    assert_eq!(run(&["verify", "--dry-run", "--off", "--kmdf-only"]).0, 2);
}
