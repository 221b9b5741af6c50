//! Sleep, stop and removal.

use kmdf_sim::{Major, Request, Stack, Status, When};
use readahead_tests::rig::{Rig, brought, empty, ended, ms, scripted};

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

#[test]
fn a_stop_recalls_the_pool_and_keeps_the_buffer_and_a_start_refills_it() {
    for (stop, start) in PAUSES {
        scripted(&[("PoolSize", 40)], |rig, lower| {
            let file = rig.owner();
            rig.sim.settle();
            lower.give(b"before ");
            stop(rig.stack);
            rig.sim.sleep(ms(1000));
            assert_eq!((lower.reads().len(), lower.count(Major::Read)), (0, 41));
            start(rig.stack);
            rig.sim.settle();
            assert_eq!(rig.depth(), 40);
            lower.give(b"after");
            assert_eq!(ended(&rig.read(file, 99)), brought(b"before after"));
        });
    }
}

#[test]
fn a_stop_waits_for_slow_reads_and_keeps_what_they_bring() {
    for (stop, start) in PAUSES {
        scripted(&[("PoolSize", 3)], |rig, lower| {
            lower.on(Major::Read, |_| {});
            let (file, stack) = (rig.owner(), rig.stack);
            let stopper = rig.sim.spawn(move || stop(stack));
            for bytes in [b"c", b"b", b"a"] {
                rig.sim.sleep(ms(1000));
                let newest = lower.reads().pop().unwrap();
                assert!(newest.is_cancelled() && !stopper.is_finished());
                newest.complete(Status::SUCCESS, bytes);
            }
            stopper.join();
            lower.hold(Major::Read);
            start(stack);
            assert_eq!(ended(&rig.read(file, 9)), brought(b"abc"));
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
                    lower.end(major, Status::SUCCESS, &[]);
                }
                assert!(forwarded.iter().all(|io| ended(io) == brought(&[])));
            });
        }
    }
}

/// The second read's routine returns first, which would be enough for `WdfIoTargetStop`.
#[test]
fn a_stop_waits_for_a_routine_that_is_still_delivering() {
    scripted(&[("PoolSize", 2)], |rig, lower| {
        let read = rig.read(rig.open(), 9);
        rig.stall(When::Before, "WdfRequestCompleteWithInformation");
        let device = lower.clone();
        rig.sim.dpc_after(ms(0), move || device.give(b"slow"));
        rig.sim.settle();
        rig.stack.sleep();
        assert_eq!((ended(&read), rig.depth()), (brought(b"slow"), 0));
        rig.sim.sleep(Rig::STALL);
        assert_eq!(rig.depth(), 0);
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
        assert_eq!(rig.depth(), 0);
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
