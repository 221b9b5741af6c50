//! Registry values: what applies, what is replaced, and that the statistics name it.

use readahead_protocol::filter::{Replaced, SETTINGS};
use readahead_tests::rig::{Value, scripted};

const MIB: u32 = 1 << 20;
const DEFAULTS: [u32; 5] = [8, 4096, MIB, 0, 0];

/// Checks the settings in force, both as the filter reports them and as the device sees them.
#[track_caller]
fn expect(stored: &[Value], in_force: [u32; 5], replaced: &[&str]) {
    scripted(stored, |rig, lower| {
        let now = rig.statistics();
        let reported = [
            now.pool_size,
            now.read_size,
            now.buffer_size,
            now.framing,
            now.write_retries,
        ];
        assert_eq!(reported, in_force.map(u64::from), "{stored:?}");
        let named = Replaced(now.replaced_settings).settings();
        assert_eq!(
            Vec::from_iter(named.map(|it| it.name)),
            replaced,
            "{stored:?}"
        );

        rig.owner();
        let lengths: Vec<usize> = lower.reads().iter().map(|it| it.length()).collect();
        assert_eq!(lengths, vec![in_force[1] as usize; in_force[0] as usize]);
    });
}

#[test]
fn absent_values_are_the_defaults() {
    expect(&[], DEFAULTS, &[]);
}

#[test]
fn both_ends_of_each_range_apply() {
    for values in [
        [1, 1, 1, 0, 0],
        [256, 16, 16, 1, 16],
        [2, MIB, 64 * MIB, 0, 1],
    ] {
        let stored: Vec<Value> = SETTINGS.iter().map(|it| it.name).zip(values).collect();
        expect(&stored, values, &[]);
    }
}

#[test]
fn a_value_out_of_range_is_replaced_and_named() {
    let just_outside = [
        ("PoolSize", 0),
        ("PoolSize", 257),
        ("ReadSize", 0),
        ("ReadSize", MIB + 1),
        ("BufferSize", 4095),
        ("BufferSize", 64 * MIB + 1),
        ("Framing", 2),
        ("WriteRetries", 17),
        ("Profile", 4),
    ];
    let largest = SETTINGS.map(|setting| (setting.name, u32::MAX));
    for value in just_outside.into_iter().chain(largest) {
        expect(&[value], DEFAULTS, &[value.0]);
    }
}

#[test]
fn a_bad_value_leaves_the_others_in_force() {
    let stored = [
        ("PoolSize", 3),
        ("ReadSize", 0),
        ("Framing", 7),
        ("WriteRetries", 2),
    ];
    expect(&stored, [3, 4096, MIB, 0, 2], &["ReadSize", "Framing"]);
}

#[test]
fn pool_and_buffer_together_stay_within_128_mib() {
    let stored = [("PoolSize", 128), ("ReadSize", MIB)];
    expect(&stored, [8, MIB, MIB, 0, 0], &["PoolSize"]);
}
