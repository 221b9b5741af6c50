//! The filter above the kinds of device that it meets, and those that it must stay away from.

use kmdf_sim::{Bottom, IoType, Request, StackConfig, Status};
use readahead_protocol::control::SERIAL_PURGE_RXCLEAR;
use readahead_protocol::testdev::{CHUNK, EMPTY_EVERY, FAIL_EVERY, PERSONALITY, REPORT_SIZE};
use readahead_tests::Lower;
use readahead_tests::rig::{
    FILTER, Rig, Value, brought, choice, ended, ms, on_testdev, pattern, purge, raced,
    read_exactly, staged,
};
use readahead_tests::serial::codes::{SET_TIMEOUTS, to_bytes};

fn serial() -> Value {
    choice(PERSONALITY, "serial")
}

fn hid() -> Value {
    choice(PERSONALITY, "hid")
}

#[test]
fn a_serial_port_stays_exclusive_and_streams_for_each_handle_in_turn() {
    on_testdev(staged(), &[serial(), (CHUNK.setting.name, 100)], |rig| {
        for stream in 0..3 {
            let (file, data) = (rig.open(), pattern(stream, 10_000));
            assert_eq!(rig.stack.open().err(), Some(Status::ACCESS_DENIED));
            file.write(&data);
            rig.sim.settle();
            assert!(read_exactly(file, 9000, 333) == data[..9000]);
            rig.close(file);
        }
        assert_eq!(rig.statistics().bytes_read, 30_000);
    });
}

#[test]
fn a_short_message_on_an_idle_serial_port_arrives_at_once() {
    on_testdev(staged(), &[serial()], |rig| {
        let file = rig.open();
        file.ioctl(SET_TIMEOUTS, &to_bytes(&[0; 5]), 0);
        let read = rig.read(file, 5);
        rig.sim.sleep(ms(1000));
        rig.submit(file, Request::write(b"hello"));
        assert_eq!(ended(&read), brought(b"hello"));
    });
}

#[test]
fn a_purge_empties_the_port_the_buffer_and_the_requests_that_wait_for_room() {
    for config in raced(100) {
        on_testdev(
            config,
            &[serial(), ("ReadSize", 10), ("BufferSize", 30)],
            |rig| {
                let file = rig.open();
                file.write(&[0xEE; 500]);
                rig.sim.settle();
                assert_eq!(file.read(1).data, [0xEE]);
                let purged = file.submit(purge(SERIAL_PURGE_RXCLEAR)).wait();
                assert_eq!(purged.status, Status::SUCCESS);
                file.write(b"fresh");
                rig.sim.settle();
                assert_eq!(file.read(99).data, b"fresh");
            },
        );
    }
}

#[test]
fn hid_reports_come_whole_and_one_a_read() {
    for config in raced(30) {
        let values = [
            hid(),
            ("Framing", 1),
            ("ReadSize", REPORT_SIZE as u32),
            ("BufferSize", 200),
        ];
        on_testdev(config, &values, |rig| {
            let file = rig.owner();
            let reports = [1, REPORT_SIZE, 8, 8, 63, 2, REPORT_SIZE, REPORT_SIZE, 30];
            let reports = reports.map(|length| pattern(length as u64, length));
            for report in &reports {
                assert_eq!(file.write(report).status, Status::SUCCESS);
            }
            for report in &reports {
                assert_eq!(&file.read(1000).data, report);
            }
            assert_eq!(rig.statistics().failed_reads, 0);
        });
    }
}

#[test]
fn a_read_size_too_small_for_a_hid_report_is_reported_to_the_client() {
    on_testdev(staged(), &[hid(), ("ReadSize", 8)], |rig| {
        assert_eq!(
            rig.open().read(REPORT_SIZE).status,
            Status::INVALID_BUFFER_SIZE
        );
    });
}

/// The reads that first fill the pool are not counted: a device that holds them is asked for no more.
#[test]
fn an_idle_device_costs_at_most_100_reads_a_simulated_second() {
    let devices = [
        serial(),
        hid(),
        (EMPTY_EVERY.setting.name, 1),
        (FAIL_EVERY.setting.name, 1),
    ];
    for device in devices {
        for pool_size in [1, 2, 8, 100, 256] {
            on_testdev(
                staged(),
                &[device, ("PoolSize", pool_size), ("ReadSize", 64)],
                |rig| {
                    rig.read(rig.open(), REPORT_SIZE);
                    for _ in 0..3 {
                        let before = rig.counters().reads;
                        rig.sim.sleep(ms(1000));
                        let cost = rig.counters().reads - before;
                        assert!(
                            cost <= 100,
                            "{cost} reads with {device:?} and a pool of {pool_size}"
                        );
                    }
                },
            );
        }
    }
}

/// Whether the filter joins a stack with this device at the bottom. If it does not, a read must
/// reach the device as it was issued, and alone.
fn joins(device_type: u32, io: IoType) -> bool {
    let lower = Lower::default();
    let bottom = Bottom {
        device_type,
        io,
        ..lower.bottom()
    };
    let mut joined = false;
    Rig::run(
        staged(),
        |_| StackConfig::default().bottom(bottom).dword("Profile", 1),
        |rig| {
            joined = rig.stack.has_device(rig.filter);
            let read = rig.submit(rig.open(), Request::read(512));
            if !joined {
                assert_eq!(
                    Vec::from_iter(lower.reads().iter().map(|it| it.address())),
                    [read.irp_address()]
                );
            }
            lower.give(b"sector");
            assert_eq!(ended(&read), brought(b"sector"));
            assert_eq!(rig.depth(), if joined { 8 } else { 0 });
        },
    );
    joined
}

#[test]
fn the_filter_stays_out_of_storage_and_file_system_stacks() {
    let seekable = [
        ("CD_ROM", 0x02),
        ("CD_ROM_FILE_SYSTEM", 0x03),
        ("DISK", 0x07),
        ("DISK_FILE_SYSTEM", 0x08),
        ("FILE_SYSTEM", 0x09),
        ("NETWORK_FILE_SYSTEM", 0x14),
        ("TAPE", 0x1F),
        ("TAPE_FILE_SYSTEM", 0x20),
        ("VIRTUAL_DISK", 0x24),
        ("MASS_STORAGE", 0x2D),
        ("DVD", 0x33),
    ];
    for io in [IoType::Buffered, IoType::Direct] {
        for (name, device_type) in seekable {
            assert!(!joins(device_type, io), "FILE_DEVICE_{name}");
        }
        for (name, device_type) in [("SERIAL_PORT", 0x1B), ("UNKNOWN", 0x22)] {
            assert!(joins(device_type, io), "FILE_DEVICE_{name}");
        }
    }
}

/// The HID class driver does so.
#[test]
fn a_device_that_chooses_its_io_type_at_start_is_read_ahead_for_with_no_allocation() {
    let lower = Lower::default();
    let outcome = kmdf_sim::run(staged(), |sim| {
        let filter = sim.load(&FILTER).unwrap();
        let below = lower.bottom_with(IoType::Neither);
        let stack = sim.add_stack(StackConfig::new(&[filter]).bottom(below));
        stack.set_io_at_start(IoType::Direct);
        assert_eq!(stack.start(), Status::SUCCESS);
        let file = stack.open().unwrap();
        let before = filter.stats().allocations;
        let read = file.submit(Request::read(9));
        lower.give(b"report");
        assert_eq!((ended(&read), lower.reads().len()), (brought(b"report"), 8));
        assert_eq!(filter.stats().allocations, before);
        file.close();
        stack.remove();
        filter.unload();
    });
    outcome.expect_clean();
}
