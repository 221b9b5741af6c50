//! The `--device` options that make life hard for the driver above.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Request, Status};

use crate::{Device, data_of, ending, ms, pattern, staged};

/// The number and IRQL of each of `count` one-byte reads, in the order in which they complete.
fn completions(device: Device, count: u64) -> Vec<(u64, u8)> {
    device.write(&pattern(0..count));
    let seen = Rc::new(RefCell::new(Vec::new()));
    let start = |number| {
        let seen = seen.clone();
        let read = Request::read(1).on_complete(move |_| {
            let irql = device.sim.irql();
            seen.borrow_mut().push((number, irql));
        });
        device.file.submit(read)
    };
    assert_eq!(
        data_of(&(0..count).map(start).collect::<Vec<_>>()),
        pattern(0..count)
    );
    seen.take()
}

#[test]
fn inline_completes_inside_the_call() {
    staged("complete=inline", |device| {
        device.write(b"a");
        assert!(device.file.submit(Request::read(1)).is_done());
        assert_eq!(completions(device, 2), [(0, 0), (1, 0)]);
    });
}

#[test]
fn dpc_completes_in_order_at_dispatch_level() {
    staged("complete=dpc", |device| {
        assert_eq!(completions(device, 3), [(0, 2), (1, 2), (2, 2)]);
        assert_ne!(device.driver.stats().callbacks["EvtDpcFunc"], 0);
    });
}

#[test]
fn shuffled_completes_out_of_order_but_fills_in_order() {
    staged("complete=shuffled", |device| {
        let seen = completions(device, 64);
        let overtaken = seen.windows(2).filter(|pair| pair[0].0 > pair[1].0);
        assert!(overtaken.count() >= 8, "{seen:?}");
        assert!(seen.iter().all(|&(_, irql)| irql == 2));
    });
}

#[test]
fn chunk_limits_each_read() {
    staged("chunk=3", |device| {
        device.write(b"abcde");
        assert_eq!(device.file.read(100).data, b"abc");
        assert_eq!(device.file.read(100).data, b"de");
    });
}

#[test]
fn every_nth_read_ends_as_told_and_the_data_is_kept() {
    for (options, status) in [
        ("fail-every=3", Status::IO_DEVICE_ERROR),
        ("empty-every=3", Status::SUCCESS),
        ("cancel-every=3", Status::CANCELLED),
    ] {
        staged(options, |device| {
            device.write(b"abcd");
            let reads = device.start_reads(6, 1);
            let endings: Vec<_> = reads.iter().map(|read| ending(&read.wait())).collect();
            let good = (Status::SUCCESS, 1);
            assert_eq!(endings, [good, good, (status, 0)].repeat(2));
            assert_eq!(data_of(&reads), b"abcd");
        });
    }
}

#[test]
fn every_nth_write_is_busy_and_puts_nothing_in() {
    staged("busy-every=2", |device| {
        let endings = [b"a", b"b", b"c", b"d"].map(|byte| ending(&device.file.write(byte)));
        assert_eq!(
            endings[..],
            [(Status::SUCCESS, 1), (Status::DEVICE_BUSY, 0)].repeat(2)
        );
        assert_eq!(device.file.read(9).data, b"ac");
    });
}

#[test]
fn a_cancelled_read_comes_back_late_and_takes_no_data_meanwhile() {
    staged("cancel-delay-ms=50", |device| {
        let reads = device.start_reads(2, 9);
        let start = device.sim.now();
        reads[0].cancel();
        device.sim.sleep(ms(20));
        reads[1].cancel();
        device.write(b"kept");
        for (read, due) in reads.iter().zip([50, 70]) {
            assert_eq!(ending(&read.wait()), (Status::CANCELLED, 0));
            assert_eq!(device.sim.now() - start, ms(due));
        }
        assert_eq!(device.file.read(9).data, b"kept");
    });
}

#[test]
fn more_reads_than_it_has_places_for_still_all_end() {
    staged("latency-ms=1 cancel-delay-ms=1", |device| {
        let reads = device.start_reads(1400, 1);
        device.write(&pattern(0..700));
        assert_eq!(data_of(&reads[..700]), pattern(0..700));
        device.file.cancel_all();
        assert!(
            reads[700..]
                .iter()
                .all(|read| read.wait().status == Status::CANCELLED)
        );
        assert_eq!(device.counters().reads_pending, 0);
    });
}

#[test]
fn needs_file_refuses_a_read_with_none() {
    for (options, status) in [
        ("", Status::SUCCESS),
        ("needs-file=1", crate::PRIVILEGE_NOT_HELD),
    ] {
        staged(options, |device| {
            device.write(b"ab");
            assert_eq!(device.stack.submit(Request::read(1)).wait().status, status);
            assert_eq!(ending(&device.file.read(1)), (Status::SUCCESS, 1));
        });
    }
}

#[test]
fn io_chooses_the_transfer_type() {
    /// Of `MdlAddress` in an IRP.
    const MDL_OFFSET: u64 = 8;
    for (options, is_direct) in [
        ("io=buffered", false),
        ("io=direct", true),
        ("personality=hid", true),
    ] {
        staged(options, |device| {
            let read = device.file.submit(Request::read(64));
            let mdl = device.sim.read_memory(read.irp_address() + MDL_OFFSET, 8);
            assert_eq!(mdl != [0; 8], is_direct, "{options}");
        });
    }
}

#[test]
fn eight_pending_reads_take_one_latency_and_eight_in_a_row_take_eight() {
    staged("latency-ms=10", |device| {
        device.write(&pattern(0..16));
        let start = device.sim.now();
        assert_eq!(data_of(&device.start_reads(8, 1)), pattern(0..8));
        assert_eq!(device.sim.now() - start, ms(10));
        (0..8).for_each(|_| drop(device.file.read(1)));
        assert_eq!(device.sim.now() - start, ms(10 + 80));
    });
}

#[test]
fn a_value_out_of_range_gives_way_to_its_default() {
    staged("chunk=0 fifo=0 personality=9 latency-ms=60001", |device| {
        device.write(&pattern(0..100));
        let start = device.sim.now();
        assert_eq!(device.file.read(200).data, pattern(0..100));
        assert_eq!(device.sim.now(), start);
    });
}
