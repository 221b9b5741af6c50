//! Writes: the wire's pace, flow control and time-outs.

use super::*;
use crate::{ending, ms, pattern};

const HELD_BY_CTS: u32 = 1;
const HELD_BY_XOFF: u32 = 8;

#[test]
fn the_baud_rate_and_the_frame_pace_a_write() {
    // Stop bits, parity and word length, then the bits of a character.
    for (line, bits) in [([0, 0, 8], 10.0), ([2, 2, 8], 12.0), ([1, 0, 5], 7.5)] {
        port("", |device| {
            device.set(SET_BAUD_RATE, &[9600]);
            device.file.ioctl(SET_LINE_CONTROL, &line, 0);
            let write = device.start_write(&[0xFF; 960]);
            let took = device.millis_until(&write) as f64;
            assert!((0.0..=1.0).contains(&(took - 100.0 * bits)), "{took}");
            assert_eq!(device.file.read(1).data, [0xFF >> (8 - line[2])]);
        });
    }
}

#[test]
fn a_write_that_times_out_reports_what_it_sent_and_a_cancelled_one_nothing() {
    port("", |device| {
        device.set(SET_BAUD_RATE, &[1000]);
        device.set(SET_TIMEOUTS, &[M, 0, 0, 2, 55]);
        let writes = [0; 3].map(|_| device.start_write(&pattern(0..100)));
        assert_eq!(device.millis_until(&writes[0]), 255);
        assert_eq!(ending(&writes[0].wait()), (Status::TIMEOUT, 25));
        device.sim.sleep(ms(100));
        assert_eq!(device.comm_status().unsent, 190);
        for write in [&writes[2], &writes[1]] {
            write.cancel();
            assert_eq!(ending(&write.wait()), (Status::CANCELLED, 0));
        }
        let status = device.comm_status();
        assert_eq!((status.received, status.unsent), (35, 0));
    });
}

#[test]
fn an_xoff_holds_writes_until_an_xon() {
    port("", |device| {
        device.handflow(DTR_CONTROL, RTS_CONTROL | XON_XOFF);
        let write = device.start_write(b"a\x13bc");
        device.assert_waits(&write);
        let held = CommStatus {
            errors: 0,
            holds: HELD_BY_XOFF,
            received: 1,
            unsent: 2,
        };
        assert_eq!(device.comm_status(), held);
        device.file.ioctl(IMMEDIATE_CHAR, b"\x11", 0);
        assert_eq!(ending(&write.wait()), (Status::SUCCESS, 4));
        assert_eq!(device.file.read(9).data, b"abc");

        device.set(SET_XOFF, &[]);
        let write = device.start_write(b"d");
        device.assert_waits(&write);
        device.set(SET_XON, &[]);
        assert_eq!(ending(&write.wait()), (Status::SUCCESS, 1));
    });
}

#[test]
fn flow_control_holds_a_write_before_the_ring_overruns() {
    let modes = [
        (CTS_HANDSHAKE, RTS_HANDSHAKE, HELD_BY_CTS),
        (0, XON_XOFF, HELD_BY_XOFF | 0x10),
    ];
    for (handshake, flow, holds) in modes {
        port("", |device| {
            let text: Vec<u8> = (b'a'..=b'z').cycle().take(10_000).collect();
            device.set(SET_BAUD_RATE, &[1_000_000]);
            device.handflow(handshake, flow);
            let write = device.start_write(&text);
            device.assert_waits(&write);
            let held = CommStatus {
                errors: 0,
                holds,
                received: 3584,
                unsent: 6416,
            };
            assert_eq!(device.comm_status(), held);
            device.read_timeouts(0, 0, 0);
            assert!(device.file.read(10_000).data == text);
            assert_eq!(ending(&write.wait()), (Status::SUCCESS, 10_000));
        });
    }
}

#[test]
fn txabort_ends_every_write() {
    port("", |device| {
        device.handflow(CTS_HANDSHAKE, 0);
        let writes = [b"a", b"b"].map(|data| device.start_write(data));
        device.assert_waits(&writes[0]);
        device.set(PURGE, &[TXABORT]);
        assert!(
            writes
                .iter()
                .all(|write| ended(write).0 == Status::CANCELLED)
        );
        device.set(SET_RTS, &[]);
        assert_eq!(device.comm_status(), CommStatus::default());
    });
}

#[test]
fn a_flush_waits_for_the_writes_or_for_an_unplug() {
    const IRP_MJ_FLUSH_BUFFERS: u8 = 9;
    port("", |device| {
        let flush = move || {
            device
                .file
                .submit(Request::other(IRP_MJ_FLUSH_BUFFERS))
                .wait()
                .status
        };
        device.set(SET_BAUD_RATE, &[9600]);
        let writes = [0; 2].map(|_| device.start_write(&[1; 48]));
        assert_eq!(flush(), Status::SUCCESS);
        assert_eq!(device.comm_status().received, 96);
        assert!(writes.iter().all(Io::is_done));

        device.set(SET_XOFF, &[]);
        let _held = device.start_write(b"a");
        let flusher = device.sim.spawn(flush);
        device.sim.sleep(ms(1000));
        assert!(!flusher.is_finished());
        device.stack.surprise_remove();
        flusher.join();
    });
}
