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
        "readaheadctl status",
    ];
    assert_eq!(commands, expected);
    assert!(warning.contains("run `cargo make`"), "{warning}");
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
    assert_eq!(run(&["verify", "--dry-run", "--off", "--kmdf-only"]).0, 2);
}
