//! .NET's SerialPort, serialport-rs, node-serialport, PuTTY and QSerialPort.

use crate::prelude::*;

/// A port that raises one event for each message.
fn one_event_a_message() -> Quirks {
    Quirks {
        signals_once: true,
        ..Quirks::default()
    }
}

// .NET's SerialPort.

/// <https://github.com/dotnet/runtime/issues/106631>
#[test]
fn dotnet_data_received_gets_every_message() {
    serial_on(one_event_a_message(), &[], |com| {
        com.dotnet_open(None);
        (1..=10).for_each(|index| com.port.send(100 * index, OK, BAUD_115200));
        let gets_one = |_: &u32| com.dotnet_data_received().bytes == OK;
        (0..10).filter(gets_one).count()
    })
    .still(|count| *count == 10);
}

/// The sample raises a second event for a message's later bytes, which finds them read already.
#[test]
fn dotnet_data_received_gets_every_message_and_the_samples_second_event() {
    serial(|com| {
        com.dotnet_open(None);
        (1..=10).for_each(|index| com.port.send(100 * index, OK, BAUD_115200));
        [(); 10].map(|()| [(); 2].map(|()| (com.dotnet_data_received().bytes, com.bench.now())))
    })
    .still(|all| {
        let expected = |at| [(OK.to_vec(), at), (vec![], at)];
        (1..)
            .zip(all)
            .all(|(index, both)| *both == expected(100 * index))
    });
}

/// A loop of `Read`. go-serial sets time-outs of the same kind.
/// <https://github.com/bugst/go-serial/issues/217>
#[test]
fn dotnet_read_loop_survives_a_stall() {
    serial(|com| {
        com.dotnet_open(Some(500));
        com.stream((1, 12_000, BAUD_115200), 500, || com.read(4096))
    })
    .cured(intact);
}

/// .NET's `ReadTimeout = 0`, and jSerialComm's default.
#[test]
fn a_non_blocking_read_of_an_idle_port_returns() {
    serial(|com| {
        com.set_timeouts(MAX, 0, 0);
        com.read(100)
    })
    .still(|got| got.is(b"", 25));
}

/// `BeginRead` sets other time-outs, issues its read, and puts the old ones back at once.
#[test]
fn dotnet_begin_read_keeps_the_timeouts_that_it_began_under() {
    serial(|com| {
        com.dotnet_open(None);
        let read = com.begin_read(100);
        com.set_timeouts(MAX, MAX, 20);
        com.port.send(500, b"!", 1);
        com.finish(&read)
    })
    .still(|got| got.is(b"!", 500));
}

// serialport-rs.

/// The device always answers in half the time allowed. Counts the reads that time out all the same.
#[test]
fn serialport_rs_never_times_out_early() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 100);
        com.port.answer_writes(50, b"!");
        let times_out = |round: &u64| {
            com.bench.sleep(round * 37 % 200);
            com.write(b"?");
            let early = com.read(32).bytes.is_empty();
            if early {
                assert_eq!(com.read(32).bytes, b"!");
            }
            early
        };
        (0..100).filter(times_out).count()
    })
    .still(|count| *count == 0);
}

#[test]
fn serialport_rs_survives_a_stall() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 1000);
        com.stream((1, 100_000, BAUD_2M), 100, || com.read(4096))
    })
    .cured(intact);
}

// node-serialport.

#[test]
fn node_gets_a_short_line() {
    serial(|com| {
        com.purge(RXCLEAR);
        com.port.send(5, OK, BAUD_115200);
        com.node_read()
    })
    .still(|got| got.is(OK, 25));
}

// PuTTY.

/// A key goes out while a read waits, and its echo comes back.
/// <https://github.com/enlyze/PortSniffer/issues/4>
#[test]
fn putty_shows_each_echo() {
    serial(|com| {
        com.set_timeouts(1, 0, 0);
        com.port.answer_writes(2, b"w");
        [(); 3].map(|()| {
            let read = com.begin_read(1);
            com.bench.sleep(200);
            let began = com.bench.now();
            com.write(b"w");
            com.bench.finish(&read, began)
        })
    })
    .still(|all| all.iter().all(|got| got.is(b"w", 25)));
}

/// Output with no pause in it, such as a boot log, is shown as it comes.
#[test]
fn putty_shows_the_start_of_unbroken_output() {
    serial(|com| {
        com.set_timeouts(1, 0, 0);
        // 19200 baud.
        com.port.trickle(&[b'x'; 5000], 521);
        com.read(1)
    })
    .still(|got| got.is(b"x", 25));
}

// QSerialPort.

/// Each message's delay in milliseconds.
#[test]
fn qt_gets_messages_within_20_ms() {
    serial_on(one_event_a_message(), &[], |com| {
        com.qt_open();
        [0, 1, 5, 9, 13].map(|phase| {
            com.port.send(100 + phase, OK, BAUD_115200);
            let got = com.qt_ready_read();
            assert_eq!(got.bytes, OK);
            got.took - 100 - phase
        })
    })
    .still(|delays| delays.iter().all(|delay| *delay <= 20));
}

/// <https://github.com/Serial-Studio/Serial-Studio/pull/386>
#[test]
fn qt_at_15_mbaud_survives_a_stall() {
    serial(|com| {
        com.qt_open();
        com.stream((1, 300_000, BAUD_15M), 20, || com.qt_ready_read())
    })
    .cured(intact);
}

/// The same device after a silence, read by a client that is never late.
#[test]
fn qt_at_15_mbaud_loses_nothing_after_a_silence() {
    serial(|com| {
        com.qt_open();
        com.port.send(1, OK, BAUD_15M);
        com.qt_ready_read();
        com.stream((200, 60_000, BAUD_15M), 0, || com.qt_ready_read())
    })
    .still(intact);
}

/// No silence and no stall. A pool that waited for a tick after an empty read would lose bytes.
#[test]
fn qt_at_3_mbaud_loses_nothing_with_the_default_clock_tick() {
    serial(|com| {
        com.qt_open();
        com.stream((1, 300_000, BAUD_3M), 0, || com.qt_ready_read())
    })
    .still(intact);
}
