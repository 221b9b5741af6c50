//! pyserial.

use crate::prelude::*;

/// `Serial(port)`, a write, `readline()`.
#[test]
fn pyserial_with_no_timeout_gets_a_short_reply() {
    serial(|com| {
        com.pyserial_open(None);
        com.port.answer_writes(5, OK);
        com.pyserial_query()
    })
    .still(|got| got.is(OK, 25));
}

/// `Serial(port, timeout=1)`.
#[test]
fn pyserial_with_a_timeout_gets_each_reply_when_it_comes() {
    serial(|com| {
        com.pyserial_open(Some(1000));
        com.port.answer_writes(5, OK);
        [(); 3].map(|()| com.pyserial_query())
    })
    .still(|all| all.iter().all(|got| got.is(OK, 25)));
}

/// `read(n)` is short only when its own time is up. Fixed-size records depend on that.
#[test]
fn pyserial_reads_whole_records() {
    serial(|com| {
        com.pyserial_open(None);
        com.port.send(1, pattern(0, 16_384), BAUD_115200);
        [(); 6].map(|()| com.pyserial_read(1000).bytes.len())
    })
    .still(|lengths| *lengths == [1000; 6]);
}

/// `ser.timeout = 0.1` on a port that has been read with none.
#[test]
fn pyserial_new_timeout_governs_the_next_read() {
    serial(|com| {
        com.pyserial_open(None);
        com.port.send(1, pattern(0, 4096), BAUD_2M);
        com.pyserial_read(4096);
        com.bench.sleep(1);
        com.pyserial_timeout(Some(100));
        com.pyserial_read(1)
    })
    .still(|got| got.is(b"", 125));
}

/// `read(ser.in_waiting)` in a loop, which is also `read_all()`.
/// <https://github.com/pyserial/pyserial/issues/527>
#[test]
fn pyserial_polling_in_waiting_gets_the_stream() {
    serial(|com| {
        com.pyserial_open(Some(12_000));
        com.stream((1, 7000, BAUD_115200), 0, || {
            com.bench.sleep(50);
            com.read(com.in_queue())
        })
    })
    .still(intact);
}

/// `in_waiting`, .NET's `BytesToRead`, serialport-rs's `bytes_to_read`, jSerialComm's `bytesAvailable`.
/// <https://github.com/serialport/serialport-rs/issues/16>
#[test]
fn the_count_of_waiting_bytes_is_true() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 100);
        com.read(1);
        com.port.send(1, pattern(0, 20), BAUD_115200);
        com.bench.sleep(50);
        com.in_queue()
    })
    .still(|count| *count == 20);
}

/// `set_buffer_size`, which the sample queues behind pending reads.
/// <https://github.com/pyserial/pyserial/issues/337>
#[test]
fn pyserial_set_buffer_size_after_a_read_returns_at_once() {
    serial(|com| {
        com.pyserial_open(Some(1000));
        com.pyserial_read(1);
        com.setup_comm(1 << 18)
    })
    .still(|got| got.is(b"", 25));
}

#[test]
fn pyserial_reset_input_buffer_drops_old_bytes() {
    serial(|com| {
        com.pyserial_open(Some(100));
        com.port.send(1, pattern(0, 10_000), BAUD_2M);
        com.pyserial_read(10);
        com.bench.sleep(60);
        com.purge(RXABORT | RXCLEAR);
        com.port.answer_writes(5, OK);
        com.pyserial_query()
    })
    .still(|got| got.is(OK, 125));
}

fn a_block_at_2_mbaud_with_a_stall(com: &Com<'_>) -> Tally {
    com.stream((1, 256_000, BAUD_2M), 100, || com.pyserial_read(1000))
}

/// <https://github.com/pyserial/pyserial/issues/102>
#[test]
fn pyserial_at_2_mbaud_survives_a_stall() {
    serial(|com| {
        com.pyserial_open(Some(1000));
        a_block_at_2_mbaud_with_a_stall(com)
    })
    .cured(intact);
}

/// The maintainer's answer to that report, which needs no filter.
#[test]
fn alternative_setup_comm_survives_the_same_stall() {
    serial(|com| {
        com.pyserial_open(Some(1000));
        com.setup_comm(1 << 18);
        a_block_at_2_mbaud_with_a_stall(com)
    })
    .still(intact);
}

/// A driver may ignore that answer. Only the filter is left then.
#[test]
fn a_driver_that_ignores_setup_comm_survives_a_stall() {
    let quirks = Quirks {
        ignores_resize: true,
        ..Quirks::default()
    };
    serial_on(quirks, &[], |com| {
        com.pyserial_open(Some(1000));
        com.setup_comm(1 << 18);
        a_block_at_2_mbaud_with_a_stall(com)
    })
    .cured(intact);
}

/// Open, ask, sleep, and only then read: the plainest way to read late.
/// <https://github.com/pyserial/pyserial/issues/440>, <https://github.com/itas109/CSerialPort/issues/54>
#[test]
fn a_reply_that_comes_before_the_first_read_is_kept() {
    serial(|com| {
        com.pyserial_open(Some(1000));
        com.write(b"dump\r");
        com.port.send(5, pattern(0, 20_000), BAUD_2M);
        com.bench.sleep(500);
        com.pyserial_read(20_000).bytes.len()
    })
    .cured(|count| *count == 20_000);
}
