//! Both forms of the pool, over every operation, transfer type and kind of target.

use std::time::Duration;

use kmdf_sim::{Faults, IoType, Irp, Major, Status};

use crate::commands::{Command, DEPTH, Kind, setting};
use crate::rig::{Entry, Rig, Setup};

const TIMEOUT: Duration = Duration::from_millis(100);

/// What the driver's requests are.
#[derive(Clone, Copy, Debug)]
struct Shape {
    kind: Kind,
    code: u32,
    input: usize,
    output: usize,
}

impl Shape {
    /// The most that the target may say it transferred.
    fn limit(self) -> usize {
        if self.kind == Kind::Write {
            self.input
        } else {
            self.output
        }
    }

    #[track_caller]
    fn assert_arrived(self, irp: &Irp, filling: u8) {
        let (major, code) = match self.kind {
            Kind::Read => (Major::Read, None),
            Kind::Write => (Major::Write, None),
            Kind::Control => (Major::DeviceControl, Some(self.code)),
            Kind::InternalControl => (Major::InternalDeviceControl, Some(self.code)),
        };
        assert!(irp.major() == major && code.is_none_or(|code| irp.control_code() == code));
        assert_eq!(
            (irp.length(), irp.input()),
            (self.limit(), vec![filling; self.input]),
            "{self:?}"
        );
    }

    /// Completes `irp` in full. Returns what the driver should make of it.
    fn answer(self, irp: &Irp, filling: u8) -> Entry {
        let output = vec![filling; self.output];
        irp.complete_with(Status::SUCCESS, self.limit(), &output);
        Entry::ended(Status::SUCCESS, self.limit(), &output)
    }
}

/// Also checks that after device add only one thing is allocated: the test's own file object.
fn for_every_case(streaming: bool, scenario: impl Fn(&Rig, Shape)) {
    let shape = |kind, method: u32, input, output| Shape {
        kind,
        code: 0x0022_2000 | method,
        input,
        output,
    };
    let mut cases = Vec::new();
    for io in [IoType::Buffered, IoType::Direct, IoType::Neither] {
        cases.extend([
            (io, shape(Kind::Read, 0, 0, 8)),
            (io, shape(Kind::Write, 0, 8, 0)),
        ]);
    }
    for kind in [Kind::Control, Kind::InternalControl] {
        // METHOD_BUFFERED, METHOD_OUT_DIRECT and METHOD_NEITHER
        for method in [0, 2, 3] {
            let lengths = [(12, 8), (4, 8), (0, 8), (8, 0)];
            cases.extend(
                lengths
                    .map(|(input, output)| (IoType::Buffered, shape(kind, method, input, output))),
            );
        }
    }
    for (io, shape) in cases {
        for remote in [false, true] {
            eprintln!("{shape:?} on {io:?}, remote: {remote}");
            Setup {
                io,
                remote,
                ..Setup::default()
            }
            .set(setting::STREAM, streaming.into())
            .set(setting::KIND, shape.kind as u32)
            .set(setting::CODE, shape.code)
            .set(setting::INPUT, shape.input as u32)
            .set(setting::OUTPUT, shape.output as u32)
            .set(setting::TIMEOUT_MS, TIMEOUT.as_millis() as u32)
            .run(|rig| {
                scenario(rig, shape);
                assert_eq!(
                    rig.driver.stats().allocations.total(),
                    rig.allocations_at_add + 1
                );
            });
        }
    }
}

/// Sends every request of the pool, and finds that there is no more.
fn send_all(rig: &Rig, filling: u8) -> Vec<Irp> {
    (0..DEPTH).for_each(|_| rig.command(Command::SendFromPool, filling.into()));
    assert_eq!(
        rig.try_command(Command::SendFromPool, 0),
        Status::DEVICE_BUSY
    );
    rig.lower.take_all()
}

fn failures(status: Status) -> Vec<Entry> {
    vec![Entry::ended(status, 0, &[]); DEPTH as usize]
}

#[test]
fn take_send_return_goes_round_without_allocating() {
    for_every_case(false, |rig, shape| {
        for round in 1..=3 {
            let irps = send_all(rig, round);
            irps.iter().for_each(|irp| shape.assert_arrived(irp, round));
            let answers = irps
                .iter()
                .zip(100..)
                .map(|(irp, filling)| shape.answer(irp, filling));
            let expected: Vec<Entry> = answers.collect();
            assert_eq!((expected.len(), rig.journal()), (DEPTH as usize, expected));
        }
    });
}

#[test]
fn a_taken_request_times_out_without_allocating_and_works_again() {
    for_every_case(false, |rig, shape| {
        send_all(rig, 1);
        rig.sim.sleep(TIMEOUT / 2);
        assert_eq!(rig.journal(), []);
        rig.sim.sleep(TIMEOUT);
        assert_eq!(rig.journal(), failures(Status::IO_TIMEOUT));
        let expected = shape.answer(&send_all(rig, 2)[0], 3);
        assert_eq!(rig.journal(), [expected]);
    });
}

#[test]
fn a_refused_send_puts_the_request_back() {
    for_every_case(false, |rig, _| {
        rig.driver.inject(Faults::Named("WdfRequestSend", 0));
        assert!(rig.try_command(Command::SendFromPool, 0).is_error());
        assert_eq!(send_all(rig, 1).len(), DEPTH as usize);
        assert_eq!(rig.journal(), []);
    });
}

#[test]
fn a_stream_keeps_its_order_and_its_depth_without_allocating() {
    for_every_case(true, |rig, shape| {
        let mut number = 0;
        for _ in 0..4 {
            // A stream whose requests bring no bytes refills one at a time.
            rig.sim.sleep(TIMEOUT * 2 / 3);
            let mut sent = Vec::new();
            for irp in rig.lower.take_all() {
                number += 1;
                shape.assert_arrived(&irp, number);
                sent.push((irp, number));
            }
            assert_eq!(sent.len(), DEPTH as usize);
            let newest_first = sent
                .iter()
                .rev()
                .map(|(irp, number)| shape.answer(irp, !number));
            let mut expected: Vec<Entry> = newest_first.collect();
            expected.reverse();
            assert_eq!(rig.journal(), expected);
        }
    });
}

#[test]
fn a_stream_times_out_without_allocating_and_refills() {
    for_every_case(true, |rig, _| {
        rig.sim.sleep(TIMEOUT * 7 / 4);
        assert_eq!(rig.journal(), failures(Status::IO_TIMEOUT));
        assert_eq!(rig.lower.take_all().len(), DEPTH as usize);
    });
}

#[test]
fn a_stream_is_home_while_its_device_sleeps() {
    for_every_case(true, |rig, _| {
        rig.stack.sleep();
        rig.sim.sleep(TIMEOUT * 3);
        assert_eq!(rig.lower.take_all().len(), 0);
        rig.stack.resume();
        assert_eq!(rig.journal(), failures(Status::CANCELLED));
        assert_eq!(rig.lower.take_all().len(), DEPTH as usize);
    });
}

#[test]
fn a_target_that_claims_too_many_bytes_gets_none_of_them_believed() {
    for streaming in [false, true] {
        for_every_case(streaming, |rig, shape| {
            let irps = if streaming {
                rig.lower.take_all()
            } else {
                send_all(rig, 1)
            };
            for (irp, claim) in irps.iter().zip([shape.limit() + 1, 1 << 20, usize::MAX]) {
                irp.complete_with(Status::SUCCESS, claim, &vec![7; shape.output]);
            }
            assert_eq!(rig.journal(), failures(Status::DEVICE_PROTOCOL_ERROR));
        });
    }
}

#[test]
fn a_file_goes_only_to_the_driver_that_saw_it_opened() {
    Setup::default().run(|rig| {
        rig.command(Command::SendFromPoolWithFile, 0);
        let read = rig.lower.take();
        assert_eq!(read.file_object(), rig.file.address());
        read.complete(Status::SUCCESS, &[]);
    });
    Setup {
        remote: true,
        ..Setup::default()
    }
    .run(|rig| {
        assert_eq!(
            rig.try_command(Command::SendFromPoolWithFile, 0),
            Status::NOT_SUPPORTED
        );
        assert_eq!(send_all(rig, 0).len(), DEPTH as usize);
    });
}
