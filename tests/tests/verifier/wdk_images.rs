//! What an image that the WDK linked needs: its entry stub's calls, older versions, and CR8.

use kmdf_sim::{Fatal, Status};

use crate::puppet::*;

/// Binds the probe again as a driver for KMDF 1.`minor`, with the second version of the bind
/// information. Returns the status, the driver's table variable and its count of functions.
fn bind(puppet: &Puppet, minor: u64, count: u64) -> (Status, u64, u64) {
    let (table, count_variable) = (words(&[0; 460]), words(&[0]));
    let info = [
        88,
        0,
        minor << 32 | 1,
        count << 32,
        table,
        0,
        0,
        0,
        count_variable,
        0,
        0,
    ];
    let arguments = [words(&[0]), counted(""), words(&info), words(&[0])];
    let status = puppet.status("WdfVersionBind", &arguments);
    (status, table, word_at(puppet.sim, count_variable))
}

#[test]
fn a_driver_up_to_1_13_gets_a_copy_of_the_table_and_a_later_one_a_pointer() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let sim = puppet.sim;
        let shared = word_at(sim, bind(puppet, 33, 458).1);
        for (minor, count) in [
            (9, 396),
            (11, 432),
            (13, 438),
            (15, 444),
            (25, 453),
            (31, 458),
        ] {
            let (status, table, count_variable) = bind(puppet, minor, count);
            assert_eq!((status, count_variable), (Status::SUCCESS, count));
            let mut expected = match minor {
                ..=13 => sim.read_memory(shared, 8 * count as usize),
                _ => shared.to_le_bytes().to_vec(),
            };
            expected.resize(8 * 460, 0);
            assert_eq!(
                sim.read_memory(table, expected.len()),
                expected,
                "1.{minor}"
            );
        }
        assert_eq!(bind(puppet, 15, 445).0, Status::INVALID_PARAMETER);
    }));
}

#[test]
fn a_version_outside_the_model_is_named() {
    for minor in [7, 35] {
        let report = with_probe(NO_FILES, as_it_is, |puppet| _ = bind(puppet, minor, 458));
        let function = format!("KMDF 1.{minor}");
        assert_eq!(report.fatal, Some(Fatal::Unmodelled { function }));
    }
}

#[test]
fn a_queue_configuration_from_1_9_is_accepted() {
    const MANUAL: u64 = 3 << 32;
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        for (size, expected) in [(88, Status::SUCCESS), (92, Status::INFO_LENGTH_MISMATCH)] {
            let mut config = [0; 12];
            config[0] = MANUAL | size;
            let arguments = [puppet.device(), words(&config), 0, 0];
            assert_eq!(puppet.status("WdfIoQueueCreate", &arguments), expected);
        }
    }));
}

#[test]
fn a_string_is_copied_as_far_as_it_fits() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        for (capacity, length, bytes) in [
            (2, 2, b"a\0\xFF\xFF\xFF\xFF"),
            (4, 4, b"a\0b\0\xFF\xFF"),
            (6, 4, b"a\0b\0\0\0"),
        ] {
            let (to, buffer) = room_for(capacity);
            (puppet.probe).wdf("RtlCopyUnicodeString", &[to, counted("ab")]);
            assert_eq!(word_at(puppet.sim, to) as u16, length);
            assert_eq!(puppet.sim.read_memory(buffer, 6), bytes);
        }
    }));
}

#[test]
fn the_loader_replaces_the_linkers_stack_cookie() {
    // The second run reuses the first one's mapping.
    for _ in 0..2 {
        assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
            let cookie = word_at(
                puppet.sim,
                puppet.probe.driver.export("STACK_COOKIE").unwrap(),
            );
            assert!(![0, 0x2B99_2DDF_A232].contains(&cookie) && cookie >> 48 == 0);
        }));
    }
}

#[test]
fn cr8_holds_the_irql() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let read = |irql| (puppet.sim).at_irql(irql, || puppet.probe.call("read_cr8", &[]));
        assert_eq!([0, 1, 2].map(read), [0, 0x101, 0x202]);
    }));
}

#[test]
fn another_privileged_instruction_is_no_null_dereference() {
    let mut function = 0;
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        function = puppet.probe.driver.export("halt").unwrap();
        puppet.probe.call("halt", &[]);
    });
    let is_in_it = |address: u64| address.wrapping_sub(function) < 16;
    assert!(
        matches!(report.fatal, Some(Fatal::Fault { address, .. }) if is_in_it(address)),
        "{report}"
    );
}

#[test]
fn each_thread_has_a_thread_object_of_its_own() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let probe = puppet.probe;
        let current = move || probe.call("current_thread", &[]);
        let (own, other) = (current(), puppet.sim.spawn(current).join());
        assert!(own != 0 && other != 0 && own != other && own == current());
    }));
}
