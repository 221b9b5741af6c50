//! Requests from above: reusing them, and borrowing their memory.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use kmdf_sim::{Config, Faults, Io, IoType, Request, Schedule, Status, When};

use crate::commands::{Command, DEPTH, Note, OFFER_A_NEW_IRP, setting};
use crate::rig::{Entry, Rig, Setup};

/// The device below never answers the resend, so only the cancel can end it.
#[track_caller]
fn assert_cancelled(write: &Io) {
    let ended = write.wait_timeout(Duration::from_secs(1));
    assert_eq!(
        ended.expect("the cancel was lost").status,
        Status::CANCELLED
    );
}

fn was_refused_as_cancelled(rig: &Rig) -> bool {
    rig.journal() == [Entry::noted(Note::Cancelled, Status::CANCELLED)]
}

#[test]
fn a_reused_write_goes_down_again_with_its_bytes_and_its_file() {
    for io in [IoType::Buffered, IoType::Direct] {
        Setup {
            io,
            ..Setup::default()
        }
        .run(|rig| {
            let write = rig.file.submit(Request::write(b"again"));
            for (status, taken) in [
                (Status::DEVICE_BUSY, 0),
                (Status::DEVICE_BUSY, 0),
                (Status::SUCCESS, 5),
            ] {
                let irp = rig.lower.take();
                assert_eq!(
                    (irp.input(), irp.file_object()),
                    (b"again".into(), rig.file.address())
                );
                irp.complete_with(status, taken, &[]);
            }
            assert_eq!(
                (write.wait().status, write.wait().information),
                (Status::SUCCESS, 5)
            );
        });
    }
}

#[test]
fn a40_a_new_irp_is_refused_as_invalid_state_and_the_request_can_be_completed() {
    Setup::default().run(|rig| {
        // The framework lets none of its own statuses out to a client.
        assert_eq!(
            rig.file.write(&[OFFER_A_NEW_IRP]).status,
            Status::INVALID_DEVICE_REQUEST
        );
        assert_eq!(
            rig.journal(),
            [Entry::noted(
                Note::InvalidState,
                Status::WDF_REQUEST_INVALID_STATE
            )]
        );
    });
}

/// The sender cancels on another CPU while the driver is held at each step of a resend in turn.
#[test]
fn a44_a_cancel_at_any_step_of_a_resend_is_not_lost() {
    let calls = [
        "CompletionRoutine",
        "WdfRequestWdmGetIrp",
        "IoAcquireCancelSpinLock",
        "WdfRequestReuse",
        "IoReleaseCancelSpinLock",
        "WdfRequestFormatRequestUsingCurrentType",
        "WdfRequestSetCompletionRoutine",
        "WdfRequestSend",
    ];
    let steps = calls
        .into_iter()
        .flat_map(|call| [(call, When::Before), (call, When::After)]);
    for (number, (call, when)) in steps.enumerate() {
        Setup::default().run(|rig| {
            let write = rig.file.submit(Request::write(b"w"));
            let (sim, uncancelled) = (rig.sim, Rc::new(Cell::new(Some(write.clone()))));
            let hook = rig.driver.hook(call, when, move |_| {
                if let Some(write) = uncancelled.take() {
                    sim.spawn(move || write.cancel());
                    sim.sleep(Duration::from_micros(10));
                }
            });
            rig.lower.take().complete(Status::DEVICE_BUSY, &[]);
            assert_cancelled(&write);
            hook.remove();
            // Once the driver has the lock, the cancel waits, and then meets the resend below.
            let is_before_the_lock = matches!(number, 0 | 2 | 3 | 4);
            assert_eq!(was_refused_as_cancelled(rig), is_before_the_lock, "{call}");
        });
    }
}

#[test]
fn a44_a_cancel_that_races_a_resend_is_not_lost_under_any_schedule() {
    let race = |seed| {
        let schedule = match seed % 2 {
            0 => Schedule::Random,
            _ => Schedule::Pct {
                depth: 3,
                steps: 100,
            },
        };
        let config = Config {
            seed,
            schedule,
            ..Config::default()
        };
        Setup {
            config,
            ..Setup::default()
        }
        .run(|rig| {
            let write = rig.file.submit(Request::write(b"w"));
            let (sim, irp, cancelled) = (rig.sim, rig.lower.take(), write.clone());
            let dawdle = move |most| (0..sim.random(most)).for_each(|_| sim.yield_now());
            let canceller = sim.spawn(move || {
                dawdle(24);
                cancelled.cancel()
            });
            dawdle(8);
            let was_busy = irp.complete(Status::DEVICE_BUSY, &[]);
            canceller.join();
            assert_cancelled(&write);
            (was_busy, was_refused_as_cancelled(rig))
        })
    };
    // The cancel came before the device's answer, before the reuse, and after it.
    let outcomes: BTreeSet<_> = (0..1000).map(race).collect();
    assert_eq!(
        outcomes,
        [(false, false), (true, true), (true, false)].into()
    );
}

#[test]
fn a_claim_of_too_many_bytes_is_not_passed_up() {
    Setup::default().run(|rig| {
        let write = rig.file.submit(Request::write(b"four"));
        rig.lower
            .take()
            .complete_with(Status::SUCCESS, 1 << 20, &[]);
        assert_eq!(write.wait().information, 4);
    });
}

#[test]
fn a_buffer_that_its_sender_may_only_read_is_never_written() {
    let (in_direct, out_direct) = (1, 2);
    Setup::default().run(|rig| {
        let reply = |method: u32| {
            rig.file
                .ioctl(Command::Journal.code() | method, &[], 64)
                .status
        };
        assert_eq!(reply(in_direct), Status::INVALID_DEVICE_REQUEST);
        assert_eq!(reply(out_direct), Status::SUCCESS);
    });
}

fn borrowing_setups() -> impl Iterator<Item = Setup> {
    let targets = [
        (IoType::Buffered, false),
        (IoType::Direct, false),
        (IoType::Direct, true),
        (IoType::Neither, true),
    ];
    targets.into_iter().map(|(io, remote)| Setup {
        io,
        remote,
        ..Setup::default()
    })
}

#[test]
fn c01_lent_memory_is_given_back_before_the_read_is_completed() {
    for setup in borrowing_setups() {
        setup.run(|rig| {
            for round in 0..=2 * DEPTH as u8 {
                let read = rig.file.submit(Request::read(10 + usize::from(round)));
                let borrower = rig.lower.take();
                assert_ne!(borrower.address(), read.irp_address());
                assert_eq!(borrower.length(), 10 + usize::from(round));
                borrower.complete(Status::SUCCESS, &[round; 7]);
                assert_eq!(read.wait().data, [round; 7]);
            }
        });
    }
}

#[test]
fn c01_dropping_the_borrower_fails_the_read_and_does_not_bug_check() {
    for setup in borrowing_setups() {
        setup.set(setting::DROP_BORROWER, 1).run(|rig| {
            let read = rig.file.submit(Request::read(10));
            rig.lower.take().complete(Status::SUCCESS, b"data");
            assert_eq!(read.wait().status, Status::UNSUCCESSFUL);
        });
    }
}

#[test]
fn c05_the_read_comes_back_when_the_borrower_cannot_be_formatted_or_sent() {
    Setup::default().run(|rig| {
        for call in ["WdfIoTargetFormatRequestForRead", "WdfRequestSend"] {
            rig.driver.inject(Faults::Named(call, 0));
            assert!(rig.file.read(10).status.is_error(), "{call}");
        }
        assert_eq!(rig.file.read(0).status, Status::BUFFER_TOO_SMALL);
    });
}

#[test]
fn a_target_that_claims_too_much_cannot_overrun_lent_memory() {
    for setup in borrowing_setups() {
        setup.run(|rig| {
            let read = rig.file.submit(Request::read(4));
            rig.lower
                .take()
                .complete_with(Status::SUCCESS, 1 << 20, b"data");
            assert_eq!(
                (read.wait().status, read.wait().information),
                (Status::DEVICE_PROTOCOL_ERROR, 0)
            );
        });
    }
}
