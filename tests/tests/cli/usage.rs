//! How options may be typed, and what a wrong one gets.

use crate::support::{count, ctl, run};

#[test]
fn a_wrong_option_exits_2_with_its_name_and_what_is_allowed() {
    let cases: &[(&str, &[&str])] = &[
        (
            "--set PoolSiz=4",
            &["PoolSiz'", "PoolSize, ReadSize, BufferSize"],
        ),
        ("--set poolsize=0", &["PoolSize", "1 to 256"]),
        ("--set PoolSize=257", &["PoolSize", "1 to 256"]),
        ("--set PoolSize=-1", &["PoolSize", "1 to 256"]),
        ("--set PoolSize=4294967297", &["PoolSize", "1 to 256"]),
        ("--set PoolSize", &["PoolSize", "1 to 256"]),
        ("--set ReadSize=2M", &["ReadSize", "1 to 1048576"]),
        ("--set Framing=2", &["Framing", "bytes, messages", "0 to 1"]),
        (
            "--set Profile=com",
            &["Profile", "auto, stream, serial, hid"],
        ),
        ("--set WriteRetries=17", &["WriteRetries", "0 to 16"]),
        ("--set BufferSize=4095", &["BufferSize", "4096 to 67108864"]),
        (
            "--set PoolSize=128 --set ReadSize=1M",
            &["PoolSize", "128 MiB", "1 to 127"],
        ),
        (
            "--device chunks=1",
            &["chunks", "complete, chunk, fail-every"],
        ),
        ("--device chunk=0", &["chunk", "1 to"]),
        (
            "--device complete=later",
            &["complete", "dpc, inline, shuffled"],
        ),
        ("--device needs-file=2", &["needs-file", "0 to 1"]),
        ("--device rate=1000", &["rate", "loopback"]),
        ("--event nap@1", &["nap", "sleep, rebalance, unplug"]),
        ("--event sleep", &["--event", "sleep@64k"]),
        ("--client-read 0", &["--client-read", "1 to 16777216"]),
        ("--client-read -1", &["--client-read", "1 to 16777216"]),
        ("--cpus 5", &["--cpus", "1 to 4"]),
        ("--seed soon", &["--seed", "0 to"]),
        ("--client-raed 1", &["--client-raed", "--client-read"]),
    ];
    for (options, saying) in cases {
        let ran = run(&mut ctl(&format!("--sim pipe {options}")));
        ran.assert_failed(2, saying);
        assert!(ran.stdout.is_empty());
    }
}

#[test]
fn the_simulators_options_need_the_simulator() {
    for option in [
        "--event sleep@0",
        "--seed 1",
        "--cpus 1",
        "--drivers .",
        "--timeline unwritten.svg",
        "--trace",
    ] {
        let name = option.split(' ').next().unwrap();
        run(&mut ctl(&format!("pipe {option}"))).assert_failed(2, &[name, "add --sim"]);
    }
}

#[cfg(not(windows))]
#[test]
fn away_from_windows_the_simulator_is_suggested() {
    run(&mut ctl("status")).assert_failed(1, &["--sim"]);
}

#[test]
fn help_gives_each_settings_values() {
    let has_line = |command: &str, name: &str, values: &str| {
        let help = run(&mut ctl(&format!("{command} --help")));
        let mut lines = help.text().lines();
        assert!(
            lines.any(|line| line.contains(name) && line.contains(values)),
            "{}",
            help.text()
        );
    };
    for command in ["attach", "pipe", "status", "stress", "bench"] {
        has_line(command, "PoolSize", "1 to 256 [default: 8]");
        has_line(command, "Profile", "auto, stream, serial, hid");
    }
    has_line("pipe", "needs-file", "false, true");
    has_line("pipe", "complete", "dpc, inline, shuffled");
}

#[test]
fn names_words_and_sizes_have_many_spellings() {
    for options in [
        "--sim status --set ReadSize=8192",
        "--sim status --set readsize=8k --device COMPLETE=Inline",
        "status --sim --set READSIZE=8KiB",
        "--sim status --set read_size=8k --set Framing=messages --device needs-file=true",
        "--sim status --set read-size=8k --set Profile=stream",
        "status --set=ReadSize=0x2000 --sim",
    ] {
        let status = run(ctl(options).arg("--json")).json();
        assert_eq!(count(&status, "read_size"), 8192, "{options}");
    }
}
