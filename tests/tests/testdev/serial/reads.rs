//! Reads, their time-outs, and the ring.

use super::*;
use crate::{ms, pattern};

#[test]
fn a_port_that_nobody_has_set_up_returns_at_once_and_loses_nothing() {
    port("fifo=4", |device| {
        assert_eq!(ended(&device.start_read(9)), (Status::SUCCESS, vec![]));
        let write = device.start_write(b"abcdef");
        device.assert_waits(&write);
        assert_eq!(
            ended(&device.start_read(9)),
            (Status::SUCCESS, b"abcd".into())
        );
        assert_eq!(write.wait().information, 6);
        assert_eq!(device.file.read(9).data, b"ef");
    });
}

#[test]
fn each_kind_of_time_out_ends_a_read_when_it_should() {
    // A read of 10. "ab" may be waiting, and "cd" comes after 30 ms.
    let cases: [(_, &[u8], _, _, &[u8]); 12] = [
        ((M, 0, 0), b"", 0, Status::SUCCESS, b""),
        ((M, 0, 0), b"ab", 0, Status::SUCCESS, b"ab"),
        ((M, M, 100), b"ab", 0, Status::SUCCESS, b"ab"),
        ((M, M, 100), b"", 30, Status::SUCCESS, b"c"),
        ((M, M, 20), b"", 20, Status::TIMEOUT, b""),
        ((M, M, 0), b"", 0, Status::TIMEOUT, b""),
        ((M, 2, 50), b"ab", 0, Status::SUCCESS, b"ab"),
        ((M, 2, 50), b"", 70, Status::TIMEOUT, b"cd"),
        ((0, 3, 50), b"ab", 80, Status::TIMEOUT, b"abcd"),
        ((20, 0, 0), b"", 50, Status::TIMEOUT, b"cd"),
        ((20, 0, 0), b"ab", 20, Status::TIMEOUT, b"ab"),
        ((40, 0, 60), b"ab", 60, Status::TIMEOUT, b"abcd"),
    ];
    for (timeouts, waiting, millis, status, data) in cases {
        port("", |device| {
            device.read_timeouts(timeouts.0, timeouts.1, timeouts.2);
            device.write(waiting);
            let read = device.start_read(10);
            let sender = device.sim.spawn(move || {
                device.sim.sleep(ms(30));
                device.write(b"cd");
            });
            let got = (device.millis_until(&read), ended(&read));
            assert_eq!(got, (millis, (status, data.into())), "{timeouts:?}");
            sender.join();
        });
    }
}

#[test]
fn with_no_time_outs_a_read_waits_until_it_is_full_however_small_the_ring() {
    for (interval, multiplier, constant) in [(0, 0, 0), (M, 0, M), (0, M, M)] {
        port("", |device| {
            device.read_timeouts(interval, multiplier, constant);
            device.set(SET_BAUD_RATE, &[3_000_000]);
            let read = device.start_read(100_001);
            device.write(&pattern(0..100_000));
            device.assert_waits(&read);
            assert_eq!(device.comm_status(), CommStatus::default());
            device.write(&pattern(100_000..100_003));
            assert!(ended(&read) == (Status::SUCCESS, pattern(0..100_001)));
            assert_eq!(device.comm_status().received, 2);
        });
    }
}

#[test]
fn a_read_has_the_time_outs_in_force_at_its_turn() {
    port("", |device| {
        device.read_timeouts(0, 0, 100);
        let reads = device.start_reads(2, 1);
        device.read_timeouts(0, 0, 30);
        assert_eq!(device.millis_until(&reads[0]), 100);
        assert_eq!(device.millis_until(&reads[1]), 30);
    });
}

#[test]
fn a_cancelled_read_reports_no_bytes_whatever_it_held() {
    port("", |device| {
        device.read_timeouts(0, 0, 0);
        let reads = device.start_reads(2, 3);
        device.write(b"ab");
        reads[0].cancel();
        assert_eq!(crate::ending(&reads[0].wait()), (Status::CANCELLED, 0));
        device.write(b"cde");
        assert_eq!(ended(&reads[1]), (Status::SUCCESS, b"cde".into()));
    });
}

#[test]
fn a_full_ring_drops_the_newest_bytes_and_counts_them() {
    port("", |device| {
        device.set(SET_BAUD_RATE, &[1_000_000]);
        device.write(&pattern(0..5000));
        let status = device.comm_status();
        assert_eq!((status.errors, status.received), (QUEUE_OVERRUN, 4096));
        assert_eq!(device.comm_status().errors, 0);
        assert_eq!(device.counters().overrun_bytes, 904);
        assert_eq!(device.get(GET_STATS), [5000, 5000, 0, 0, 904, 0]);
        assert!(device.file.read(9999).data == pattern(0..4096));
    });
}

#[test]
fn a_resize_waits_behind_earlier_reads_only_and_only_grows() {
    port("", |device| {
        let ring_size = || device.get(GET_PROPERTIES)[12];
        device.read_timeouts(0, 0, 0);
        let earlier = device.start_reads(2, 1);
        device.set(SET_QUEUE_SIZE, &[100, 100]);
        let resize = (device.file).submit(Request::ioctl(SET_QUEUE_SIZE, &bytes(&[8000, 0]), 0));
        let later = device.start_read(1);
        device.write(b"a");
        device.assert_waits(&resize);
        assert_eq!(ring_size(), 4096);
        device.write(b"b");
        assert!(earlier[1].is_done() && !later.is_done());
        assert_eq!((ended(&resize).0, ring_size()), (Status::SUCCESS, 8000));
        assert_eq!(device.get(GET_HANDFLOW)[2..], [4000, 1000]);
        device.write(&pattern(0..8001));
        assert_eq!(device.comm_status().received, 8000);
        assert_eq!(
            device.try_set(SET_QUEUE_SIZE, &[M, 0]),
            Status::INSUFFICIENT_RESOURCES
        );
    });
}

#[test]
fn rxclear_empties_the_ring_and_rxabort_ends_the_reads() {
    port("", |device| {
        device.write(b"ab");
        device.set(PURGE, &[RXABORT]);
        assert_eq!(device.file.read(1).data, b"a");
        device.set(PURGE, &[RXCLEAR]);
        assert_eq!(device.comm_status().received, 0);

        device.read_timeouts(0, 0, 0);
        let reads = device.start_reads(3, 2);
        device.write(b"c");
        device.set(PURGE, &[RXCLEAR]);
        device.write(b"d");
        assert_eq!(ended(&reads[0]), (Status::SUCCESS, b"cd".into()));
        device.set(PURGE, &[RXABORT]);
        assert!(
            reads[1..]
                .iter()
                .all(|read| ended(read).0 == Status::CANCELLED)
        );
    });
}

#[test]
fn nothing_from_before_a_purge_is_delivered_after_it() {
    port("latency-ms=10", |device| {
        device.write(b"a");
        let read = device.start_read(1);
        device.set(PURGE, &[RXCLEAR]);
        assert_eq!(ended(&read).1, b"a");
    });
}

#[test]
fn the_far_end_sends_at_its_rate_and_takes_writes() {
    port("rate=100000", |device| {
        device.write(b"not looped back");
        device.read_timeouts(0, 0, 0);
        let read = device.start_read(10_000);
        assert_eq!(device.millis_until(&read), 100);
        assert!(ended(&read).1 == pattern(0..10_000));
        device.sim.sleep(ms(500));
        device.sim.settle();
        let counters = device.counters();
        assert_eq!(
            (counters.bytes_generated, counters.overrun_bytes),
            (60_000, 45_904)
        );
        let expected = [pattern(10_000..14_096), pattern(60_000..60_004)].concat();
        assert!(device.file.read(4100).data == expected);
    });
}

#[test]
fn the_far_end_obeys_flow_control() {
    for flow in [RTS_HANDSHAKE, XON_XOFF & 2] {
        port("rate=100000", |device| {
            device.handflow(DTR_CONTROL, flow);
            device.read_timeouts(0, 0, 0);
            device.sim.sleep(ms(500));
            assert_eq!(device.comm_status().received, 4096 - 512);
            assert!(device.file.read(10_000).data == pattern(0..10_000));
        });
    }
}

#[test]
fn the_other_behaviours_apply_to_a_port_too() {
    port("chunk=2 fail-every=2 busy-every=2 io=direct", |device| {
        device.write(b"abc");
        assert_eq!(device.file.write(b"d").status, Status::DEVICE_BUSY);
        assert_eq!(device.file.read(9).data, b"ab");
        assert_eq!(device.file.read(9).status, Status::IO_DEVICE_ERROR);
        assert_eq!(device.file.read(9).data, b"c");
    });
}
