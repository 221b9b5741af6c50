//! Reusing requests that the driver created, from any origin and with any IRP.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Faults, Irp, Status, When};

use crate::commands::Command::{self, *};
use crate::commands::{Note, READ_LENGTH, setting};
use crate::rig::{Entry, Rig, Setup};

const ORIGINS: [Command; 3] = [Create, CreateFromIrp, CreateFromDriverIrp];
const REUSES: [Command; 3] = [Reuse, ReuseWithNewIrp, ReuseWithNoIrp];

/// Has the driver send its request, and answers it. Returns the status that the IRP came with.
fn round_trip(rig: &Rig, command: Command, argument: u32) -> Status {
    rig.command(command, argument);
    let read = rig.lower.take();
    let status = status_of(rig, &read);
    assert_eq!(read.length(), READ_LENGTH as usize);
    read.complete(Status::SUCCESS, b"data");
    status
}

fn status_of(rig: &Rig, irp: &Irp) -> Status {
    const IO_STATUS_OFFSET: u64 = 0x30;
    let bytes = rig.sim.read_memory(irp.address() + IO_STATUS_OFFSET, 4);
    Status(u32::from_le_bytes(bytes.try_into().unwrap()))
}

#[test]
fn the_framework_is_given_the_bytes_that_the_c_helpers_would_write() {
    Setup::default().run(|rig| {
        round_trip(rig, Create, 0);
        let (sim, seen) = (rig.sim, Rc::new(RefCell::new(Vec::new())));
        let latest = seen.clone();
        rig.driver
            .hook("WdfRequestReuse", When::Before, move |call| {
                latest.replace(sim.read_memory(call.arguments[1], 24));
            });
        round_trip(rig, Reuse, 0xC000_00BB);
        let params = seen.take();
        assert_eq!(params[..12], [24, 0, 0, 0, 0, 0, 0, 0, 0xBB, 0, 0, 0xC0]);
        assert_eq!(params[12..], [0; 12]);

        rig.command(ReuseWithNewIrp, 0x102);
        let params = seen.take();
        assert_eq!(params[..12], [24, 0, 0, 0, 1, 0, 0, 0, 2, 1, 0, 0]);
        assert_eq!(params[16..], rig.lower.take().address().to_le_bytes());
    });
}

/// The framework by itself drops the status for a new IRP, and for the driver's (rows a31, a43).
#[test]
fn the_chosen_status_reaches_the_irp_whoever_frees_it() {
    for origin in ORIGINS {
        Setup::default().run(|rig| {
            round_trip(rig, origin, 0);
            for (reuse, status) in [
                (Reuse, Status::NOT_SUPPORTED),
                (ReuseWithNewIrp, Status::TIMEOUT),
                (Reuse, Status::UNSUCCESSFUL),
            ] {
                assert_eq!(
                    round_trip(rig, reuse, status.0),
                    status,
                    "{origin:?} {reuse:?}"
                );
            }
        });
    }
}

#[test]
fn an_hresult_becomes_the_status_that_the_manual_gives() {
    Setup::default().run(|rig| {
        round_trip(rig, Create, 0);
        for (name, hresult, status) in [
            ("S_OK", 0, 0),
            ("S_FALSE", 1, 0),
            ("HRESULT_FROM_NT(STATUS_TIMEOUT)", 0x1000_0102, 0x102),
            (
                "HRESULT_FROM_NT(STATUS_DEVICE_BUSY)",
                0x9000_0011,
                0x8000_0011,
            ),
            (
                "HRESULT_FROM_NT(STATUS_CANCELLED)",
                0xD000_0120,
                0xC000_0120,
            ),
            ("E_OUTOFMEMORY", 0x8007_000E, 0xC007_000E),
            ("E_FAIL", 0x8000_4005, 0xC000_0001),
        ] {
            assert_eq!(
                round_trip(rig, ReuseWithHresult, hresult),
                Status(status),
                "{name}"
            );
        }
    });
}

#[test]
fn a_refused_reuse_names_its_reason_and_hands_the_request_back() {
    for origin in ORIGINS {
        for mistake in [ReuseWithWrongSize, ReuseWithUnknownFlag] {
            Setup::default().run(|rig| {
                round_trip(rig, origin, 0);
                rig.command(mistake, 0);
                round_trip(rig, Reuse, 0);
                let refusal = Entry::noted(Note::InvalidParameter, Status::INVALID_PARAMETER);
                let data = Entry::received(b"data");
                assert_eq!(rig.journal(), [data.clone(), refusal, data]);
            });
        }
    }
}

/// Every origin, then every three reuses, then a delete or else the device's removal.
#[test]
fn each_irp_is_freed_once_by_the_owner_that_the_type_names() {
    for case in 0..3_usize.pow(4) * 2 {
        let digit = |place: u32| case / 3_usize.pow(place) % 3;
        let (origin, reuses) = (
            ORIGINS[digit(0)],
            [1, 2, 3].map(|place| REUSES[digit(place)]),
        );
        Setup::default().run(|rig| {
            let before = rig.driver.stats().live.irps;
            let live = || rig.driver.stats().live.irps - before;
            round_trip(rig, origin, 0);
            assert_eq!(rig.journal(), [Entry::received(b"data")]);
            let (mut is_the_drivers, mut has_spare) = (origin == CreateFromDriverIrp, false);
            for reuse in reuses {
                round_trip(rig, reuse, 0);
                let mut expected = vec![Entry::received(b"data")];
                if reuse != Reuse {
                    if is_the_drivers {
                        expected.insert(0, Entry::noted(Note::IrpReturned, Status::SUCCESS));
                    }
                    has_spare = is_the_drivers || has_spare && reuse == ReuseWithNoIrp;
                    is_the_drivers = reuse == ReuseWithNewIrp;
                }
                assert_eq!(rig.journal(), expected, "{origin:?} {reuses:?}");
                assert_eq!(live(), 1 + u64::from(has_spare), "{origin:?} {reuses:?}");
            }
            if digit(4) == 1 {
                rig.command(Delete, 0);
                assert_eq!(live(), u64::from(has_spare));
            }
        });
    }
}

#[test]
fn a_request_of_any_origin_may_be_in_flight_at_removal() {
    for origin in ORIGINS {
        Setup::default().run(|rig| {
            rig.command(origin, 0);
            assert_eq!(rig.lower.take().length(), READ_LENGTH as usize);
        });
    }
}

#[test]
fn a43_a_cancel_does_not_outlive_the_reuse_whoever_frees_the_irp() {
    for origin in ORIGINS {
        Setup::default().set(setting::TIMEOUT_MS, 10).run(|rig| {
            rig.command(origin, 0);
            // The second new IRP is the first one, or the original, which has been cancelled too.
            for reuse in [Reuse, ReuseWithNewIrp, ReuseWithNewIrp] {
                rig.sim.sleep(std::time::Duration::from_millis(50));
                assert_eq!(
                    rig.journal().pop(),
                    Some(Entry::ended(Status::IO_TIMEOUT, 0, &[]))
                );
                rig.command(reuse, 0);
                assert!(!rig.lower.take().is_cancelled());
            }
        });
    }
}

#[test]
fn no_irp_leaks_or_is_freed_twice_whichever_call_fails() {
    for origin in ORIGINS {
        let fails_at = |call| {
            Setup::default().run(|rig| {
                rig.driver.inject(Faults::Call(call));
                for command in [
                    origin,
                    ReuseWithNewIrp,
                    ReuseWithNewIrp,
                    ReuseWithNoIrp,
                    Reuse,
                ] {
                    rig.try_command(command, 0);
                    for read in rig.lower.take_all() {
                        read.complete(Status::SUCCESS, b"data");
                    }
                }
                rig.driver.inject(Faults::None);
                rig.driver.stats().faults_injected != 0
            })
        };
        assert!((0..).take_while(|&call| fails_at(call)).count() >= 10);
    }
}
