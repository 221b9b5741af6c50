//! What `pipe` returns and reports.

use std::fs;

use crate::support::{Scratch, assert_clean, count, noise, pipe, round_trip, run};

#[test]
fn files_of_64_mib_one_byte_and_nothing_come_back_through_reused_requests() {
    for length in [64 << 20, 1, 0] {
        let report = round_trip("", &noise(length));
        let (reads, reuses) = (count(&report, "lower_reads"), count(&report, "reuses"));
        assert_eq!(count(&report, "requests_created"), 8);
        assert!(reads >= (length as u64).div_ceil(4096), "{report}");
        assert!(reads.abs_diff(reuses) <= 8, "{report}");
        assert_eq!(count(&report, "read_errors"), 0);
    }
}

#[test]
fn the_pool_has_the_size_that_was_set() {
    for size in [1, 3, 256] {
        let report = round_trip(&format!("--set PoolSize={size}"), &noise(100_000));
        assert_eq!(count(&report, "requests_created"), size);
    }
}

#[test]
fn the_largest_settings_work_together() {
    let options = "--set PoolSize=64 --set ReadSize=1M --set BufferSize=64M --client-read 16M";
    let report = round_trip(options, &noise(300_000));
    assert_eq!(count(&report, "requests_created"), 64);
}

#[test]
fn failed_reads_are_counted_and_lose_nothing() {
    let report = round_trip("--device fail-every=3", &noise(200_000));
    assert!(count(&report, "read_errors") > 0, "{report}");
}

#[test]
fn a_busy_write_is_sent_again_by_the_filter_or_else_by_the_client() {
    let input = noise(400_000);
    let by_client = round_trip("--device busy-every=2", &input);
    assert!(count(&by_client, "busy_writes") > 0, "{by_client}");
    let by_filter = round_trip("--device busy-every=2 --set WriteRetries=1", &input);
    assert_eq!(count(&by_filter, "busy_writes"), 0);
    assert!(count(&by_filter, "writes_retried") > 0, "{by_filter}");
}

#[test]
fn a_device_that_makes_no_progress_is_given_up_on() {
    for (options, why) in [
        ("--device fail-every=1", "a read last ended with"),
        ("--device empty-every=1", ""),
        ("--device cancel-every=1", ""),
        ("--device busy-every=1", "STATUS_DEVICE_BUSY"),
        ("--device busy-every=1 --set WriteRetries=16", "BUSY"),
        ("--device personality=hid --set ReadSize=63", "a read"),
    ] {
        let (ran, report) = pipe(options, &noise(1000));
        ran.assert_failed(1, &["makes no progress", why]);
        assert_eq!(count(&report, "bytes_out"), 0);
        assert_clean(&report);
    }
}

#[test]
fn the_slowest_device_is_not_given_up_on() {
    let options = "--device latency-ms=60000 --device cancel-delay-ms=60000 --device fail-every=2 \
                   --set PoolSize=1 --event sleep@1";
    round_trip(options, &noise(20_000));
}

#[test]
fn events_fire_at_the_start_and_at_the_very_end() {
    for length in [0, 50_000] {
        let options = format!(
            "--trace --event sleep@{length} --event rebalance@0 --event SLEEP@0 \
             --event rebalance@{length}"
        );
        let input = noise(length);
        let (ran, report) = pipe(&options, &input);
        assert!(ran.code == Some(0) && ran.stdout == input, "{report}");
        assert_eq!(ran.stderr.matches("PowerUp").count(), 2);
        assert_eq!(ran.stderr.matches("QueryStop").count(), 2);
        assert_clean(&report);
    }
}

#[test]
fn an_event_past_the_end_is_pointed_out() {
    let (ran, _) = pipe("--event unplug@6", b"short");
    assert_eq!(ran.text(), "short");
    assert!(
        ran.stderr.contains("before the event at 6"),
        "{}",
        ran.stderr
    );
}

#[test]
fn an_unplug_leaves_a_prefix_a_reason_and_a_full_report() {
    let input = noise(2 << 20);
    for at in [0, 100_000, input.len()] {
        let (ran, report) = pipe(&format!("--event unplug@{at}"), &input);
        ran.assert_failed(1, &["removed", "unplugged"]);
        assert!(input.starts_with(&ran.stdout));
        assert!((at..at + (1 << 20)).contains(&ran.stdout.len()));
        assert_eq!(count(&report, "bytes_out"), ran.stdout.len() as u64);
        assert_eq!(count(&report, "requests_created"), 8);
        assert!(count(&report, "lower_reads") >= at as u64 / 4096);
        assert_clean(&report);
    }
}

#[test]
fn a_seed_replays_a_run_and_another_seed_does_not() {
    let trace = |seed| {
        let options = format!("--trace --device complete=shuffled --event sleep@9k --seed {seed}");
        pipe(&options, &noise(40_000)).0.stderr
    };
    let first = trace(1);
    assert!(first.contains("WdfRequestReuse"));
    assert!(first == trace(1));
    assert!(first != trace(2));
}

#[test]
fn an_unwritable_file_is_refused_before_any_work() {
    for option in ["--report", "--timeline"] {
        let scratch = Scratch::new();
        let ran = run(&mut scratch.ctl(&format!("--sim --trace pipe {option} absent/file")));
        ran.assert_failed(1, &["cannot write to absent/file"]);
        assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
    }
}

#[test]
fn a_report_replaces_a_longer_file() {
    let scratch = Scratch::new();
    fs::write(scratch.path("report.json"), "x".repeat(10_000)).unwrap();
    assert_eq!(run(&mut scratch.pipe("", b"abc")).text(), "abc");
    assert_eq!(count(&scratch.report(), "bytes_out"), 3);
}
