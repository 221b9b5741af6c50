//! `status`, `stress` and `bench`.

use crate::support::{count, ctl, run};

#[test]
fn status_shows_the_settings_in_force_and_the_counts() {
    let ran = run(&mut ctl("--sim status --set PoolSize=5"));
    let rows: Vec<Vec<_>> = (ran.text().lines())
        .map(|row| row.split_whitespace().collect())
        .collect();
    for row in [
        ["PoolSize", "5"],
        ["ReadSize", "4096"],
        ["WriteRetries", "0"],
        ["requests_created", "5"],
        ["fifo_bytes", "0"],
    ] {
        assert!(rows.contains(&row.to_vec()), "no {row:?} in {rows:?}");
    }
}

#[test]
fn status_gives_the_profile_in_force_and_how_full_the_buffer_has_been() {
    for (options, profile) in [
        ("", "stream"),
        ("--device personality=serial", "serial"),
        ("--device personality=serial --set Profile=stream", "stream"),
        (
            "--device personality=hid --set Profile=hid --set ReadSize=64",
            "hid",
        ),
    ] {
        let status = run(&mut ctl(&format!("--sim status --json {options}"))).json();
        assert_eq!(status["profile"], profile, "{options}");
        assert!(status["passing_through"].is_null(), "{status}");
        assert_eq!(
            count(&status, "peak_buffered_bytes") + count(&status, "times_full"),
            0
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_filter_with_no_memory_for_its_pool_says_so_and_passes_no_test() {
    let capped = |command: &str| {
        let script = format!("ulimit -v 60000; exec \"$0\" --sim {command} --set BufferSize=64M");
        let mut shell = std::process::Command::new("sh");
        run(shell
            .args(["-c", &script])
            .arg(readahead_tests::readaheadctl()))
    };
    let status = capped("status");
    assert!(
        status
            .text()
            .contains("Only passing through: there was no memory")
    );
    for command in ["pipe", "stress", "bench"] {
        capped(command).assert_failed(1, &["only passing through", "lower BufferSize"]);
    }
}

#[test]
fn watching_prints_one_json_object_a_line() {
    let ran = run(&mut ctl("--sim status --watch --count 2 --json"));
    assert_eq!(ran.text().lines().count(), 2);
    for line in ran.text().lines() {
        let status: serde_json::Value = serde_json::from_str(line).unwrap();
        assert_eq!(count(&status, "pool_size"), 8);
        assert_eq!(status["replaced_settings"], serde_json::json!([]));
    }
}

#[test]
fn stress_passes_on_every_kind_of_device() {
    for options in [
        "",
        "--threads 1 --cpus 1",
        "--cpus 4 --device complete=shuffled --device cancel-delay-ms=3 --device latency-ms=1",
        "--device complete=inline --device fail-every=5 --device busy-every=3 --set BufferSize=4k",
        "--device personality=serial",
        "--device personality=hid --set Framing=1 --rounds 4",
    ] {
        let rounds = if options.contains("--rounds") {
            ""
        } else {
            "--rounds 16"
        };
        let ran = run(&mut ctl(&format!("--sim stress {rounds} {options}")));
        assert!(ran.text().starts_with("stress passed"), "{options}");
        assert!(!ran.text().contains(" 0 cancelled"), "{options}");
    }
}

#[test]
fn stress_fails_on_a_device_that_delivers_nothing() {
    for behaviour in ["empty-every=1", "busy-every=1"] {
        let ran = run(&mut ctl(&format!(
            "--sim stress --seed 7 --device {behaviour}"
        )));
        ran.assert_failed(1, &["round 1 with seed 7", "makes no progress"]);
    }
}

#[test]
fn bench_finds_the_pool_faster_and_lossless() {
    let results = run(&mut ctl("--sim bench --json")).json();
    assert_eq!(results["simulated"], true);
    let speed = &results["throughput"]["bytes_per_second"];
    let (without, with) = (count(speed, "without_pool"), count(speed, "with_pool"));
    assert!((4_000_000..=4_096_000).contains(&without), "{results}");
    assert!(2 * with >= 15 * without, "{results}");
    let lost = &results["stall"]["bytes_lost"];
    assert!(
        (490_000..=500_000).contains(&count(lost, "without_pool")),
        "{results}"
    );
    assert_eq!(count(lost, "with_pool"), 0);
}

#[test]
fn bench_shows_the_loss_when_the_buffer_is_too_small() {
    let results = run(&mut ctl(
        "--sim bench --json --only Stall --set BufferSize=64k",
    ))
    .json();
    let lost = count(&results["stall"]["bytes_lost"], "with_pool");
    assert!((390_000..=440_000).contains(&lost), "{results}");
    assert!(results.get("throughput").is_none());
}

#[test]
fn the_bench_table_says_that_its_time_is_simulated() {
    let ran = run(&mut ctl("--sim bench --read-ms 20 --stall-ms 30"));
    for words in ["simulated time", "MB/s", "stalls 30 ms"] {
        assert!(ran.text().contains(words), "{}", ran.text());
    }
}
