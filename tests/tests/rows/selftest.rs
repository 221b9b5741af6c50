//! The rows that the test device carries, and the command that runs them.

use std::process::Command;

use kmdf_sim::{Completion, Config, Driver, Faults, File, Image, Request, StackConfig, Status};
use readahead_protocol::selftest::{IOCTL_INTERNAL_HOLD, IOCTL_SELFTEST, Observed, Query, Row};
use readahead_tests::{filter, readaheadctl, testdev};

/// Runs `scenario` on the test device, and allows no breakpoint, no leak and no violation but a44's.
fn on_the_device(config: Config, filtered: bool, scenario: impl FnOnce(Driver, File)) {
    let paths = [Some(testdev()), filtered.then(filter)];
    let images: Vec<_> = (paths.iter().flatten())
        .map(|path| Image::open(path).unwrap())
        .collect();
    let config = Config {
        intended: &[kmdf_sim::Rule::CancelErased],
        ..config
    };
    let outcome = kmdf_sim::run(config, |sim| {
        let drivers: Vec<_> = (images.iter())
            .map(|image| sim.load(image).unwrap())
            .collect();
        let stack = sim.add_stack(StackConfig::new(&drivers));
        assert_eq!(stack.start(), Status::SUCCESS);
        let file = stack.open().unwrap();
        scenario(drivers[0], file);
        file.close();
        assert_eq!(stack.eject(), Status::SUCCESS);
        drivers.iter().rev().for_each(|driver| driver.unload());
    });
    outcome.expect_clean();
}

fn query(row: Row) -> Request {
    let input = Query { row: row.code() }.to_bytes();
    Request::ioctl(IOCTL_SELFTEST, &input, Observed::SIZE)
}

#[track_caller]
fn assert_as_expected(row: Row, reply: &Completion) {
    assert_eq!(reply.status, Status::SUCCESS, "{row:?}");
    let observed = Observed::from_bytes(&reply.data).unwrap();
    let expected: Vec<_> = row.checks().iter().map(|check| check.expected).collect();
    assert_eq!(
        (observed.stopped, observed.values()),
        (0, &*expected),
        "{row:?}"
    );
}

#[test]
fn every_row_is_as_expected_and_leaves_nothing_behind() {
    for seed in 0..16 {
        let config = Config {
            seed,
            kmdf_verifier: seed & 1 != 0,
            ..Config::default()
        };
        on_the_device(config, seed & 2 != 0, |_, file| {
            for &row in Row::ALL {
                assert_as_expected(row, &file.submit(query(row)).wait());
            }
        });
    }
}

#[test]
fn a_failed_call_stops_a_row_and_harms_nothing() {
    let config = Config {
        kmdf_verifier: true,
        ..Config::default()
    };
    on_the_device(config, false, |device, file| {
        for &row in Row::ALL {
            for call in 0.. {
                let injected = device.stats().faults_injected;
                device.inject(Faults::Call(call));
                let reply = file.submit(query(row)).wait();
                if device.stats().faults_injected == injected {
                    assert_as_expected(row, &reply);
                    assert_ne!(call, 0, "{row:?} makes no call that can fail");
                    break;
                }
            }
        }
        device.inject(Faults::None);
    });
}

#[test]
fn rows_asked_for_at_once_do_not_mix() {
    for seed in 0..8 {
        on_the_device(
            Config {
                seed,
                ..Config::default()
            },
            true,
            |_, file| {
                let asked: Vec<_> = (Row::ALL.iter())
                    .map(|&row| (row, file.submit(query(row))))
                    .collect();
                let replies = asked.iter().map(|(row, io)| (*row, io.wait()));
                let ran: Vec<_> = replies
                    .filter(|(_, reply)| reply.status != Status::DEVICE_BUSY)
                    .collect();
                assert!(!ran.is_empty());
                (ran.iter()).for_each(|(row, reply)| assert_as_expected(*row, reply));
            },
        );
    }
}

#[test]
fn a_bad_query_is_refused() {
    on_the_device(Config::default(), true, |_, file| {
        let status = |input: &[u8], room| file.ioctl(IOCTL_SELFTEST, input, room).status;
        let good = Query {
            row: Row::A13.code(),
        }
        .to_bytes();
        let mut newer = good;
        newer[4] += 1;
        let unknown = Query { row: 1 }.to_bytes();
        assert_eq!(status(&[], Observed::SIZE), Status::BUFFER_TOO_SMALL);
        assert_eq!(
            status(&good[..15], Observed::SIZE),
            Status::BUFFER_TOO_SMALL
        );
        assert_eq!(status(&good, Observed::SIZE - 1), Status::BUFFER_TOO_SMALL);
        assert_eq!(status(&newer, Observed::SIZE), Status::REVISION_MISMATCH);
        assert_eq!(status(&unknown, Observed::SIZE), Status::NOT_SUPPORTED);
        let from_user_mode = file.ioctl(IOCTL_INTERNAL_HOLD, &[], 8);
        assert_eq!(from_user_mode.status, Status::INVALID_DEVICE_REQUEST);
    });
}

fn command(options: &[&str]) -> String {
    let mut command = Command::new(readaheadctl());
    let output = command
        .args(["--sim", "selftest"])
        .args(options)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_command_prints_expected_beside_actual() {
    let table = command(&[]);
    let a24 = table
        .split_once("\na24 ")
        .unwrap()
        .1
        .lines()
        .nth(2)
        .unwrap();
    assert_eq!(a24.matches("FALSE, STATUS_CANCELLED").count(), 2, "{a24}");
    let rows = Row::ALL.len();
    let verdict = format!("{rows} of {rows} rows as expected, on the simulator");
    assert_eq!(table.lines().last(), Some(&*verdict));

    let json: serde_json::Value = serde_json::from_str(&command(&["--json"])).unwrap();
    assert_eq!(
        (&json["agrees"], &json["simulated"]),
        (&true.into(), &true.into())
    );
    assert_eq!(json["rows"].as_array().unwrap().len(), rows);
    assert_eq!(
        json["rows"][0]["checks"][0]["actual"],
        "STATUS_INVALID_PARAMETER"
    );
}
