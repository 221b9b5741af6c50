//! Settings, and the checks on control requests.

use super::*;

const GETTERS: [(u32, usize); 11] = [
    (GET_TIMEOUTS, 20),
    (GET_WAIT_MASK, 4),
    (GET_BAUD_RATE, 4),
    (GET_LINE_CONTROL, 3),
    (GET_CHARS, 6),
    (GET_HANDFLOW, 16),
    (GET_MODEMSTATUS, 4),
    (GET_COMMSTATUS, 20),
    (GET_PROPERTIES, 64),
    (GET_DTRRTS, 4),
    (GET_STATS, 24),
];

/// A code that sets, the one that gets, and a value that is not the default.
fn settings() -> [(u32, u32, Vec<u8>); 5] {
    [
        (SET_TIMEOUTS, GET_TIMEOUTS, bytes(&[1, 2, 3, 4, 5])),
        (SET_BAUD_RATE, GET_BAUD_RATE, bytes(&[250_000])),
        (SET_LINE_CONTROL, GET_LINE_CONTROL, vec![2, 1, 7]),
        (SET_CHARS, GET_CHARS, vec![1, 2, 3, 4, 5, 6]),
        (SET_HANDFLOW, GET_HANDFLOW, bytes(&[0x0A, 0x83, 2048, 512])),
    ]
}

fn everything(device: Device) -> [Vec<u8>; 11] {
    GETTERS.map(|(code, length)| device.file.ioctl(code, &[], length).data)
}

#[test]
fn settings_outlive_a_handle_but_the_ring_and_the_mask_do_not() {
    port("", |device| {
        for (code, _, value) in settings() {
            assert_eq!(device.file.ioctl(code, &value, 0).status, Status::SUCCESS);
        }
        device.set(SET_WAIT_MASK, &[1]);
        device.set(SET_QUEUE_SIZE, &[9000, 0]);
        device.write(b"a");
        device.file.close();
        device.sim.settle();
        let device = Device {
            file: device.stack.open().unwrap(),
            ..device
        };
        for (_, code, value) in settings() {
            assert_eq!(device.file.ioctl(code, &[], 99).data, value);
        }
        assert_eq!(
            (device.get(GET_WAIT_MASK)[0], device.get(GET_PROPERTIES)[12]),
            (0, 4096)
        );
        assert_eq!(device.comm_status(), CommStatus::default());
        device.file.close();
    });
}

#[test]
fn a_short_buffer_is_refused_and_changes_nothing() {
    port("", |device| {
        device.set(SET_WAIT_MASK, &[4]);
        let before = everything(device);
        let others = [
            (PURGE, bytes(&[RXCLEAR])),
            (SET_WAIT_MASK, bytes(&[1])),
            (SET_QUEUE_SIZE, bytes(&[9000, 0])),
            (IMMEDIATE_CHAR, vec![1]),
        ];
        for (code, value) in settings()
            .map(|(code, _, value)| (code, value))
            .into_iter()
            .chain(others)
        {
            for length in 0..value.len() {
                let status = device.file.ioctl(code, &value[..length], 64).status;
                assert_eq!(status, Status::BUFFER_TOO_SMALL, "{code:x}");
            }
        }
        assert_eq!(everything(device), before);

        device.set(SET_BREAK_ON, &[]);
        for (code, length) in GETTERS.into_iter().chain([(WAIT_ON_MASK, 4)]) {
            for room in [0, length - 1] {
                assert_eq!(
                    device.file.ioctl(code, &[], room).status,
                    Status::BUFFER_TOO_SMALL
                );
            }
        }
        assert_eq!(device.comm_status().errors, 1);
        assert_eq!(
            everything(device).map(|data| data.len()),
            GETTERS.map(|(_, length)| length)
        );
    });
}

#[test]
fn an_invalid_value_is_refused_and_changes_nothing() {
    port("", |device| {
        device.write(b"a");
        let before = everything(device);
        for (code, input) in [
            (SET_TIMEOUTS, bytes(&[M, M, M, 1, 1])),
            (SET_BAUD_RATE, bytes(&[0])),
            (SET_BAUD_RATE, bytes(&[12_000_001])),
            (SET_LINE_CONTROL, vec![0, 0, 9]),
            (SET_LINE_CONTROL, vec![0, 5, 8]),
            (SET_LINE_CONTROL, vec![1, 0, 8]),
            (SET_LINE_CONTROL, vec![2, 0, 5]),
            (SET_HANDFLOW, bytes(&[3, 0, 0, 0])),
            (SET_HANDFLOW, bytes(&[4, 0, 0, 0])),
            (SET_HANDFLOW, bytes(&[0, 0x20, 0, 0])),
            (SET_HANDFLOW, bytes(&[0, 0, 4097, 0])),
            (SET_HANDFLOW, bytes(&[0, 0, 0, M])),
            (SET_WAIT_MASK, bytes(&[0x2000])),
            (PURGE, bytes(&[0])),
            (PURGE, bytes(&[RXCLEAR | 0x10])),
            (0x1B_0FFC, vec![]),
        ] {
            let status = device.file.ioctl(code, &input, 0).status;
            assert_eq!(status, Status::INVALID_PARAMETER, "{code:x} {input:?}");
        }
        assert_eq!(everything(device), before);
    });
}
