//! The wait mask, the modem lines and errors.

use super::*;
use crate::pattern;

const RXCHAR: u32 = 0x01;
const RXFLAG: u32 = 0x02;
const TXEMPTY: u32 = 0x04;
const CTS: u32 = 0x08;
const DSR: u32 = 0x10;
const RLSD: u32 = 0x20;
const BREAK: u32 = 0x40;
const ERR: u32 = 0x80;
const RX80FULL: u32 = 0x400;

fn woke(events: u32) -> (Status, Vec<u8>) {
    (Status::SUCCESS, bytes(&[events]))
}

#[test]
fn each_event_ends_a_wait_that_asks_for_it() {
    let cases: [(u32, fn(Device)); 7] = [
        (RXCHAR, |device| device.write(b"a")),
        (RXFLAG, |device| device.write(b"a\n")),
        (TXEMPTY, |device| device.write(b"a")),
        (CTS, |device| device.set(CLR_RTS, &[])),
        (DSR | RLSD, |device| device.set(CLR_DTR, &[])),
        (BREAK | ERR, |device| device.set(SET_BREAK_ON, &[])),
        (RX80FULL, |device| device.write(&pattern(0..3328))),
    ];
    for (events, cause) in cases {
        port("", |device| {
            device.file.ioctl(SET_CHARS, b"\0\0\0\n\x11\x13", 0);
            device.set(SET_WAIT_MASK, &[events]);
            let wait = device.start_wait();
            device.assert_waits(&wait);
            cause(device);
            device.sim.settle();
            assert_eq!(ended(&wait), woke(events));
        });
    }
}

#[test]
fn other_bytes_are_not_the_event_character() {
    port("", |device| {
        device.set(SET_WAIT_MASK, &[RXFLAG | RX80FULL | CTS]);
        device.write(&[1; 3327]);
        device.assert_waits(&device.start_wait());
    });
}

#[test]
fn rxchar_comes_even_for_a_byte_that_a_read_takes_and_is_kept_between_waits() {
    port("", |device| {
        device.read_timeouts(0, 0, 0);
        device.set(SET_WAIT_MASK, &[RXCHAR]);
        let _read = device.start_read(9);
        device.write(b"a");
        assert_eq!(ended(&device.start_wait()), woke(RXCHAR));
        assert_eq!(device.comm_status().received, 0);
        let cancelled = device.start_wait();
        cancelled.cancel();
        assert_eq!(cancelled.wait().status, Status::CANCELLED);
        device.write(b"b");
        assert_eq!(ended(&device.start_wait()), woke(RXCHAR));
    });
}

#[test]
fn there_is_one_wait_at_a_time_and_a_new_mask_ends_it() {
    port("", |device| {
        assert_eq!(ended(&device.start_wait()).0, Status::INVALID_PARAMETER);
        device.set(SET_WAIT_MASK, &[RXCHAR]);
        let wait = device.start_wait();
        assert_eq!(ended(&device.start_wait()).0, Status::INVALID_PARAMETER);
        device.set(SET_WAIT_MASK, &[RXCHAR | TXEMPTY]);
        assert_eq!(ended(&wait), woke(0));
        device.write(b"a");
        device.set(SET_WAIT_MASK, &[TXEMPTY]);
        assert_eq!(ended(&device.start_wait()), woke(TXEMPTY));
    });
}

#[test]
fn rts_comes_back_as_cts_and_dtr_as_dsr_and_dcd() {
    port("", |device| {
        let steps = [
            (CLR_RTS, 1, 0xA0),
            (CLR_DTR, 0, 0),
            (SET_RTS, 2, 0x10),
            (SET_DTR, 3, 0xB0),
        ];
        for (code, outputs, inputs) in steps {
            device.set(code, &[]);
            assert_eq!(
                [device.get(GET_DTRRTS), device.get(GET_MODEMSTATUS)],
                [[outputs], [inputs]]
            );
        }
        device.handflow(2, RTS_HANDSHAKE);
        for code in [CLR_DTR, CLR_RTS] {
            assert_eq!(device.try_set(code, &[]), Status::INVALID_PARAMETER);
        }
    });
}

#[test]
fn with_abort_on_error_requests_are_cancelled_until_the_error_is_cleared() {
    port("", |device| {
        device.handflow(ERROR_ABORT, 0);
        device.read_timeouts(0, 0, 0);
        let reads = device.start_reads(2, 9);
        device.set(SET_BREAK_ON, &[]);
        device.sim.settle();
        assert!(reads.iter().all(|read| ended(read).0 == Status::CANCELLED));
        assert_eq!(device.file.read(1).status, Status::CANCELLED);
        assert_eq!(device.file.write(b"a").status, Status::CANCELLED);
        assert_eq!(device.try_set(SET_BREAK_OFF, &[]), Status::CANCELLED);
        assert_eq!(device.comm_status().errors, 1);
        device.set(SET_BREAK_OFF, &[]);

        device.set(SET_BAUD_RATE, &[1_000_000]);
        assert_eq!(device.file.write(&[7; 5000]).status, Status::CANCELLED);
        assert_eq!(device.comm_status().errors, QUEUE_OVERRUN);
        assert_eq!(device.file.read(1).data, [7]);
    });
}
