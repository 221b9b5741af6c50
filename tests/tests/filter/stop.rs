//! Sleep, stop and removal.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Major, PnpEvent, Request, Stack, Status, When};
use readahead_protocol::control::SERIAL_PURGE_RXCLEAR;
use readahead_tests::Lower;
use readahead_tests::rig::{Rig, brought, empty, ended, ms, purge, scripted, with_and_without};

type Change = fn(Stack);

/// Each way for a device to stop for a while, and its way back.
const PAUSES: [(Change, Change); 3] = [
    (|stack| stack.sleep(), |stack| stack.resume()),
    (|stack| stack.idle(), |stack| stack.resume()),
    (
        |stack| {
            assert_eq!(stack.query_stop(), Status::SUCCESS);
            stack.stop();
        },
        |stack| assert_eq!(stack.start(), Status::SUCCESS),
    ),
];

/// The device ends every read that it holds.
fn hand_back(lower: &Lower, status: Status) {
    for read in lower.reads() {
        read.complete(status, &[]);
    }
}

#[test]
fn a_stop_leaves_the_pool_below_and_sends_nothing_and_a_start_refills_it() {
    for (stop, start) in PAUSES {
        scripted(&[("PoolSize", 40)], |rig, lower| {
            let file = rig.owner();
            rig.sim.settle();
            lower.give(b"before ");
            stop(rig.stack);
            lower.give(b"during ");
            rig.sim.sleep(ms(1000));
            assert_eq!((lower.reads().len(), lower.count(Major::Read)), (39, 41));
            assert!(lower.reads().iter().all(|read| !read.is_cancelled()));
            start(rig.stack);
            rig.sim.settle();
            assert_eq!(rig.depth(), 40);
            lower.give(b"after");
            assert_eq!(ended(&rig.read(file, 99)), brought(b"before during after"));
        });
    }
}

/// The device fills its oldest read as bytes come, and ends it when it is full. A cancel ends it
/// with the bytes so far, which an error status hides.
#[test]
fn a_partly_filled_read_keeps_its_bytes() {
    let refused_purge: Change = |stack| {
        let stranger = stack.open().unwrap();
        let answer = stranger.submit(purge(SERIAL_PURGE_RXCLEAR)).wait();
        assert_eq!(answer.status, Status::INVALID_DEVICE_REQUEST);
        stranger.close();
    };
    for (stop, start) in PAUSES
        .into_iter()
        .chain([(refused_purge, (|_| {}) as Change)])
    {
        with_and_without(&[("ReadSize", 8)], |sim, stack, lower| {
            let so_far = Rc::new(RefCell::new(Vec::new()));
            let (bytes, device) = (so_far.clone(), lower.clone());
            lower.end_at_once(Major::DeviceControl, Status::INVALID_DEVICE_REQUEST);
            lower.on(Major::Read, move |read| {
                let (bytes, device) = (bytes.clone(), device.clone());
                read.on_cancel(move |read| {
                    let is_oldest = device.reads().first() == Some(&read);
                    let data = if is_oldest { bytes.take() } else { Vec::new() };
                    read.complete(Status::CANCELLED, &data);
                });
            });
            let arrive = |data: &[u8]| {
                for byte in data {
                    so_far.borrow_mut().push(*byte);
                    if so_far.borrow().len() == 8 {
                        lower.give(&so_far.take());
                    }
                }
            };
            let file = stack.open().unwrap();
            let read = file.submit(Request::read(8));
            sim.settle();
            arrive(b"ABCDE");
            stop(stack);
            start(stack);
            sim.settle();
            arrive(b"FGHIJKLM");
            assert_eq!(read.wait().data, b"ABCDEFGH");
            file.close();
        });
    }
}

/// The read that the hardware is working on has no cancel routine.
#[test]
fn a_device_that_ends_its_read_only_when_it_hears_of_the_event_hangs_nothing() {
    let events: [(PnpEvent, Change); 3] = [
        (PnpEvent::SurpriseRemoval, Stack::surprise_remove),
        (PnpEvent::PowerDown, Stack::sleep),
        (PnpEvent::Stop, Stack::stop),
    ];
    for (event, cause) in events {
        with_and_without(&[], |sim, stack, lower| {
            let (device, watcher) = (lower.clone(), lower.clone());
            lower.on(Major::Read, move |read| {
                if device.reads().len() > 1 {
                    read.cancellable();
                }
            });
            stack.on_pnp(move |seen| {
                if seen == event {
                    hand_back(&watcher, Status::NO_SUCH_DEVICE);
                }
            });
            let file = stack.open().unwrap();
            let read = file.submit(Request::read(8));
            sim.settle();
            cause(stack);
            assert_eq!(read.wait().status, Status::NO_SUCH_DEVICE);
            file.close();
        });
    }
}

/// With no filter, a client that had no read pending would not have heard of it.
#[test]
fn reads_that_fail_because_of_a_stop_leave_no_error_behind() {
    scripted(&[], |rig, lower| {
        let file = rig.owner();
        rig.stack.sleep();
        hand_back(lower, Status::DEVICE_NOT_READY);
        rig.stack.resume();
        lower.give(b"awake");
        assert_eq!(ended(&rig.read(file, 9)), brought(b"awake"));
    });
}

/// Results wait in their requests while the buffer is full, perhaps until after the start.
#[test]
fn reads_that_fail_because_of_a_stop_leave_no_error_behind_a_full_buffer() {
    let values = [("PoolSize", 2), ("ReadSize", 2), ("BufferSize", 2)];
    for (stop, start) in PAUSES {
        scripted(&values, |rig, lower| {
            let file = rig.owner();
            lower.give(b"ab");
            stop(rig.stack);
            hand_back(lower, Status::DEVICE_NOT_READY);
            start(rig.stack);
            let next = Rc::new(RefCell::new(None));
            let issued = next.clone();
            // The second read is waiting by the time that there is room for the errors.
            let first = Request::read(9).on_complete(move |_| {
                issued.replace(Some(file.submit(Request::read(9))));
            });
            assert_eq!(ended(&rig.submit(file, first)), brought(b"ab"));
            lower.give(b"cd");
            assert_eq!(ended(&next.take().unwrap()), brought(b"cd"));
        });
    }
}

#[test]
fn an_error_from_before_a_stop_keeps_its_place_behind_a_full_buffer() {
    let values = [("PoolSize", 2), ("ReadSize", 2), ("BufferSize", 2)];
    for (stop, start) in PAUSES {
        scripted(&values, |rig, lower| {
            let file = rig.owner();
            lower.give(b"ab");
            lower.reads()[0].complete(Status::IO_DEVICE_ERROR, &[]);
            lower.give(b"cd");
            stop(rig.stack);
            assert_eq!(ended(&rig.read(file, 9)), brought(b"ab"));
            assert_eq!(ended(&rig.read(file, 9)), empty(Status::IO_DEVICE_ERROR));
            assert_eq!(ended(&rig.read(file, 9)), brought(b"cd"));
            start(rig.stack);
        });
    }
}

#[test]
fn a_stop_with_the_buffer_full_returns_and_loses_nothing() {
    let values = [("PoolSize", 3), ("ReadSize", 2), ("BufferSize", 2)];
    scripted(&values, |rig, lower| {
        let file = rig.owner();
        [b"ab", b"cd", b"ef"].iter().for_each(|it| lower.give(*it));
        rig.stack.sleep();
        assert_eq!(file.read(9).data, b"ab");
        rig.stack.resume();
        assert_eq!([file.read(9).data, file.read(9).data], [b"cd", b"ef"]);
        rig.sim.sleep(ms(100));
        assert_eq!(rig.depth(), 3);
    });
}

#[test]
fn a_stop_cancels_no_forwarded_request() {
    for (stop, start) in PAUSES {
        for retries in [0, 3] {
            scripted(&[("WriteRetries", retries)], |rig, lower| {
                let (owner, other) = (rig.owner(), rig.open());
                let forwarded = [
                    rig.read(other, 9),
                    rig.submit(owner, Request::write(b"out")),
                    rig.submit(owner, Request::ioctl(0x22_2000, &[], 0)),
                ];
                stop(rig.stack);
                start(rig.stack);
                assert!(forwarded.iter().all(|io| !io.is_done()));
                for major in [Major::Read, Major::Write, Major::DeviceControl] {
                    let held = lower.held(major);
                    held.last().unwrap().complete(Status::SUCCESS, &[]);
                }
                assert!(forwarded.iter().all(|io| ended(io) == brought(&[])));
            });
        }
    }
}

#[test]
fn a_routine_that_is_delivering_during_a_stop_finishes_and_is_the_last_to_send() {
    scripted(&[("PoolSize", 2)], |rig, lower| {
        let read = rig.read(rig.open(), 9);
        rig.stall(When::Before, "WdfRequestCompleteWithInformation");
        let device = lower.clone();
        rig.sim.dpc_after(ms(0), move || device.give(b"slow"));
        rig.sim.settle();
        rig.stack.sleep();
        lower.give(b"next");
        rig.sim.sleep(2 * Rig::STALL);
        assert_eq!(ended(&read), brought(b"slow"));
        assert_eq!((rig.depth(), lower.count(Major::Read)), (1, 3));
    });
}

#[test]
fn a_stop_during_back_off_sends_nothing_more() {
    scripted(&[], |rig, lower| {
        rig.owner();
        (0..8).for_each(|_| lower.give(&[]));
        rig.stack.sleep();
        rig.sim.sleep(ms(1000));
        assert_eq!(lower.count(Major::Read), 8);
        rig.stack.resume();
        assert_eq!(rig.depth(), 8);
    });
}

#[test]
fn a_read_while_stopped_goes_to_the_device_and_stays_ahead_of_the_pool() {
    scripted(&[], |rig, lower| {
        let file = rig.open();
        let before = rig.read(file, 9);
        rig.stack.sleep();
        hand_back(lower, Status::CANCELLED);
        let during = rig.read(file, 9);
        let below: Vec<u64> = lower.reads().iter().map(|it| it.address()).collect();
        assert_eq!(below, [before.irp_address(), during.irp_address()]);
        rig.stack.resume();
        let after = rig.read(file, 9);
        for (read, bytes) in [(before, b"1"), (during, b"2"), (after, b"3")] {
            lower.give(bytes);
            assert_eq!(ended(&read), brought(bytes));
        }
    });
}

#[test]
fn after_a_surprise_removal_the_client_gets_the_buffer_and_then_the_devices_error() {
    scripted(&[], |rig, lower| {
        let file = rig.owner();
        lower.give(b"last words");
        lower.end_at_once(Major::Read, Status::NO_SUCH_DEVICE);
        rig.stack.surprise_remove();
        // This device keeps the reads that it had, and fails only new ones.
        assert_eq!(rig.depth(), 8);
        assert_eq!(ended(&rig.read(file, 99)), brought(b"last words"));
        for _ in 0..3 {
            assert_eq!(ended(&rig.read(file, 99)), empty(Status::NO_SUCH_DEVICE));
        }
    });
}

#[test]
fn a_stop_or_a_removal_that_is_called_off_does_not_touch_the_stream() {
    scripted(&[], |rig, lower| {
        rig.owner();
        assert_eq!(rig.stack.query_stop(), Status::SUCCESS);
        rig.stack.cancel_stop();
        assert_ne!(rig.stack.eject(), Status::SUCCESS);
        assert_eq!((rig.depth(), lower.count(Major::Read)), (8, 8));
    });
}
