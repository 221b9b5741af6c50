//! `pipe` returns its input whole under any mix of options that lets the device make progress.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::support::{noise, round_trip};

/// Each option's values. Sizes of 1 are there, so the input is kept to a few thousand requests.
const CHOICES: &[(&str, &[&str])] = &[
    ("--device complete=", &["inline", "dpc", "shuffled"]),
    ("--device chunk=", &["1", "7", "64", "5000"]),
    ("--device fail-every=", &["2", "3", "50"]),
    ("--device empty-every=", &["2", "5", "50"]),
    ("--device cancel-every=", &["2", "7", "50"]),
    ("--device busy-every=", &["2", "3"]),
    ("--device cancel-delay-ms=", &["1", "30", "5000"]),
    ("--device needs-file=", &["1"]),
    ("--device io=", &["buffered", "direct"]),
    ("--device personality=", &["serial", "hid"]),
    ("--device fifo=", &["1", "100", "4096"]),
    ("--device latency-ms=", &["1", "40"]),
    ("--set PoolSize=", &["1", "2", "3", "32", "256"]),
    ("--set ReadSize=", &["1", "64", "100", "4096"]),
    ("--set BufferSize=", &["4096", "4097", "10000"]),
    ("--set Framing=", &["1"]),
    ("--set WriteRetries=", &["1", "16"]),
    ("--client-read=", &["1", "7", "64", "4096", "100000"]),
    ("--cpus=", &["1", "3", "4"]),
];

fn options() -> impl Strategy<Value = String> {
    let each = CHOICES.iter().map(|&(name, values)| {
        let given = select(values).prop_map(move |value| format!("{name}{value} "));
        prop::option::weighted(0.4, given)
    });
    let mixed = (each.collect::<Vec<_>>()).prop_map(|given| given.into_iter().flatten().collect());
    mixed.prop_filter(
        "a HID device needs room for a report",
        |options: &String| !(options.contains("=hid ") && options.contains("ReadSize=1 ")),
    )
}

proptest! {
    // PROPTEST_CASES asks for more.
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_mix_returns_the_input_whole(
        mut options in options(),
        seed: u32,
        per_mille in 0..=1000_usize,
        events in prop::collection::vec((select(&["sleep", "rebalance"]), 0..=10_usize), 0..4),
    ) {
        let tiny = ["chunk=1 ", "chunk=7 ", "fifo=1 ", "ReadSize=1 ", "read=1 ", "read=7 "];
        let is_tiny = tiny.iter().any(|size| options.contains(size));
        let length = per_mille * if is_tiny { 1 } else { 80 };
        for (what, tenths) in events {
            options += &format!("--event {what}@{} ", length * tenths / 10);
        }
        round_trip(&format!("{options} --seed {seed}"), &noise(length));
    }
}
