//! A stream belongs to the first handle that reads, until that handle's cleanup.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Irp, Major, Request, Status, When};
use readahead_tests::rig::{brought, empty, ended, ms, scripted};

#[test]
fn the_first_handle_to_read_owns_the_stream_and_pool_reads_carry_its_file() {
    scripted(&[("PoolSize", 3), ("ReadSize", 100)], |rig, lower| {
        let (_opened_first, reader) = (rig.open(), rig.open());
        rig.read(reader, 10);
        lower.give(b"again");
        let reads = lower
            .arrivals()
            .into_iter()
            .filter(|it| it.major == Major::Read);
        let reads: Vec<_> = reads.map(|read| (read.file, read.length)).collect();
        assert_eq!(reads, [(reader.address(), 100); 4]);
    });
}

#[test]
fn another_handles_read_passes_through_and_sees_nothing_of_the_buffer() {
    scripted(&[("PoolSize", 2)], |rig, lower| {
        let (owner, other) = (rig.owner(), rig.open());
        lower.give(b"the owner's");
        let read = rig.read(other, 33);
        let below = lower.reads().pop().unwrap();
        assert_eq!(
            (below.address(), below.file_object()),
            (read.irp_address(), other.address())
        );
        below.complete(Status::SUCCESS, b"the other's");
        assert_eq!(ended(&read), brought(b"the other's"));

        rig.close(other);
        assert_eq!(rig.depth(), 2);
        assert_eq!(owner.read(99).data, b"the owner's");
    });
}

#[test]
fn a_read_with_no_file_passes_through_and_starts_no_stream() {
    scripted(&[], |rig, lower| {
        let read = rig.stack.submit(Request::read(7));
        assert_eq!(lower.reads().len(), 1);
        lower.give(b"plain");
        assert_eq!(ended(&read), brought(b"plain"));
        assert_eq!(rig.statistics().streaming, 0);
    });
}

#[test]
fn the_next_owner_gets_none_of_the_last_ones_bytes_or_errors() {
    scripted(&[("PoolSize", 4)], |rig, lower| {
        let (first, second) = (rig.owner(), rig.open());
        lower.give(b"buffered");
        lower.end(Major::Read, Status::DATA_ERROR, &[]);
        lower.reads()[1].complete(Status::SUCCESS, b"waiting for its turn");
        rig.close(first);
        assert!(first.is_closed());

        let read = rig.read(second, 99);
        assert!(!read.is_done());
        let files: Vec<u64> = lower.reads().iter().map(|it| it.file_object()).collect();
        assert_eq!(files, [second.address(); 4]);
        lower.give(b"new");
        assert_eq!(ended(&read), brought(b"new"));
    });
}

#[test]
fn cleanup_cancels_the_owners_waiting_reads() {
    scripted(&[], |rig, lower| {
        let file = rig.open();
        let reads = [rig.read(file, 4), rig.read(file, 4)];
        rig.close(file);
        for read in &reads {
            assert_eq!(ended(read), empty(Status::CANCELLED));
        }
        assert!(file.is_closed() && lower.reads().is_empty());
    });
}

#[test]
fn a_read_that_the_cleanup_overtakes_is_cancelled_too() {
    scripted(&[], |rig, _| {
        let file = rig.owner();
        let stalled = rig.stall(When::Before, "WdfDeviceWdmDispatchIrpToIoQueue");
        let reader = rig.sim.spawn(move || file.read(4));
        rig.sim.settle();
        assert!(stalled.get());
        rig.close(file);
        assert_eq!(reader.join().status, Status::CANCELLED);
    });
}

/// Passed through, it would bring the bytes that follow those which the cleanup discarded.
#[test]
fn a_read_that_arrives_after_its_cleanup_is_cancelled_and_starts_no_stream() {
    scripted(&[], |rig, lower| {
        let file = rig.owner();
        rig.stall(When::Before, "EvtDeviceWdmIrpDispatch");
        let reader = rig.sim.spawn(move || file.read(4));
        rig.sim.settle();
        rig.close(file);
        assert_eq!(reader.join().status, Status::CANCELLED);
        assert_eq!(lower.count(Major::Read), 8);
    });
}

#[test]
fn the_close_goes_down_only_when_every_pool_read_is_back() {
    scripted(&[("PoolSize", 2)], |rig, lower| {
        lower.on(Major::Read, |_| {});
        let (file, next) = (rig.owner(), rig.open());
        let closer = rig.sim.spawn(move || file.close());
        for _ in 0..2 {
            rig.sim.sleep(ms(5000));
            assert_eq!(
                (lower.count(Major::Cleanup), lower.count(Major::Close)),
                (1, 0)
            );
            lower.give(b"too late");
        }
        closer.join();
        rig.sim.settle();
        assert_eq!(
            (lower.count(Major::Close), lower.count(Major::Read)),
            (1, 2)
        );

        lower.hold(Major::Read);
        assert!(!rig.read(next, 99).is_done());
    });
}

#[test]
fn a_device_that_hands_reads_back_only_at_cleanup_does_not_hang_the_close() {
    scripted(&[], |rig, lower| {
        let device = lower.clone();
        lower.on(Major::Read, |_| {});
        lower.on(Major::Cleanup, move |cleanup| {
            for read in device.reads() {
                read.complete(Status::CANCELLED, &[]);
            }
            cleanup.complete(Status::SUCCESS, &[]);
        });
        let file = rig.owner();
        rig.close(file);
        assert!(file.is_closed());
    });
}

#[test]
fn closing_the_handle_waits_for_a_slow_device_so_that_it_can_be_opened_again_at_once() {
    scripted(&[], |rig, lower| {
        let sim = rig.sim;
        lower.on(Major::Read, move |read| {
            let hand_back = |read: Irp| move || _ = read.complete(Status::CANCELLED, &[]);
            read.on_cancel(move |read| sim.dpc_after(ms(300), hand_back(read)));
        });
        // The second owner must wait for its own reads, though the first's have drained.
        for _ in 0..2 {
            let file = rig.owner();
            file.close();
            assert!(lower.reads().is_empty());
            sim.settle();
            assert!(file.is_closed());
        }
    });
}

/// Oldest first, the device would start on each read just before it is cancelled.
#[test]
fn a_cleanup_recalls_the_newest_read_first() {
    scripted(&[], |rig, lower| {
        let cancelled = Rc::new(RefCell::new(Vec::new()));
        let log = cancelled.clone();
        lower.on(Major::Read, move |read| {
            let log = log.clone();
            read.on_cancel(move |read| {
                log.borrow_mut().push(read.sequence());
                read.complete(Status::CANCELLED, &[]);
            });
        });
        let file = rig.owner();
        (0..3).for_each(|_| lower.give(b"x"));
        let newest_first = Vec::from_iter(lower.reads().iter().rev().map(Irp::sequence));
        rig.close(file);
        assert_eq!(cancelled.take(), newest_first);
    });
}

#[test]
fn a_driver_above_may_close_its_file_from_inside_a_completion() {
    scripted(&[], |rig, lower| {
        let file = rig.open();
        rig.submit(file, Request::read(9).on_complete(move |_| file.close()));
        lower.give(b"last");
        rig.sim.settle();
        assert!(file.is_closed() && lower.reads().is_empty());
    });
}
