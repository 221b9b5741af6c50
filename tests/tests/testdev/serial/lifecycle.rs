//! Opening, closing, sleep and removal, and the races with them.

use std::cell::Cell;
use std::rc::Rc;

use kmdf_sim::{Faults, File};

use super::*;
use crate::{ms, pattern, raced};

/// Leaves every kind of request pending, both as the current one and behind it.
fn start_everything(device: Device) -> Vec<Io> {
    device.read_timeouts(0, 0, 0);
    device.set(SET_WAIT_MASK, &[0x40]);
    device.set(SET_BAUD_RATE, &[20_000]);
    let resize = Request::ioctl(SET_QUEUE_SIZE, &bytes(&[9000, 0]), 0);
    let mut pending = device.start_reads(2, 9999);
    pending.extend([device.file.submit(resize), device.start_wait()]);
    pending.extend([0; 2].map(|_| device.start_write(&[1; 999])));
    pending
}

#[test]
fn it_takes_one_handle_at_a_time() {
    port("", |device| {
        assert_eq!(device.stack.open().err(), Some(Status::ACCESS_DENIED));
        device.file.close();
        device.sim.settle();
        device.stack.open().unwrap().close();
    });
}

#[test]
fn a_read_keeps_its_bytes_across_a_sleep() {
    port("", |device| {
        device.read_timeouts(0, 0, 0);
        let read = device.start_read(4);
        device.write(b"ab");
        device.stack.sleep();
        let write = device.start_write(b"cd");
        device.assert_waits(&write);
        device.stack.resume();
        assert_eq!(read.wait().data, b"abcd");
    });
}

#[test]
fn a_close_a_cancel_or_an_unplug_ends_everything() {
    let endings: [(fn(Device), Status); 3] = [
        (|device| device.file.close(), Status::CANCELLED),
        (|device| device.file.cancel_all(), Status::CANCELLED),
        (
            |device| device.stack.surprise_remove(),
            Status::NO_SUCH_DEVICE,
        ),
    ];
    for (end, status) in endings {
        raced("personality=serial", |device| {
            let pending = start_everything(device);
            device.sim.sleep(ms(device.sim.random(3)));
            end(device);
            for (index, io) in pending.iter().enumerate() {
                // The resize has its turn if the reads before it end first.
                let ended = io.wait().status;
                assert!(
                    ended == status || index == 2 && ended == Status::SUCCESS,
                    "{index}"
                );
            }
            device.sim.settle();
        });
    }
}

#[test]
fn a_cancel_loses_nothing_from_a_read_that_returns_with_the_first_byte() {
    raced("personality=serial fifo=16", |device| {
        device.read_timeouts(M, M, 1000);
        let writer = device.sim.spawn(move || {
            pattern(0..40)
                .chunks(3)
                .for_each(|piece| device.write(piece))
        });
        let mut received = Vec::new();
        while received.len() < 40 {
            let read = device.start_read(5);
            if device.sim.random(2) == 0 {
                read.cancel();
            }
            let done = read.wait();
            assert_ne!(done.status, Status::TIMEOUT);
            received.extend(done.data);
        }
        writer.join();
        assert_eq!(received, pattern(0..40));
    });
}

#[test]
fn a_control_request_never_overtakes_a_read() {
    raced("personality=serial rate=1000", |device| {
        device.sim.sleep(ms(1));
        device.read_timeouts(0, 0, 20);
        let read = device.start_read(999);
        device.read_timeouts(M, 0, 0);
        assert_eq!(read.wait().status, Status::TIMEOUT);
    });
}

#[test]
fn endless_reads_do_not_keep_a_control_request_waiting() {
    fn read_until(file: File, stop: Rc<Cell<bool>>) {
        file.submit(Request::read(1).on_complete(move |_| {
            if !stop.get() {
                read_until(file, stop);
            }
        }));
    }
    port("", |device| {
        let stop = Rc::new(Cell::new(false));
        read_until(device.file, stop.clone());
        let query = Request::ioctl(GET_BAUD_RATE, &[], 4).on_complete(move |_| stop.set(true));
        assert_eq!(device.file.submit(query).wait().status, Status::SUCCESS);
    });
}

#[test]
fn it_allocates_nothing_for_reads_and_writes() {
    port("", |device| {
        let before = device.driver.stats().allocations.total();
        device.read_timeouts(0, 0, 0);
        let read = device.start_read(64 << 10);
        device.write(&pattern(0..(64 << 10) + 4096));
        assert_eq!(read.wait().information, 64 << 10);
        assert_eq!(device.driver.stats().allocations.total(), before);
    });
}

#[test]
fn a_request_that_a_queue_refuses_does_not_hold_up_the_next() {
    // A read and a write are each queued twice: on arrival, and at their turn.
    for nth in 0..4 {
        port("", |device| {
            device.read_timeouts(0, 0, 20);
            device.set(SET_BAUD_RATE, &[9600]);
            (device.driver).inject(Faults::Named("WdfRequestForwardToIoQueue", nth));
            let statuses = [device.file.read(1).status, device.file.write(b"a").status];
            assert!(statuses[nth as usize / 2].is_error(), "{nth}: {statuses:?}");
            device.set(PURGE, &[RXCLEAR]);
            device.write(b"b");
            assert_eq!(device.file.read(1).data, b"b");
            assert_eq!(device.comm_status(), CommStatus::default());
            assert_eq!(device.counters().reads_pending, 0);
        });
    }
}
