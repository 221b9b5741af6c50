//! The settings' rules, and the control structures under arbitrary bytes.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use readahead_protocol::control::Malformed;
use readahead_protocol::filter::{
    Framing, IOCTL_STATISTICS, MEMORY_LIMIT, SETTINGS, Settings, Statistics,
};
use readahead_protocol::setting::Stored::{self, Absent, Number, Unusable};

const MIB: u32 = 1 << 20;

fn resolve(values: &[(&str, Stored)]) -> (Settings, Vec<&'static str>) {
    let lookup = |name: &str| {
        values
            .iter()
            .find(|value| value.0 == name)
            .map_or(Absent, |value| value.1)
    };
    let settings = Settings::resolve(lookup);
    (
        settings,
        settings
            .replaced
            .settings()
            .map(|setting| setting.name)
            .collect(),
    )
}

#[test]
fn absent_values_are_defaults_and_are_not_named() {
    let (settings, replaced) = resolve(&[]);
    assert_eq!(
        (settings.pool_size, settings.read_size, settings.buffer_size),
        (8, 4096, MIB)
    );
    assert_eq!(
        (settings.framing, settings.write_retries),
        (Framing::Bytes, 0)
    );
    assert!(replaced.is_empty());
}

#[test]
fn each_bad_value_alone_is_replaced_and_named() {
    for setting in SETTINGS {
        for stored in [
            Unusable,
            Number(setting.max + 1),
            Number(setting.min.wrapping_sub(1)),
        ] {
            let (settings, replaced) = resolve(&[(setting.name, stored)]);
            assert_eq!(replaced, [setting.name]);
            assert_eq!(
                Settings {
                    replaced: Default::default(),
                    ..settings
                },
                resolve(&[]).0
            );
        }
    }
}

#[test]
fn a_buffer_smaller_than_a_read_is_replaced() {
    let (settings, replaced) = resolve(&[("BufferSize", Number(4095))]);
    assert_eq!((settings.buffer_size, replaced), (MIB, vec!["BufferSize"]));
}

#[test]
fn the_pool_gives_way_at_the_memory_limit() {
    let with_pool = |size| {
        resolve(&[
            ("PoolSize", Number(size)),
            ("ReadSize", Number(MIB)),
            ("BufferSize", Number(64 * MIB)),
        ])
    };
    assert_eq!(with_pool(64).0.pool_size, 64);
    assert_eq!(
        (with_pool(65).0.pool_size, with_pool(65).1),
        (8, vec!["PoolSize"])
    );
}

#[test]
fn the_statistics_keep_their_code_and_layout() {
    assert_eq!(IOCTL_STATISTICS, 0xA7EA_2000);
    let bytes = Statistics {
        pool_size: 0x0102,
        writes_retried: 7,
        ..Default::default()
    }
    .to_bytes();
    assert_eq!(bytes[..10], [144, 0, 0, 0, 1, 0, 0, 0, 2, 1]);
    assert_eq!(bytes[136], 7);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_registry_gives_workable_settings(
        numbers in prop::array::uniform5((any::<u32>(), 0..32u32).prop_map(|(bits, shift)| bits >> shift)),
    ) {
        let values: Vec<_> = SETTINGS.iter().zip(numbers).map(|(setting, number)| (setting.name, Number(number))).collect();
        let Settings { pool_size, read_size, buffer_size, write_retries, .. } = resolve(&values).0;
        prop_assert!((1..=256).contains(&pool_size) && write_retries <= 16);
        prop_assert!((1..=MIB).contains(&read_size) && (read_size..=64 * MIB).contains(&buffer_size));
        prop_assert!(u64::from(pool_size * read_size + buffer_size) <= MEMORY_LIMIT);
    }

    #[test]
    fn a_structure_is_read_whole_or_refused(
        size in prop_oneof![Just(144u32), 0..300u32],
        version in prop_oneof![Just(1u32), any::<u32>()],
        body in prop::collection::vec(any::<u8>(), 0..300),
        cut in 0..308usize,
    ) {
        let mut bytes = [&size.to_le_bytes()[..], &version.to_le_bytes(), &body].concat();
        bytes.truncate(cut);
        let expected = match bytes.len() {
            8.. if version != 1 => Err(Malformed::Version(version)),
            144.. if size >= 144 => Ok(bytes[8..144].to_vec()),
            _ => Err(Malformed::TooShort),
        };
        let read = Statistics::from_bytes(&bytes).map(|statistics| statistics.to_bytes()[8..].to_vec());
        prop_assert_eq!(read, expected);
    }
}
