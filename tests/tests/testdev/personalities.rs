//! The serial and HID personalities.

use kmdf_sim::{Request, Status};
use readahead_protocol::control::{IOCTL_SERIAL_PURGE, SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR};

use crate::{Device, ending, pattern, staged};

fn purge(device: Device, mask: u32) -> Status {
    (device
        .file
        .ioctl(IOCTL_SERIAL_PURGE, &mask.to_le_bytes(), 0))
    .status
}

#[test]
fn serial_takes_one_handle_at_a_time() {
    staged("personality=serial", |device| {
        assert!(device.stack.open().is_err());
        device.file.close();
        device.sim.settle();
        device.stack.open().unwrap().close();
    });
}

#[test]
fn serial_reads_return_inside_the_call_empty_full_or_timed_out() {
    staged("personality=serial", |device| {
        let read = || device.file.submit(Request::read(4)).result().unwrap();
        assert_eq!(ending(&read()), (Status::SUCCESS, 0));
        device.write(b"abcdef");
        assert_eq!(ending(&read()), (Status::SUCCESS, 4));
        let partial = read();
        assert_eq!(
            (partial.status, partial.data),
            (Status::TIMEOUT, b"ef".into())
        );
    });
}

#[test]
fn serial_rxclear_empties_the_fifo() {
    staged("personality=serial", |device| {
        device.write(b"ab");
        assert_eq!(purge(device, SERIAL_PURGE_RXABORT), Status::SUCCESS);
        assert_eq!(device.file.read(1).data, b"a");
        assert_eq!(purge(device, SERIAL_PURGE_RXCLEAR), Status::SUCCESS);
        device.write(b"c");
        assert_eq!(device.file.read(9).data, b"c");
    });
}

#[test]
fn serial_rxabort_cancels_the_reads_that_wait() {
    staged("personality=serial", |device| {
        device.stack.idle();
        let reads = device.start_reads(2, 1);
        assert_eq!(purge(device, SERIAL_PURGE_RXCLEAR), Status::SUCCESS);
        device.assert_waits(&reads[0]);
        assert_eq!(purge(device, SERIAL_PURGE_RXABORT), Status::SUCCESS);
        assert!(
            reads
                .iter()
                .all(|read| read.result().unwrap().status == Status::CANCELLED)
        );
        device.stack.resume();
    });
}

#[test]
fn serial_delivers_nothing_from_before_a_purge_after_it() {
    staged("personality=serial latency-ms=10", |device| {
        device.write(b"a");
        let read = device.file.submit(Request::read(1));
        purge(device, SERIAL_PURGE_RXCLEAR);
        assert_eq!(read.result().unwrap().data, b"a");
    });
}

#[test]
fn serial_refuses_a_malformed_purge() {
    staged("personality=serial", |device| {
        device.write(b"a");
        assert_eq!(purge(device, 0), Status::INVALID_PARAMETER);
        assert_eq!(
            purge(device, SERIAL_PURGE_RXCLEAR | 0x10),
            Status::INVALID_PARAMETER
        );
        let short = device.file.ioctl(IOCTL_SERIAL_PURGE, &[8, 0, 0], 0);
        assert_eq!(short.status, Status::BUFFER_TOO_SMALL);
        assert_eq!(device.file.read(1).data, b"a");
    });
}

#[test]
fn hid_returns_one_whole_report_a_read() {
    // The smaller FIFO has room for part of a report, and must not cut one there.
    for options in ["personality=hid", "personality=hid fifo=100"] {
        staged(options, |device| {
            for offsets in [0..5, 5..155, 155..156] {
                device.file.submit(Request::write(&pattern(offsets)));
            }
            for offsets in [0..5, 5..69, 69..133, 133..155, 155..156] {
                assert_eq!(device.file.read(4096).data, pattern(offsets));
            }
        });
    }
}

#[test]
fn hid_refuses_a_short_read_and_io_with_no_file() {
    staged("personality=hid", |device| {
        device.write(b"a");
        assert_eq!(device.file.read(63).status, Status::INVALID_BUFFER_SIZE);
        for request in [Request::read(64), Request::write(b"b")] {
            assert_eq!(
                device.stack.submit(request).wait().status,
                crate::PRIVILEGE_NOT_HELD
            );
        }
        assert_eq!(device.file.read(64).data, b"a");
    });
}
