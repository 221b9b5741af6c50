//! `bench`: the claims of the demo, each under its condition.

use crate::support::{ctl, run};

/// The bytes lost without the filter, and with it.
fn serial_losses(options: &str) -> [u64; 2] {
    let results = run(&mut ctl(&format!(
        "--sim bench --json --only serial {options}"
    )))
    .json();
    let lost = &results["serial"]["bytes_lost"];
    ["without_pool", "with_pool"].map(|key| lost[key].as_u64().unwrap())
}

/// What 3 Mbaud brings in a millisecond.
const MILLISECOND: u64 = 300;
const PORT_QUEUE: u64 = 4096;

#[test]
fn a_logger_loses_what_the_ports_queue_cannot_hold_and_nothing_with_the_filter() {
    let [without, with] = serial_losses("");
    assert!(
        without.abs_diff(500 * MILLISECOND - PORT_QUEUE) <= MILLISECOND,
        "{without}"
    );
    assert_eq!(with, 0);
    for seed in 1..=3 {
        let options = format!("--seed {seed} --cpus {seed}");
        assert_eq!(serial_losses(&options), [without, with]);
    }
}

#[test]
fn a_logger_that_never_stalls_loses_nothing_either_way() {
    assert_eq!(serial_losses("--stall-ms 0"), [0, 0]);
}

#[test]
fn nothing_is_lost_until_the_buffer_is_full() {
    assert_eq!(serial_losses("--stall-ms 3400")[1], 0);
    let [without, with] = serial_losses("--stall-ms 5000");
    // The buffer, less at most one read's room, plus what the pool's own requests hold.
    let saved = without - with;
    assert!(
        ((1 << 20) - 4096..=(1 << 20) + 8 * 4096).contains(&saved),
        "{saved}"
    );
}

#[test]
fn setup_comm_does_instead_if_the_queue_is_large_enough() {
    assert_eq!(serial_losses("--setup-comm 1m"), [0, 0]);
    let [without, with] = serial_losses("--setup-comm 64k");
    assert!(
        without.abs_diff(500 * MILLISECOND - (64 << 10)) <= MILLISECOND,
        "{without}"
    );
    assert_eq!(with, 0);
}

#[test]
fn the_gain_in_throughput_needs_a_client_with_fewer_reads_pending_than_the_pool() {
    for (options, expected) in [
        ("", 8.0),
        ("--overlapped 16", 0.5),
        ("--overlapped 16 --set PoolSize=16", 1.0),
    ] {
        let command = format!("--sim bench --json --only throughput --read-ms 100 {options}");
        let ratio = run(&mut ctl(&command)).json()["throughput"]["ratio"].as_f64();
        assert!(
            (ratio.unwrap() / expected - 1.0).abs() < 0.03,
            "{options}: {ratio:?}"
        );
    }
}

#[test]
fn on_a_serial_personality_the_run_without_the_pool_is_still_without_it() {
    let command = "--sim bench --json --only stall --device personality=serial";
    let lost = &run(&mut ctl(command)).json()["stall"]["bytes_lost"];
    assert!(lost["without_pool"].as_u64() >= Some(490_000), "{lost}");
}

#[test]
fn a_slow_device_gets_a_hint_that_works() {
    let slow = "--sim bench --device latency-ms=300";
    let ran = run(&mut ctl(slow));
    assert!(ran.stderr.contains("add --read-ms 3000"), "{}", ran.stderr);
    let ran = run(&mut ctl(&format!("{slow} --read-ms 3000")));
    assert_eq!((ran.code, ran.stderr.as_str()), (Some(0), ""));
}

#[test]
fn options_that_do_not_go_together_are_refused_by_name() {
    for (options, words) in [
        ("--setup-comm 1m", "add --only serial"),
        ("--set Profile=serial", "--only serial"),
        ("--only stall --overlapped 2", "only the throughput"),
        ("--only serial --device rate=0", "a rate above 0"),
        (
            "--only serial --device personality=hid",
            "personality=serial",
        ),
    ] {
        run(&mut ctl(&format!("--sim bench {options}"))).assert_failed(1, &[words]);
    }
}
