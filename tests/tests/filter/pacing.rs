//! No recursion and no spinning.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use kmdf_sim::{CLOCK_TICK, Faults, Major, Status};
use readahead_tests::rig::{brought, ended, ms, pattern, read_exactly, scripted, with_and_without};

#[test]
fn a_completion_inside_a_send_nests_no_second_send() {
    scripted(
        &[("PoolSize", 256), ("ReadSize", 4), ("BufferSize", 4000)],
        |rig, lower| {
            let (file, data) = (rig.owner(), pattern(1, 20_000));
            let rest = RefCell::new(data[4 * 256..].to_vec());
            lower.on(Major::Read, move |read| {
                let length = rest.borrow().len().min(4);
                let bytes: Vec<u8> = rest.borrow_mut().drain(..length).collect();
                read.complete(Status::SUCCESS, &bytes);
            });
            for (read, bytes) in lower.reads().iter().zip(data.chunks(4)) {
                read.complete(Status::SUCCESS, bytes);
            }
            assert!(read_exactly(file, data.len(), 999) == data);
            assert_eq!(rig.filter.stats().max_nesting, 2);
        },
    );
}

#[test]
fn after_a_burst_the_work_leaves_dispatch_level() {
    scripted(
        &[("ReadSize", 1), ("BufferSize", 5000), ("PoolSize", 1)],
        |rig, lower| {
            rig.owner();
            lower.on(Major::Read, |read| _ = read.complete(Status::SUCCESS, b"x"));
            let burst = rig.sim.at_irql(2, || {
                lower.give(b"x");
                lower.count(Major::Read)
            });
            assert!(burst <= 20, "{burst} reads in one completion");
            rig.sim.settle();
            assert_eq!(rig.statistics().buffered_bytes, 5000);
        },
    );
}

#[test]
fn fruitless_reads_are_retried_after_a_growing_delay_with_a_cap() {
    for status in [
        Status::SUCCESS,
        Status::TIMEOUT,
        Status::CANCELLED,
        Status::DATA_ERROR,
    ] {
        scripted(&[], |rig, lower| {
            let (sim, times) = (rig.sim, Rc::new(RefCell::new(Vec::new())));
            let log = times.clone();
            lower.on(Major::Read, move |read| {
                log.borrow_mut().push(sim.now());
                read.complete(status, &[]);
            });
            rig.read(rig.open(), 9);
            sim.sleep(ms(70));
            // The client's read, and a first cancel, each end the wait once.
            let mut times = times.take();
            assert!(times.iter().filter(|time| **time == times[0]).count() <= 3);
            times.dedup();
            let delays: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
            assert_eq!(delays, [1, 2, 4, 8, 16, 16, 16].map(ms), "{status}");
        });
    }
}

#[test]
fn the_pool_regains_its_depth_with_no_data_and_no_client() {
    for status in [Status::SUCCESS, Status::CANCELLED, Status::DATA_ERROR] {
        scripted(&[], |rig, lower| {
            rig.owner();
            (0..8).for_each(|_| lower.end(Major::Read, status, &[]));
            assert_eq!(rig.depth(), 0);
            rig.sim.sleep(ms(8 * 16));
            assert_eq!((rig.depth(), rig.statistics().backing_off), (8, 0));
        });
    }
}

#[test]
fn data_ends_the_back_off_at_once() {
    scripted(&[], |rig, lower| {
        lower.end_at_once(Major::Read, Status::SUCCESS);
        let file = rig.open();
        rig.read(file, 9);
        rig.sim.sleep(ms(1000));
        lower.hold(Major::Read);
        rig.sim.sleep(ms(16));
        assert_eq!(rig.depth(), 1);
        lower.give(b"data");
        assert_eq!((rig.depth(), file.read(9).data), (8, b"data".to_vec()));
    });
}

#[test]
fn a_send_that_the_framework_refuses_is_retried_later() {
    scripted(&[("PoolSize", 1)], |rig, lower| {
        rig.owner();
        rig.filter.inject(Faults::Named("WdfRequestSend", 0));
        lower.give(b"data");
        assert_eq!(rig.depth(), 0);
        rig.sim.sleep(ms(2));
        assert_eq!(rig.depth(), 1);
    });
}

#[test]
fn a_client_read_ends_the_wait() {
    for (profile, status) in [
        (1, Status::SUCCESS),
        (1, Status::CANCELLED),
        (3, Status::SUCCESS),
    ] {
        scripted(&[("Profile", profile), ("ReadSize", 1)], |rig, lower| {
            let file = rig.owner();
            for read in lower.reads() {
                read.complete(status, &[]);
            }
            lower.end_at_once(Major::Read, status);
            rig.sim.sleep(ms(1000));
            lower.hold(Major::Read);
            let read = rig.read(file, 9);
            lower.give(b"x");
            assert_eq!(ended(&read), brought(b"x"));
        });
    }
}

/// The device never holds a read. After a silence it makes 300 bytes a millisecond into 4 KiB, which
/// overruns in less than a clock tick. Its client reads again a millisecond after each result.
#[test]
fn back_off_loses_nothing_that_a_prompt_client_gets() {
    const TOTAL: usize = 60_000;
    with_and_without(&[], |sim, stack, lower| {
        sim.set_clock_tick(CLOCK_TICK);
        let (start, taken) = (sim.now() + ms(200), Cell::new(0));
        lower.on(Major::Read, move |read| {
            let made = TOTAL.min(300 * sim.now().saturating_sub(start).as_millis() as usize);
            let waiting = made - taken.replace(made);
            assert!(waiting <= 4096, "the device has overrun");
            read.complete(Status::SUCCESS, &vec![1; waiting]);
        });
        let (file, mut received) = (stack.open().unwrap(), 0);
        while received < TOTAL {
            received += file.read(4096).data.len();
            sim.sleep(ms(1));
        }
        file.close();
    });
}

#[test]
fn a_read_that_the_device_cancels_is_sent_again_at_once_for_a_client_that_waits() {
    scripted(&[("PoolSize", 1)], |rig, lower| {
        let file = rig.open();
        for _ in 0..3 {
            let read = rig.read(file, 9);
            lower.end(Major::Read, Status::CANCELLED, &[]);
            lower.give(b"x");
            assert_eq!(ended(&read), brought(b"x"));
        }
    });
}
