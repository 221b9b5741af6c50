//! What holds whatever the behaviours.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

use kmdf_sim::{Faults, File, Request, Status};
use readahead_protocol::control::{Header, IOCTL_SERIAL_PURGE};
use readahead_protocol::testdev::{Counters, INTERFACE, IOCTL_COUNTERS, IOCTL_READ};

use crate::{data_of, ending, ms, pattern, raced, staged};

#[test]
fn it_registers_its_interface() {
    staged("", |device| {
        assert_eq!(device.stack.interfaces(), [INTERFACE])
    });
}

#[test]
fn reads_wait_for_data_and_take_it_in_order_of_arrival() {
    staged("", |device| {
        let reads = device.start_reads(3, 2);
        device.assert_waits(&reads[0]);
        device.write(b"abc");
        assert_eq!(reads[0].wait().data, b"ab");
        assert_eq!(reads[1].wait().data, b"c");
        device.assert_waits(&reads[2]);
    });
}

#[test]
fn writes_wait_for_room_in_order_and_complete_when_all_is_in() {
    staged("fifo=4", |device| {
        let first = device.file.submit(Request::write(b"0123456789"));
        let second = device.file.submit(Request::write(b"x"));
        assert_eq!(device.file.read(4).data, b"0123");
        device.assert_waits(&first);
        assert_eq!(device.file.read(2).data, b"45");
        assert_eq!(ending(&first.wait()), (Status::SUCCESS, 10));
        device.assert_waits(&second);
        assert_eq!(data_of(&device.start_reads(2, 9)), b"6789x");
        assert_eq!(ending(&second.wait()), (Status::SUCCESS, 1));
    });
}

#[test]
fn empty_reads_and_writes_succeed_at_once() {
    staged("", |device| {
        assert_eq!(ending(&device.file.read(0)), (Status::SUCCESS, 0));
        assert_eq!(
            ending(&device.file.ioctl(IOCTL_READ, &[], 0)),
            (Status::SUCCESS, 0)
        );
        device.write(&[]);
    });
}

#[test]
fn a_cancelled_write_reports_exactly_the_bytes_that_went_in() {
    raced("fifo=4", |device| {
        let writes =
            [pattern(0..20), b"x".into()].map(|bytes| device.file.submit(Request::write(&bytes)));
        let first = writes[0].clone();
        let canceller = device.sim.spawn(move || first.cancel());
        let mut received = Vec::new();
        while received.last() != Some(&b'x') {
            received.extend(device.file.read(3).data);
        }
        canceller.join();
        let (status, written) = ending(&writes[0].wait());
        assert_eq!(
            status,
            if written == 20 {
                Status::SUCCESS
            } else {
                Status::CANCELLED
            }
        );
        assert_eq!(received, [pattern(0..written as u64), b"x".into()].concat());
    });
}

#[test]
fn a_read_that_took_data_is_never_cancelled() {
    for options in [
        "complete=inline",
        "complete=shuffled",
        "latency-ms=5 cancel-delay-ms=1",
    ] {
        raced(options, |device| {
            let reads = device.start_reads(4, 2);
            let canceller = device.sim.spawn(move || device.file.cancel_all());
            let write = device.file.submit(Request::write(b"abcdefghi"));
            canceller.join();
            let mut received = data_of(&reads);
            if write.wait().status == Status::SUCCESS {
                received.extend(device.file.read(9).data);
                assert_eq!(received, b"abcdefghi");
            }
        });
    }
}

#[test]
fn a_stream_comes_back_whole_under_every_behaviour() {
    for options in [
        "fifo=1",
        "fifo=100 complete=inline io=direct chunk=7",
        "fifo=100 complete=shuffled fail-every=2 empty-every=3 cancel-every=5",
        "fifo=100 latency-ms=1 needs-file=1 fail-every=2 empty-every=2 cancel-every=2",
        "fifo=100 personality=serial",
        "fifo=100 personality=hid complete=shuffled",
        "fifo=7 personality=hid",
    ] {
        raced(options, |device| {
            let sent = pattern(0..200);
            let pieces: Vec<Vec<u8>> = sent.chunks(130).map(Vec::from).collect();
            let writer =
                (device.sim).spawn(move || pieces.iter().for_each(|piece| device.write(piece)));
            let mut reads = VecDeque::from(device.start_reads(3, 64));
            let mut received = Vec::new();
            while received.len() < sent.len() {
                let data = reads.pop_front().unwrap().wait().data;
                if data.is_empty() {
                    device.sim.sleep(ms(1));
                }
                received.extend(data);
                reads.extend(device.start_reads(1, 64));
            }
            writer.join();
            assert_eq!(received, sent, "{options}");
        });
    }
}

#[test]
fn it_allocates_nothing_after_device_add() {
    staged(
        "fifo=8 personality=hid complete=shuffled cancel-delay-ms=1",
        |device| {
            let before = device.driver.stats().allocations.total();
            let reads = device.start_reads(5, 64);
            device.write(&pattern(0..32));
            reads[4].cancel();
            assert_eq!(data_of(&reads), pattern(0..32));
            assert_eq!(device.driver.stats().allocations.total(), before);
        },
    );
}

#[test]
fn it_keeps_looping_back_while_every_allocation_fails() {
    staged("", |device| {
        device.driver.inject(Faults::AllAllocations);
        device.write(b"abc");
        assert_eq!(device.file.read(3).data, b"abc");
        device.driver.inject(Faults::None);
    });
}

type NextRequest = fn() -> Request;

#[derive(Default)]
struct Chain {
    left: Cell<u32>,
    depth: Cell<u32>,
    deepest: Cell<u32>,
}

fn send_from_each_completion(file: File, request: NextRequest, chain: Rc<Chain>) {
    file.submit(request().on_complete(move |_| {
        chain.left.set(chain.left.get() - 1);
        chain.depth.set(chain.depth.get() + 1);
        chain
            .deepest
            .set(chain.deepest.get().max(chain.depth.get()));
        if chain.left.get() != 0 {
            send_from_each_completion(file, request, chain.clone());
        }
        chain.depth.set(chain.depth.get() - 1);
    }));
}

#[test]
fn sending_again_from_a_completion_does_not_recurse() {
    let cases: [(&str, NextRequest); 7] = [
        ("complete=inline", || Request::read(1)),
        ("complete=dpc", || Request::read(1)),
        ("complete=inline fail-every=1", || Request::read(1)),
        ("personality=serial", || Request::read(9999)),
        ("personality=hid", || Request::read(1)),
        ("", || Request::write(b"a")),
        ("", || Request::ioctl(0, &[], 0)),
    ];
    for (options, request) in cases {
        staged(options, |device| {
            device.write(&pattern(0..2000));
            let chain = Rc::new(Chain::default());
            chain.left.set(2000);
            send_from_each_completion(device.file, request, chain.clone());
            device.sim.settle();
            assert_eq!((chain.left.get(), chain.deepest.get()), (0, 1), "{options}");
        });
    }
}

#[test]
fn ioctl_read_takes_its_turn_among_reads() {
    staged("chunk=2", |device| {
        let by_code = || Request::ioctl(IOCTL_READ, &[], 9);
        let reads = [by_code(), Request::read(9), by_code(), by_code()]
            .map(|read| device.file.submit(read));
        device.write(b"abcdef");
        assert_eq!(data_of(&reads[..3]), b"abcdef");
        reads[3].cancel();
        assert_eq!(reads[3].wait().status, Status::CANCELLED);
    });
}

#[test]
fn the_counters_count() {
    staged("", |device| {
        device.write(b"abcde");
        device.file.read(2);
        let expected = Counters {
            reads: 1,
            fifo_bytes: 3,
            bytes_written: 5,
            bytes_read: 2,
            ..Counters::default()
        };
        assert_eq!(device.counters(), expected);
        device.start_reads(3, 9)[0].wait();
        assert_eq!(
            (device.counters().reads, device.counters().reads_pending),
            (4, 2)
        );
    });
}

#[test]
fn control_codes_check_their_lengths_and_version() {
    let header = |size: usize, version| {
        Header {
            size: size as u32,
            version,
        }
        .to_bytes()
    };
    let size = Counters::SIZE;
    let (short, answer) = ((Status::BUFFER_TOO_SMALL, 0), (Status::SUCCESS, size));
    staged("", |device| {
        let ask = |input: &[u8], room| ending(&device.file.ioctl(IOCTL_COUNTERS, input, room));
        assert_eq!(ask(&[], size), short);
        assert_eq!(ask(&header(size, 1)[..7], size), short);
        assert_eq!(ask(&header(size - 1, 1), size), short);
        assert_eq!(ask(&header(size, 1), size - 1), short);
        assert_eq!(ask(&header(size, 1), 0), short);
        assert_eq!(ask(&header(size, 2), size), (Status::REVISION_MISMATCH, 0));
        assert_eq!(ask(&header(size + 8, 1), size + 8), answer);
        assert_eq!(
            ask(&[&header(size, 1)[..], &[0xFF; 500]].concat(), 4096),
            answer
        );
        let purge = device.file.ioctl(IOCTL_SERIAL_PURGE, &[8, 0, 0, 0], 0);
        assert_eq!(purge.status, Status::INVALID_DEVICE_REQUEST);
    });
}
