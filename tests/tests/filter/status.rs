//! The control device, and what it tells about each filtered device.

use kmdf_sim::{Bottom, Faults, IoType, Major, Request, StackConfig, Status};
use readahead_protocol::control::Header;
use readahead_protocol::filter::{Profile, Statistics};
use readahead_protocol::status::{
    Bypass, Condition, IOCTL_DEVICE_STATUS, LONGEST_INSTANCE_ID, PATH, REPLY_SIZE, query,
};
use readahead_tests::Lower;
use readahead_tests::rig::{FILTER, Rig, brought, empty, ended, scripted, staged, status_query};

fn bypass(rig: &Rig) -> Option<Bypass> {
    Bypass::from_number(rig.condition().bypass)
}

fn above(bottom: Bottom, profile: u32, scenario: impl FnOnce(&Rig)) {
    let below = StackConfig::default().bottom(bottom);
    Rig::run(staged(), |_| below.dword("Profile", profile), scenario);
}

#[test]
fn the_profile_follows_the_setting_and_else_the_device_type() {
    for (device_type, setting, expected) in [
        (0x22, 0, Profile::Stream),
        (0x1B, 0, Profile::Serial),
        (0x1B, 1, Profile::Stream),
        (0x22, 2, Profile::Serial),
        (0x22, 3, Profile::Hid),
        (0x1B, 4, Profile::Serial),
    ] {
        let bottom = Bottom {
            device_type,
            ..Bottom::default()
        };
        above(bottom, setting, |rig| {
            assert_eq!(rig.condition().profile, expected as u64);
        });
    }
}

#[test]
fn it_tells_how_full_the_buffer_has_been_and_how_often() {
    let values = [("PoolSize", 2), ("ReadSize", 4), ("BufferSize", 8)];
    scripted(&values, |rig, lower| {
        let (file, gauges) = (rig.owner(), || {
            let now = rig.condition();
            (now.peak_buffered_bytes, now.times_full)
        });
        lower.give(b"abc");
        file.read(9);
        assert_eq!(gauges(), (3, 0));
        for round in 1..=2 {
            (0..4).for_each(|_| lower.give(b"abcd"));
            (0..4).for_each(|_| _ = file.read(4));
            assert_eq!(gauges(), (8, round));
        }
        assert_eq!(bypass(rig), None);
    });
}

#[test]
fn a_device_that_takes_its_callers_own_addresses_is_passed_through_and_it_says_so() {
    let lower = Lower::default();
    above(lower.bottom_with(IoType::Neither), 0, |rig| {
        let read = rig.read(rig.open(), 9);
        assert_eq!(lower.reads()[0].address(), read.irp_address());
        lower.give(b"plain");
        assert_eq!((ended(&read), rig.depth()), (brought(b"plain"), 0));
        assert_eq!(bypass(rig), Some(Bypass::NeitherIo));
    });
}

#[test]
fn a_port_that_refuses_the_timeouts_is_passed_through_and_it_says_so() {
    scripted(&[("Profile", 2)], |rig, lower| {
        lower.end_at_once(Major::DeviceControl, Status::INVALID_DEVICE_REQUEST);
        let read = rig.read(rig.open(), 9);
        assert_eq!(lower.reads()[0].address(), read.irp_address());
        assert_eq!(bypass(rig), Some(Bypass::TimeoutsRefused));
        read.cancel();
    });
}

#[test]
fn a_hid_client_that_lowers_its_input_buffers_is_passed_through_until_it_raises_them() {
    scripted(&[("Profile", 3), ("ReadSize", 1)], |rig, lower| {
        let file = rig.owner();
        let set_buffers = |count: u32, answer| {
            lower.end_at_once(Major::DeviceControl, answer);
            rig.submit(file, Request::ioctl(0xB_01A4, &count.to_le_bytes(), 0));
        };
        let waiting = rig.read(file, 1);
        set_buffers(1, Status::INVALID_PARAMETER);
        assert_eq!((bypass(rig), rig.depth()), (None, 8));

        set_buffers(31, Status::SUCCESS);
        let later = rig.read(file, 1);
        let below = Vec::from_iter(lower.reads().iter().map(|it| it.address()));
        assert_eq!(below, [waiting.irp_address(), later.irp_address()]);
        assert_eq!(bypass(rig), Some(Bypass::FreshReports));
        file.cancel_all();

        set_buffers(32, Status::SUCCESS);
        rig.read(file, 1);
        assert_eq!((bypass(rig), rig.depth()), (None, 8));
    });
}

#[test]
fn a_read_size_that_is_not_the_reports_harms_no_client_and_it_says_so() {
    for read_size in [8, 4096] {
        scripted(&[("Profile", 3), ("ReadSize", read_size)], |rig, lower| {
            lower.on(Major::Read, |read| {
                match read.length() {
                    ..65 => read.complete(Status::INVALID_BUFFER_SIZE, &[]),
                    _ => read.complete(Status::SUCCESS, &[7; 65]),
                };
            });
            let file = rig.open();
            for _ in 0..2 {
                assert_eq!(ended(&rig.read(file, 65)), brought(&[7; 65]));
            }
            assert_eq!(bypass(rig), Some(Bypass::ReportSize));
        });
    }
}

#[test]
fn with_no_memory_for_the_pool_it_stays_and_says_so() {
    let outcome = kmdf_sim::run(staged(), |sim| {
        let (filter, lower) = (sim.load(&FILTER).unwrap(), Lower::default());
        filter.inject(Faults::Named("WdfMemoryCreate", 3));
        let stack = sim.add_stack(StackConfig::new(&[filter]).bottom(lower.bottom()));
        assert_eq!(stack.start(), Status::SUCCESS);
        let (file, control) = (stack.open().unwrap(), sim.open(PATH).unwrap());
        let read = file.submit(Request::read(9));
        assert_eq!(lower.reads()[0].address(), read.irp_address());
        lower.give(b"plain");
        let reply = control.submit(status_query(&stack.instance_id())).wait();
        _ = [file, control].map(|file| file.close());
        stack.remove();
        filter.unload();
        Condition::from_bytes(&reply.data[Statistics::SIZE..]).unwrap()
    });
    assert_eq!(outcome.expect_clean().bypass, Bypass::NoMemory as u64);
}

#[test]
fn the_control_device_is_for_administrators_and_goes_with_the_last_device() {
    let outcome = kmdf_sim::run(staged(), |sim| {
        let filter = sim.load(&FILTER).unwrap();
        assert!(sim.open(PATH).is_err());
        let stacks = [2, 3].map(|size| {
            let stack = StackConfig::new(&[filter]).dword("PoolSize", size);
            sim.add_stack_as(&format!(r"USB\VID_0403\{size}"), stack)
        });
        assert_eq!(sim.open_as_user(PATH).err(), Some(Status::ACCESS_DENIED));
        let control = sim.open(PATH).unwrap();
        let pool_size = |instance_id| {
            let reply = control.submit(status_query(instance_id)).wait();
            let statistics = Statistics::from_bytes(&reply.data);
            statistics.map(|it| it.pool_size).or(Err(reply.status))
        };
        assert_eq!(pool_size(r"usb\vid_0403\2"), Ok(2));
        stacks[0].remove();
        assert_eq!(
            pool_size(r"USB\VID_0403\2"),
            Err(Status::OBJECT_NAME_NOT_FOUND)
        );
        assert_eq!(pool_size(r"USB\VID_0403\3"), Ok(3));
        stacks[1].remove();
        assert!(pool_size(r"USB\VID_0403\3").is_err() && sim.open(PATH).is_err());
        control.close();
        filter.unload();
    });
    outcome.expect_clean();
}

#[test]
fn a_malformed_query_gets_a_clear_status_and_no_bytes() {
    scripted(&[], |rig, _| {
        let control = rig.sim.open(PATH).unwrap();
        let good = Vec::from_iter(query(&rig.stack.instance_id()));
        let other_version = Header {
            version: 2,
            ..Condition::HEADER
        };
        let too_long = Vec::from_iter(query(&"X".repeat(LONGEST_INSTANCE_ID + 1)));
        for (input, room, status) in [
            (&good[..0], REPLY_SIZE, Status::BUFFER_TOO_SMALL),
            (&good[..7], REPLY_SIZE, Status::BUFFER_TOO_SMALL),
            (&good[..], REPLY_SIZE - 1, Status::BUFFER_TOO_SMALL),
            (
                &other_version.to_bytes()[..],
                REPLY_SIZE,
                Status::REVISION_MISMATCH,
            ),
            (
                &good[..good.len() - 1],
                REPLY_SIZE,
                Status::INVALID_PARAMETER,
            ),
            (&too_long[..], REPLY_SIZE, Status::INVALID_PARAMETER),
            (&good[..8], REPLY_SIZE, Status::OBJECT_NAME_NOT_FOUND),
        ] {
            let io = rig.submit(control, Request::ioctl(IOCTL_DEVICE_STATUS, input, room));
            assert_eq!(ended(&io), empty(status));
        }
        let unknown = control.ioctl(IOCTL_DEVICE_STATUS + 4, &good, REPLY_SIZE);
        assert_eq!(unknown.status, Status::INVALID_DEVICE_REQUEST);
        control.close();
    });
}
