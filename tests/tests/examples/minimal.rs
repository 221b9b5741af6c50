//! `examples/minimal`: the bare reuse cycle.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use kmdf_sim::{EventKind, IoType, Irp, Major, PnpEvent, Request, StackConfig, Status, When};

use crate::support::{Example, MS, Rig};

const DEPTH: usize = 4;

fn minimal() -> Example {
    Example::new("minimal")
}

/// A client's read gets the next thing that the device says.
#[track_caller]
fn assert_delivers(rig: &Rig, data: &[u8]) {
    let file = rig.stack.open().unwrap();
    let read = file.submit(Request::read(512));
    rig.lower.give(data);
    assert_eq!(read.wait().data, data);
    file.close();
}

#[test]
fn the_same_four_requests_go_round_without_allocating() {
    for io in [IoType::Buffered, IoType::Direct, IoType::Neither] {
        Example { io, ..minimal() }.run(|rig| {
            let irps = || -> BTreeSet<u64> { rig.lower.reads().iter().map(Irp::address).collect() };
            let (first, allocations) = (irps(), rig.driver.stats().allocations);
            assert_eq!(first.len(), DEPTH);
            for round in 0..100 {
                match io {
                    // A user's addresses mean nothing in a completion routine.
                    IoType::Neither => rig.lower.give(&[round]),
                    _ => assert_delivers(rig, &[round; 512][..=usize::from(round) * 5]),
                }
                assert_eq!(irps(), first);
            }
            assert_eq!(rig.driver.stats().allocations, allocations);
        });
    }
}

#[test]
fn the_routine_reuses_then_formats_then_sets_itself_then_sends() {
    minimal().run(|rig| {
        let calls = Rc::new(RefCell::new(Vec::new()));
        let seen = calls.clone();
        rig.sim.observe(move |event| {
            if event.kind == EventKind::Call {
                seen.borrow_mut().push(event.name);
            }
        });
        rig.lower.give(b"data");
        let cycle = [
            "WdfRequestReuse",
            "WdfIoTargetFormatRequestForRead",
            "WdfRequestSetCompletionRoutine",
            "WdfRequestSend",
        ];
        assert!(calls.borrow().ends_with(&cycle), "{calls:?}");
    });
}

#[test]
fn everything_but_reads_passes_through() {
    minimal().run(|rig| {
        let file = rig.stack.open().unwrap();
        let write = file.submit(Request::write(b"out"));
        assert_eq!(rig.lower.held(Major::Write)[0].input(), b"out");
        rig.lower.end(Major::Write, Status::DEVICE_BUSY, &[]);
        assert_eq!(write.wait().status, Status::DEVICE_BUSY);
        let control = file.submit(Request::ioctl(0x0022_2000, &[], 2));
        rig.lower.end(Major::DeviceControl, Status::SUCCESS, b"in");
        assert_eq!(control.wait().data, b"in");
        file.close();
    });
}

#[test]
fn a_client_hears_of_errors_and_never_gets_bytes_that_do_not_exist() {
    // With buffered I/O the framework itself would believe the claim, before any routine ran.
    let io = IoType::Direct;
    Example { io, ..minimal() }.run(|rig| {
        let file = rig.stack.open().unwrap();
        for (room, status, claim, expected) in [
            (512, Status::IO_DEVICE_ERROR, 4, Status::IO_DEVICE_ERROR),
            (1024, Status::SUCCESS, 513, Status::DEVICE_PROTOCOL_ERROR),
            (3, Status::SUCCESS, 4, Status::BUFFER_TOO_SMALL),
            (512, Status::SUCCESS, 0, Status::SUCCESS),
        ] {
            let read = file.submit(Request::read(room));
            rig.lower.reads()[0].complete_with(status, claim, b"data");
            let read = read.wait();
            assert_eq!((read.status, read.information), (expected, 0));
        }
        file.close();
    });
}

#[test]
fn a_result_that_nobody_waits_for_is_dropped_as_the_example_says() {
    minimal().run(|rig| {
        rig.lower.give(b"unheard");
        assert_delivers(rig, b"heard");
    });
}

#[test]
fn a_device_that_completes_inside_the_send_neither_recurses_nor_spins() {
    for (status, data) in [
        (Status::SUCCESS, &b"data"[..]),
        (Status::SUCCESS, &[]),
        (Status::NO_SUCH_DEVICE, &[]),
    ] {
        minimal().run(|rig| {
            rig.lower
                .on(Major::Read, move |irp| _ = irp.complete(status, data));
            (0..DEPTH).for_each(|_| rig.lower.give(b"data"));
            rig.sim.sleep(1000 * MS);
            let reads = rig.lower.count(Major::Read);
            assert!((400..=408).contains(&reads), "{reads}");
            assert_eq!(rig.driver.stats().max_nesting, 2);
        });
    }
}

#[test]
fn after_an_empty_or_failed_result_a_request_rests() {
    for status in [Status::SUCCESS, Status::IO_DEVICE_ERROR] {
        minimal().run(|rig| {
            rig.lower.end(Major::Read, status, &[]);
            rig.sim.sleep(9 * MS);
            assert_eq!(rig.lower.reads().len(), DEPTH - 1);
            rig.sim.sleep(2 * MS);
            assert_eq!(rig.lower.reads().len(), DEPTH);
        });
    }
}

#[test]
fn a_device_that_completes_one_read_inside_the_send_of_another_does_not_recurse() {
    minimal().run(|rig| {
        let lower = rig.lower.clone();
        rig.lower.on(Major::Read, move |irp| {
            irp.cancellable();
            lower.give(b"data");
        });
        rig.lower.give(b"data");
        rig.sim.sleep(1000 * MS);
        assert!(rig.lower.count(Major::Read) > 100);
        assert!(rig.driver.stats().max_nesting as usize <= DEPTH + 1);
        rig.lower.hold(Major::Read);
    });
}

#[test]
fn a_sleep_waits_for_nothing_loses_nothing_and_sends_nothing() {
    minimal().run(|rig| {
        // This device ignores cancels, and ends a read only when it hears of the sleep.
        rig.lower.reads().iter().for_each(|irp| irp.on_cancel(drop));
        let lower = rig.lower.clone();
        rig.stack.on_pnp(move |event| {
            if event == PnpEvent::PowerDown {
                (0..DEPTH).for_each(|_| lower.give(b"last words"));
            }
        });
        let file = rig.stack.open().unwrap();
        let read = file.submit(Request::read(512));
        rig.stack.sleep();
        assert_eq!(read.wait().data, b"last words");
        rig.sim.sleep(1000 * MS);
        assert_eq!(rig.lower.count(Major::Read), DEPTH);
        rig.stack.resume();
        assert_eq!(rig.lower.reads().len(), DEPTH);
        assert_delivers(rig, b"awake");
        file.close();
    });
}

#[test]
fn a_waiting_read_ends_at_a_cancel_a_close_and_an_unplug() {
    minimal().run(|rig| {
        let (kept, closed) = (rig.stack.open().unwrap(), rig.stack.open().unwrap());
        let reads = [kept, closed, kept].map(|file| file.submit(Request::read(8)));
        let ended = || reads.each_ref().map(|read| read.is_done());
        reads[0].cancel();
        assert_eq!(ended(), [true, false, false]);
        closed.close();
        assert_eq!(ended(), [true, true, false]);
        rig.stack.surprise_remove();
        assert_eq!(reads[2].wait().status, Status::CANCELLED);
        assert!(kept.read(8).status.is_error());
        kept.close();
    });
}

/// Rows b03, b04 and d30: the removal comes while a routine is stopped at each of its calls.
#[test]
fn a_removal_waits_for_a_routine_that_is_running_and_leaves_nothing_below() {
    for (call, data) in [
        ("WdfIoQueueRetrieveNextRequest", &b"data"[..]),
        ("WdfRequestReuse", b"data"),
        ("WdfIoTargetFormatRequestForRead", b"data"),
        ("WdfRequestSend", b"data"),
        ("WdfTimerStart", b""),
    ] {
        minimal().run(|rig| {
            let (sim, lower) = (rig.sim, rig.lower.clone());
            let hook = (rig.driver).hook(call, When::Before, move |_| sim.sleep(50 * MS));
            sim.dpc_after(MS, move || lower.give(data));
            sim.sleep(2 * MS);
            hook.remove();
            let lower = rig.lower.clone();
            let cleaned_up = sim.signal();
            (rig.driver).hook("EvtDeviceSelfManagedIoCleanup", When::After, move |_| {
                assert!(sim.now() >= 51 * MS && lower.reads().is_empty(), "{call}");
                cleaned_up.set();
            });
            assert_eq!(rig.stack.eject(), Status::SUCCESS);
            assert!(cleaned_up.is_set());
        });
    }
}

#[test]
fn a_device_that_never_started_is_removed_without_a_wait() {
    minimal().run(|rig| {
        for start_fails in [false, true] {
            let stack = rig.sim.add_stack(StackConfig::new(&[rig.driver]));
            assert!(stack.has_device(rig.driver));
            if start_fails {
                stack.fail_next_start(Status::IO_DEVICE_ERROR);
                assert_eq!(stack.start(), Status::IO_DEVICE_ERROR);
            }
            stack.remove();
        }
    });
}

#[test]
fn after_any_one_failure_it_has_all_four_reads_pending_or_stays_out_of_the_stack() {
    minimal().with_each_fault(|rig| {
        let is_in_stack = rig.stack.has_device(rig.driver);
        for _ in 0..3 {
            rig.sim.sleep(15 * MS);
            assert_eq!(rig.lower.reads().len(), DEPTH * usize::from(is_in_stack));
            if is_in_stack {
                rig.lower.give(b"data");
            }
        }
    });
}

#[test]
fn it_survives_any_device_and_any_event_under_3000_schedules() {
    let mut delivered = 0;
    for example in minimal().schedules(3000) {
        delivered += example.run(|rig| {
            rig.answer_reads_at_random(b"data");
            (0..DEPTH).for_each(|_| rig.lower.give(b"data"));
            let file = rig.stack.open().unwrap();
            let client = rig.sim.spawn(move || {
                let reads = (0..20).map(|_| file.read(512).data);
                let data = reads.filter(|data| !data.is_empty());
                data.inspect(|data| assert_eq!(data, b"data")).count()
            });
            rig.disturb();
            let delivered = client.join();
            file.close();
            assert!(rig.driver.stats().max_nesting <= 2);
            delivered
        });
    }
    assert!(delivered > 3000 * 5, "{delivered}");
}
