//! The HID personality.

use kmdf_sim::{Request, Status};

use crate::{pattern, staged};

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
