//! Lengths that lie, from above and from below. The simulator fills fresh memory with a pattern and
//! puts a guard page behind each buffer, so a stray byte shows either way.

use kmdf_sim::{Bottom, IoType, Major, RegistryValue, Request, StackConfig, Status};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use readahead_protocol::control::{Header, IOCTL_SERIAL_PURGE};
use readahead_protocol::filter::{IOCTL_STATISTICS, Replaced, SETTINGS, Statistics};
use readahead_protocol::testdev::{Counters, IOCTL_COUNTERS};
use readahead_tests::Lower;
use readahead_tests::rig::{Rig, brought, empty, ended, ms, on_testdev, scripted, staged};

/// The filter's query and the test device's.
const QUERIES: [(u32, Header); 2] = [
    (IOCTL_STATISTICS, Statistics::HEADER),
    (IOCTL_COUNTERS, Counters::HEADER),
];

#[test]
fn a_query_with_a_short_or_wrong_buffer_gets_a_clear_status_and_no_bytes() {
    on_testdev(staged(), &[], |rig| {
        let file = rig.open();
        for (code, header) in QUERIES {
            let (good, size) = (header.to_bytes(), header.size as usize);
            let refusal = |input: &[u8], output| {
                let done = file.ioctl(code, input, output);
                assert_eq!(done.information, 0);
                done.status
            };
            for length in 0..Header::SIZE {
                assert_eq!(refusal(&good[..length], size), Status::BUFFER_TOO_SMALL);
            }
            for output in 0..size {
                assert_eq!(refusal(&good, output), Status::BUFFER_TOO_SMALL);
            }
            for size_claimed in [0, header.size - 1] {
                let input = Header {
                    size: size_claimed,
                    ..header
                }
                .to_bytes();
                assert_eq!(refusal(&input, size), Status::BUFFER_TOO_SMALL);
            }
            for version in [0, header.version + 1, u32::MAX] {
                let input = Header { version, ..header }.to_bytes();
                assert_eq!(refusal(&input, size), Status::REVISION_MISMATCH);
            }
            assert_eq!(refusal(&[], 0), Status::BUFFER_TOO_SMALL);
        }
    });
}

#[test]
fn a_query_with_long_buffers_gets_the_structure_and_no_more() {
    on_testdev(staged(), &[], |rig| {
        let file = rig.open();
        for (code, header) in QUERIES {
            let exact = file.ioctl(code, &header.to_bytes(), header.size as usize);
            assert_eq!(
                (exact.status, exact.information),
                (Status::SUCCESS, header.size as usize)
            );
            let mut input = Header {
                size: u32::MAX,
                ..header
            }
            .to_bytes()
            .to_vec();
            input.resize(100_000, 0xFF);
            assert_eq!(file.ioctl(code, &input, 1 << 20).data, exact.data);
        }
    });
}

#[test]
fn a_request_with_lengths_and_no_buffers_fails_and_takes_no_data() {
    for io in [IoType::Buffered, IoType::Direct] {
        above(io, |rig, lower| {
            let file = rig.owner();
            let query = readahead_tests::rig::statistics_query().without_buffers();
            assert!(ended(&rig.submit(file, query)).0.is_error());

            let waiting = rig.submit(file, Request::read(9).without_buffers());
            lower.give(b"kept");
            let served_at_once = rig.submit(file, Request::read(9).without_buffers());
            assert!(ended(&waiting).0.is_error() && ended(&served_at_once).0.is_error());
            assert_eq!(ended(&rig.read(file, 9)), brought(b"kept"));
        });
    }
}

#[test]
fn a_purge_with_no_whole_mask_is_left_to_the_device() {
    scripted(&[], |rig, lower| {
        lower.end_at_once(Major::DeviceControl, Status::BUFFER_TOO_SMALL);
        let file = rig.owner();
        lower.give(b"kept");
        let whole = Request::ioctl(IOCTL_SERIAL_PURGE, &[0xFF; 4], 0);
        let short =
            (0..4).map(|length| Request::ioctl(IOCTL_SERIAL_PURGE, &[0xFF; 4][..length], 9));
        for request in short.chain([whole.without_buffers()]) {
            assert_eq!(
                ended(&rig.submit(file, request)),
                empty(Status::BUFFER_TOO_SMALL)
            );
        }
        assert_eq!(
            (lower.count(Major::Read), file.read(9).data),
            (9, b"kept".to_vec())
        );
    });
}

#[test]
fn a_read_of_no_bytes_is_the_devices_to_answer_and_takes_nothing() {
    on_testdev(staged(), &[], |rig| {
        let file = rig.open();
        assert_eq!(ended(&rig.read(file, 0)), brought(&[]));
        assert_eq!(rig.statistics().streaming, 0);
        file.write(b"abc");
        assert_eq!(file.read(1).data, b"a");
        assert_eq!(ended(&rig.read(file, 0)), brought(&[]));
        assert_eq!(file.read(9).data, b"bc");
    });
}

/// Runs `scenario` above a device with this transfer type, and reads of 16 bytes.
fn above(io: IoType, scenario: impl FnOnce(&Rig, &Lower)) {
    let lower = Lower::default();
    let below = StackConfig::default().bottom(Bottom {
        io,
        ..lower.bottom()
    });
    Rig::run(
        staged(),
        |_| below.dword("ReadSize", 16),
        |rig| scenario(rig, &lower),
    );
}

#[test]
fn a_huge_read_gets_just_the_bytes_that_there_are() {
    for io in [IoType::Buffered, IoType::Direct] {
        above(io, |rig, lower| {
            let file = rig.open();
            for length in [1 << 20, 1 << 31, u32::MAX as usize] {
                let waiting = rig.read(file, length);
                lower.give(b"direct");
                lower.give(b"buffered");
                assert_eq!(ended(&waiting), brought(b"direct"));
                assert_eq!(ended(&rig.read(file, length)), brought(b"buffered"));
            }
        });
    }
}

#[test]
fn a_device_that_claims_more_than_was_asked_for_is_an_error_in_its_place() {
    for io in [IoType::Buffered, IoType::Direct] {
        for claim in [17, 4096, 1 << 32, (1 << 32) + 4, usize::MAX] {
            for status in [Status::SUCCESS, Status::TIMEOUT, Status::BUFFER_OVERFLOW] {
                above(io, |rig, lower| {
                    let file = rig.owner();
                    lower.give(b"before");
                    lower.reads()[0].complete_with(status, claim, &[0xEE; 16]);
                    lower.give(b"after");
                    let error = empty(Status::DEVICE_PROTOCOL_ERROR);
                    for expected in [brought(b"before"), error, brought(b"after")] {
                        assert_eq!(ended(&rig.read(file, 1 << 16)), expected);
                    }
                });
            }
        }
    }
}

#[test]
fn the_length_of_a_read_that_failed_is_ignored() {
    for claim in [16, usize::MAX] {
        above(IoType::Buffered, |rig, lower| {
            let file = rig.owner();
            lower.reads()[0].complete_with(Status::DATA_ERROR, claim, &[0xEE; 16]);
            assert_eq!(file.read(99).information, 0);
            assert!(!rig.read(file, 99).is_done());
        });
    }
}

/// What such a device leaves unwritten is whatever the request's memory last held.
#[test]
fn a_device_that_claims_bytes_it_never_wrote_shows_no_kernel_memory_and_no_other_handles_data() {
    for io in [IoType::Buffered, IoType::Direct] {
        above(io, |rig, lower| {
            for _ in 0..2 {
                let file = rig.owner();
                for read in lower.reads() {
                    read.complete_with(Status::SUCCESS, 16, &[]);
                }
                assert_eq!(file.read(999).data, [0; 8 * 16]);
                (0..8).for_each(|_| lower.give(b"a private matter"));
                rig.close(file);
                rig.sim.sleep(ms(1));
            }
        });
    }
}

#[test]
fn a_setting_of_the_wrong_type_is_replaced_and_named() {
    let wrong = [
        RegistryValue::String("1".into()),
        RegistryValue::String(String::new()),
        RegistryValue::Qword(1),
        RegistryValue::Binary(vec![1, 0, 0, 0]),
        RegistryValue::Binary(vec![]),
        RegistryValue::Binary(vec![1; 100_000]),
    ];
    for setting in SETTINGS {
        for value in &wrong {
            let below = |_| StackConfig::default().value(setting.name, value.clone());
            Rig::run(staged(), below, |rig| {
                let now = rig.statistics();
                assert_eq!(
                    Vec::from_iter(Replaced(now.replaced_settings).settings()),
                    [setting]
                );
                let in_force = now.fields().take(SETTINGS.len()).map(|(_, value)| value);
                assert!(in_force.eq(SETTINGS.map(|it| u64::from(it.default))));
            });
        }
    }
}

fn control_input() -> impl Strategy<Value = Vec<u8>> {
    let header =
        (0..200u32, 0..3u32).prop_map(|(size, version)| Header { size, version }.to_bytes());
    (header, 0..24usize, any::<u8>()).prop_map(|(header, length, filler)| {
        let mut input = header.to_vec();
        input.resize(length, filler);
        input
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        max_shrink_iters: 32,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_control_buffers_get_a_whole_structure_or_nothing_and_the_stream_goes_on(
        requests in prop::collection::vec(
            (
                prop::sample::select(&[IOCTL_STATISTICS, IOCTL_COUNTERS, IOCTL_SERIAL_PURGE][..]),
                control_input(),
                0..300usize,
            ),
            20,
        ),
    ) {
        on_testdev(staged(), &[("BufferSize", 4096)], |rig| {
            let file = rig.owner();
            file.write(b"kept");
            for (code, input, output) in &requests {
                let done = file.ioctl(*code, input, *output);
                match QUERIES.iter().find(|query| query.0 == *code) {
                    Some((_, header)) if done.status == Status::SUCCESS => {
                        assert_eq!(done.information, header.size as usize);
                        assert!(done.information <= *output && done.data.starts_with(&header.to_bytes()));
                    }
                    _ => assert!(done.status.is_error() && done.information == 0),
                }
            }
            assert_eq!(file.read(9).data, b"kept");
        });
    }
}
