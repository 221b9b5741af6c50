//! A purge on a plain stream: the filter acts once the device has agreed, and no thread waits.

use std::cell::Cell;
use std::rc::Rc;

use kmdf_sim::{EventKind, File, Major, Request, Status, When};
use readahead_protocol::control::{SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR};
use readahead_tests::rig::{Rig, brought, empty, ended, ms, purge, scripted, with_and_without};

const SERIAL_PURGE_TXCLEAR: u32 = 0x4;

#[test]
fn a_purge_aborts_waiting_reads_only_if_it_says_so() {
    scripted(&[], |rig, lower| {
        lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        let file = rig.open();
        let read = rig.read(file, 9);
        rig.submit(file, purge(SERIAL_PURGE_RXCLEAR));
        lower.give(b"after");
        assert_eq!(ended(&read), brought(b"after"));

        let reads = [rig.read(file, 9), rig.read(file, 9)];
        rig.submit(file, purge(SERIAL_PURGE_RXABORT));
        assert!(
            reads
                .iter()
                .all(|read| ended(read) == empty(Status::CANCELLED))
        );
        assert_eq!((lower.count(Major::DeviceControl), rig.depth()), (2, 8));
    });
}

#[test]
fn a_purge_that_does_not_clear_the_receiver_or_is_refused_keeps_the_buffer() {
    for (mask, status) in [
        (SERIAL_PURGE_RXABORT, Status::SUCCESS),
        (SERIAL_PURGE_TXCLEAR, Status::SUCCESS),
        (SERIAL_PURGE_RXCLEAR, Status::INVALID_DEVICE_REQUEST),
    ] {
        scripted(&[], |rig, lower| {
            lower.end_at_once(Major::DeviceControl, status);
            let file = rig.owner();
            lower.give(b"kept");
            assert_eq!(ended(&rig.submit(file, purge(mask))), empty(status));
            assert_eq!(ended(&rig.read(file, 9)), brought(b"kept"));
        });
    }
}

#[test]
fn a_purge_can_be_cancelled_and_the_stream_goes_on() {
    scripted(&[], |rig, lower| {
        let file = rig.owner();
        let purges = [0, 1].map(|_| rig.submit(file, purge(SERIAL_PURGE_RXCLEAR)));
        assert_eq!(lower.held(Major::DeviceControl).len(), 2);
        for purge in purges.iter().rev() {
            purge.cancel();
            assert_eq!(purge.wait().status, Status::CANCELLED);
        }
        rig.sim.settle();
        assert_eq!(lower.reads().len(), 8);
    });
}

#[test]
fn a_purge_that_the_device_refuses_ends_no_other_handles_read() {
    with_and_without(&[], |sim, stack, lower| {
        lower.end_at_once(Major::DeviceControl, Status::INVALID_DEVICE_REQUEST);
        let (reader, stranger) = (stack.open().unwrap(), stack.open().unwrap());
        let read = reader.submit(Request::read(9));
        let answer = stranger.submit(purge(SERIAL_PURGE_RXABORT)).wait();
        assert_eq!(answer.status, Status::INVALID_DEVICE_REQUEST);
        sim.settle();
        lower.give(b"data");
        assert_eq!(ended(&read), brought(b"data"));
        _ = [reader, stranger].map(|file| file.close());
    });
}

/// The device holds control requests, as a power-managed queue does while it is asleep.
#[test]
fn pending_purges_block_no_thread() {
    scripted(&[], |rig, lower| {
        let (file, events) = (rig.owner(), rig.record());
        (0..200).for_each(|_| _ = rig.submit(file, purge(SERIAL_PURGE_RXCLEAR)));
        let count = |kind| events.borrow().iter().filter(|it| it.kind == kind).count();
        assert_eq!(count(EventKind::Callback), count(EventKind::CallbackReturn));
        assert_eq!(lower.held(Major::DeviceControl).len(), 200);
        file.cancel_all();
    });
}

#[test]
fn a_purge_that_waits_for_the_pool_can_be_cancelled() {
    scripted(&[], |rig, lower| {
        lower.ignore_cancels(Major::Read);
        lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        let (owner, file) = (rig.owner(), rig.open());
        let aborts = rig.submit(file, purge(SERIAL_PURGE_RXABORT));
        assert_eq!(ended(&aborts), empty(Status::SUCCESS));
        let clears = rig.submit(file, purge(SERIAL_PURGE_RXCLEAR));
        assert!(!clears.is_done());
        clears.cancel();
        assert_eq!(ended(&clears), empty(Status::CANCELLED));

        lower.hold(Major::Read);
        (0..8).for_each(|_| lower.give(b"old"));
        rig.sim.settle();
        lower.give(b"new");
        assert_eq!(owner.read(99).data, b"new");
    });
}

#[test]
fn a_sleep_during_a_purge_does_not_keep_the_old_bytes() {
    scripted(&[("PoolSize", 2)], |rig, lower| {
        lower.ignore_cancels(Major::Read);
        lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        let file = rig.owner();
        lower.give(b"old");
        let clears = rig.submit(file, purge(SERIAL_PURGE_RXCLEAR));
        rig.stack.sleep();
        rig.stack.resume();
        lower.hold(Major::Read);
        (0..2).for_each(|_| lower.give(b"old"));
        assert_eq!(ended(&clears), empty(Status::SUCCESS));
        lower.give(b"new");
        assert_eq!(file.read(99).data, b"new");
    });
}

/// The first purge is held up just after it has been queued, and the second's discard completes both.
#[test]
fn a_purge_drops_nothing_that_arrives_after_it_has_ended() {
    scripted(&[], |rig, lower| {
        lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        let (sim, file) = (rig.sim, rig.owner());
        let stalled = rig.stall(When::After, "WdfRequestForwardToIoQueue");
        let first = sim.spawn(move || file.submit(purge(SERIAL_PURGE_RXCLEAR)).wait());
        sim.settle();
        assert!(stalled.get());
        rig.submit(file, purge(SERIAL_PURGE_RXCLEAR));
        while lower.reads().is_empty() {
            sim.sleep(ms(1));
        }
        lower.give(b"new");
        first.join();
        sim.sleep(Rig::STALL);
        assert_eq!(ended(&rig.read(file, 9)), brought(b"new"));
    });
}

fn read_again_when_aborted(file: File, aborts: Rc<Cell<u32>>) {
    file.submit(Request::read(1).on_complete(move |done| {
        if done.status == Status::CANCELLED && aborts.replace(aborts.get() + 1) < 3000 {
            read_again_when_aborted(file, aborts);
        }
    }));
}

#[test]
fn an_abort_ends_every_read_that_was_waiting_and_none_that_follows_from_it() {
    scripted(&[], |rig, lower| {
        lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        let (file, aborts) = (rig.owner(), Rc::new(Cell::new(0)));
        (0..1100).for_each(|_| read_again_when_aborted(file, aborts.clone()));
        rig.submit(file, purge(SERIAL_PURGE_RXABORT));
        assert_eq!(aborts.replace(u32::MAX / 2), 1100);
    });
}
