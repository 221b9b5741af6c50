//! The filter's buffer and its pool, as a client meets them.

use readahead_tests::rig::Value;

use crate::prelude::*;

const SMALL: &[Value] = &[("PoolSize", 2), ("ReadSize", 64), ("BufferSize", 256)];

/// A reader that reuses its buffers must never show what an earlier read left in them.
/// <https://github.com/enlyze/PortSniffer/issues/2>, <https://github.com/forderud/HidBattery/issues/79>
#[test]
fn short_reads_after_long_ones_bring_no_old_bytes() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 1000);
        let long = com.stream((1, 40_000, 4000), 0, || com.read(4096));
        (long, com.stream((1, 100, 3), 0, || com.read(4096)))
    })
    .still(|(long, short)| long.intact && short.intact);
}

#[test]
fn a_read_longer_than_the_buffer_is_filled() {
    serial_on(Quirks::default(), SMALL, |com| {
        com.port.send(1, pattern(0, 20_000), BAUD_2M);
        com.read(20_000)
    })
    .still(|got| got.is(&pattern(0, 20_000), 100));
}

#[test]
fn a_read_longer_than_the_buffer_times_out_with_all_that_came() {
    serial_on(Quirks::default(), SMALL, |com| {
        com.set_timeouts(0, 0, 100);
        com.port.send(1, pattern(0, 3000), BAUD_2M);
        com.read(20_000)
    })
    .still(|got| got.ended(Status::TIMEOUT, &pattern(0, 3000)));
}

/// Most of the bytes are still in the port.
#[test]
fn with_a_full_buffer_every_byte_is_counted_and_one_read_gets_them_all() {
    serial_on(Quirks::default(), SMALL, |com| {
        com.set_timeouts(MAX, 0, 0);
        receive(com, &pattern(0, 3000));
        (com.in_queue(), com.read(4096))
    })
    .still(|(count, got)| *count == 3000 && got.is(&pattern(0, 3000), 0));
}

#[test]
fn with_a_full_buffer_the_port_drops_the_newest_bytes_and_says_so() {
    let sent = pattern(0, 20_000);
    serial_on(Quirks::default(), SMALL, |com| {
        com.port.send(1, &sent, BAUD_2M);
        com.bench.sleep(200);
        let (errors, count) = com.clear_error();
        (errors, com.port.log().lost, com.read(count))
    })
    .still(|(errors, lost, got)| {
        *errors == ERROR_QUEUEOVERRUN && *lost <= 20_000 - 4096 && got.is(&sent[..20_000 - lost], 0)
    });
}

#[test]
fn with_a_full_buffer_the_ports_flow_control_takes_over() {
    serial_on(Quirks::default(), SMALL, |com| {
        com.control(SET_HANDFLOW, &[DTR_CONTROL, RTS_HANDSHAKE, 2048, 512], 0);
        com.stream((1, 50_000, BAUD_2M), 500, || com.read(1000))
    })
    .still(intact);
}

/// A resize waits for the client's reads that came before it, and for nothing else.
#[test]
fn a_resize_waits_behind_the_clients_read() {
    serial(|com| {
        com.begin_read(4);
        com.port.send(100, b"abcdef", 6);
        let resize = com.setup_comm(8192);
        let ring = word(&com.control(GET_PROPERTIES, &[], 64).bytes, 12);
        (resize, ring, com.in_queue())
    })
    .still(|(resize, ring, left)| {
        resize.is(b"", 100) && resize.took == 100 && (*ring, *left) == (8192, 2)
    });
}

/// Every kind of call that the filter takes part in, and a second open.
fn a_bit_of_everything(com: &Com<'_>) {
    com.dotnet_open(Some(20));
    com.set_event_char(b'\n');
    com.set_mask(EV_RXCHAR | EV_RXFLAG);
    com.abort_on_error();
    com.port.answer_writes(5, OK);
    com.write(b"AT\r");
    assert_eq!(com.dotnet_data_received().bytes, OK);
    assert_eq!(com.read(1).status, Status::TIMEOUT);
    com.setup_comm(8192);
    let read = com.begin_read(1);
    com.purge(PURGE_ALL);
    assert_eq!(com.finish(&read).status, Status::CANCELLED);
    com.port.line_error(ms(1));
    assert_eq!(com.read(1).status, Status::CANCELLED);
    com.clear_error();
    com.bench.stack.sleep();
    com.bench.stack.resume();
    assert!(com.stream((1, 5000, BAUD_2M), 0, || com.node_read()).intact);
    com.file.close();
    com.bench.sleep(1);
    com.bench.open().close();
    com.bench.sleep(1);
}

/// Counted from before the first open. The framework itself makes an object for each open file.
#[test]
fn nothing_is_allocated_after_the_start() {
    let port = |sim| Port::new(sim, Quirks::default());
    Seen::of(&[], port, |bench, port| {
        let allocated = || bench.filter.map_or(0, |it| it.stats().allocations.total());
        let (before, file) = (allocated(), bench.open());
        a_bit_of_everything(&Com { bench, port, file });
        allocated() - before
    })
    .still(|count| *count <= 2);
}

/// A port's control routine may be pageable, and the port completes at `DISPATCH_LEVEL`.
#[test]
fn control_requests_reach_the_port_at_passive_level() {
    serial(|com| {
        a_bit_of_everything(com);
        com.port.log().raised_controls
    })
    .still(Vec::is_empty);
}

/// Each of these takes the pool's reads back, and here one of them has a byte by then.
#[test]
fn a_byte_on_its_way_up_outlives_a_purge_a_resize_and_a_sleep() {
    let disturbances: [fn(&Com<'_>); 3] = [
        |com| _ = com.purge(RXABORT),
        |com| _ = com.setup_comm(8192),
        |com| {
            com.bench.stack.sleep();
            com.bench.stack.resume();
        },
    ];
    let quirks = Quirks {
        order: Order::ReadLate(ms(2)),
        ..Quirks::default()
    };
    for disturb in disturbances {
        serial_on(quirks, &[], |com| {
            com.port.burst(ms(1), b"x");
            com.bench.sleep(2);
            disturb(com);
            com.read(1)
        })
        .still(|got| got.is(b"x", 1));
    }
}
