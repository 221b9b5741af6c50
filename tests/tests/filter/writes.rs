//! `WriteRetries`: reusing a request that came from above.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Major, Request, Status};
use readahead_protocol::control::SERIAL_PURGE_TXABORT;
use readahead_tests::Lower;
use readahead_tests::rig::{
    empty, ended, ms, purge, raced, scripted, scripted_in, with_and_without,
};

/// Refuses the first `refusals` writes as busy, and takes the rest. Returns what each one carried.
fn refuse(lower: &Lower, refusals: usize) -> Rc<RefCell<Vec<Vec<u8>>>> {
    let seen = Rc::new(RefCell::new(Vec::new()));
    let log = seen.clone();
    lower.on(Major::Write, move |write| {
        log.borrow_mut().push(write.input());
        let is_refused = log.borrow().len() <= refusals;
        match is_refused {
            true => write.complete(Status::DEVICE_BUSY, &[]),
            false => write.complete_with(Status::SUCCESS, write.length(), &[]),
        };
    });
    seen
}

#[test]
fn a_busy_write_is_sent_again_as_often_as_the_setting_allows() {
    for retries in [0, 1, 3, 16] {
        for (refusals, expected) in [
            (retries, Status::SUCCESS),
            (retries + 1, Status::DEVICE_BUSY),
        ] {
            scripted(&[("WriteRetries", retries)], |rig, lower| {
                let (file, seen) = (rig.open(), refuse(lower, refusals as usize));
                let done = file.write(b"out");
                assert_eq!(done.status, expected);
                assert_eq!(done.information, if expected.is_success() { 3 } else { 0 });
                assert_eq!(seen.take(), vec![b"out"; retries as usize + 1]);
                assert!(lower.arrivals().iter().all(|it| it.file == file.address()));
                assert_eq!(rig.statistics().writes_retried, u64::from(retries));
                assert_eq!(
                    rig.filter.stats().calls_to("WdfRequestReuse"),
                    u64::from(retries)
                );
            });
        }
    }
}

#[test]
fn a_later_write_does_not_overtake_one_that_is_being_retried_and_gets_its_own_retries() {
    scripted(&[("WriteRetries", 2)], |rig, lower| {
        let (file, seen) = (rig.open(), refuse(lower, 5));
        let writes = [b"a", b"b", b"c"].map(|bytes| file.submit(Request::write(bytes)));
        let statuses = writes.map(|write| write.wait().status);
        assert_eq!(
            statuses,
            [Status::DEVICE_BUSY, Status::SUCCESS, Status::SUCCESS]
        );
        assert_eq!(seen.take().concat(), b"aaabbbc");
    });
}

#[test]
fn a_write_that_failed_otherwise_or_was_partly_taken_is_not_sent_again() {
    for (status, taken) in [(Status::DATA_ERROR, 0), (Status::DEVICE_BUSY, 2)] {
        scripted(&[("WriteRetries", 5)], |rig, lower| {
            lower.on(Major::Write, move |write| {
                _ = write.complete_with(status, taken, &[])
            });
            let done = rig.open().write(b"out");
            assert_eq!((done.status, done.information), (status, taken));
            assert_eq!(lower.count(Major::Write), 1);
        });
    }
}

#[test]
fn a_cancel_between_two_attempts_ends_the_write() {
    scripted(&[("WriteRetries", 16)], |rig, lower| {
        let write = rig.submit(rig.open(), Request::write(b"out"));
        lower.end(Major::Write, Status::DEVICE_BUSY, &[]);
        write.cancel();
        rig.sim.sleep(ms(100));
        assert_eq!(ended(&write), empty(Status::CANCELLED));
        assert_eq!(lower.count(Major::Write), 1);
    });
}

#[test]
fn a_write_is_not_sent_again_after_its_files_cleanup() {
    scripted(&[("WriteRetries", 16)], |rig, lower| {
        let file = rig.open();
        let write = rig.submit(file, Request::write(b"out"));
        lower.end(Major::Write, Status::DEVICE_BUSY, &[]);
        rig.close(file);
        rig.sim.sleep(ms(100));
        assert_eq!(ended(&write), empty(Status::CANCELLED));
        assert!(lower.count(Major::Write) == 1 && file.is_closed());
    });
}

/// The device holds the second attempt for ever, so a cancel that the reuse erased would hang.
#[test]
fn a_cancel_that_races_the_reuse_is_never_lost() {
    for config in raced(400) {
        scripted_in(
            config,
            &[("WriteRetries", 1), ("PoolSize", 1)],
            |rig, lower| {
                let write = rig.submit(rig.open(), Request::write(b"out"));
                lower.end(Major::Write, Status::DEVICE_BUSY, &[]);
                let retrying = rig.sim.signal();
                rig.once(kmdf_sim::When::Before, "EvtTimerFunc", move || {
                    retrying.set()
                });
                retrying.wait();
                write.cancel();
                assert_eq!(write.wait().status, Status::CANCELLED);
            },
        );
    }
}

#[test]
fn a_removal_waits_for_a_write_that_is_between_attempts() {
    scripted(&[("WriteRetries", 16)], |rig, lower| {
        lower.end_at_once(Major::Write, Status::DEVICE_BUSY);
        let write = rig.stack.submit(Request::write(b"out"));
        rig.sim.sleep(ms(40));
        rig.remove();
        assert!(!ended(&write).0.is_success());
    });
}

#[test]
fn a_write_its_retry_and_the_next_all_go_down_at_passive_level() {
    scripted(&[("WriteRetries", 2)], |rig, lower| {
        let file = rig.open();
        let _writes = [0, 1].map(|_| rig.submit(file, Request::write(b"x")));
        for status in [Status::DEVICE_BUSY, Status::SUCCESS, Status::SUCCESS] {
            let write = lower.held(Major::Write).remove(0);
            assert_eq!(write.irql(), 0);
            rig.sim.at_irql(2, || write.complete(status, &[]));
            rig.sim.sleep(ms(5));
        }
    });
}

#[test]
fn a_transmit_abort_ends_the_writes_that_the_device_has_yet_to_see() {
    with_and_without(&[("WriteRetries", 2)], |sim, stack, lower| {
        let device = lower.clone();
        lower.on(Major::DeviceControl, move |code| {
            for write in device.held(Major::Write) {
                write.complete(Status::CANCELLED, &[]);
            }
            sim.sleep(ms(5));
            code.complete(Status::SUCCESS, &[]);
        });
        let file = stack.open().unwrap();
        let writes = [0; 3].map(|_| file.submit(Request::write(b"stale")));
        sim.settle();
        file.submit(purge(SERIAL_PURGE_TXABORT)).wait();
        assert!(
            writes
                .iter()
                .all(|it| ended(it) == empty(Status::CANCELLED))
        );
        file.close();
    });
}

#[test]
fn a_transmit_abort_ends_a_write_between_attempts_only_if_the_device_agrees() {
    for (answer, attempts) in [(Status::SUCCESS, 1), (Status::INVALID_DEVICE_REQUEST, 2)] {
        scripted(&[("WriteRetries", 2)], |rig, lower| {
            lower.end_at_once(Major::DeviceControl, answer);
            let (file, seen) = (rig.open(), refuse(lower, 1));
            let write = rig.submit(file, Request::write(b"stale"));
            rig.submit(file, purge(SERIAL_PURGE_TXABORT));
            assert_eq!(
                write.wait().status == Status::CANCELLED,
                answer.is_success()
            );
            assert_eq!(seen.borrow().len(), attempts);
            assert_eq!(file.write(b"next").status, Status::SUCCESS);
        });
    }
}

#[test]
fn a_write_that_is_refused_after_a_transmit_abort_is_not_sent_again() {
    scripted(&[("WriteRetries", 2)], |rig, lower| {
        lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        let file = rig.open();
        let write = rig.submit(file, Request::write(b"stale"));
        rig.submit(file, purge(SERIAL_PURGE_TXABORT));
        lower.end(Major::Write, Status::DEVICE_BUSY, &[]);
        assert_eq!(ended(&write), empty(Status::DEVICE_BUSY));
    });
}
