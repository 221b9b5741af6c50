//! Purges.

use crate::prelude::*;

#[test]
fn rxabort_keeps_the_data() {
    serial(|com| {
        receive(com, b"abc");
        let purge = com.purge(RXABORT);
        com.port.send(1, b"d", 1);
        (purge, com.in_queue(), com.read(4))
    })
    .still(|(purge, count, read)| purge.is(b"", 0) && *count == 3 && read.is(b"abcd", 1));
}

/// The bytes that a read already had go with it, as when it is cancelled. The sample reports success
/// for the read that had yet to get its turn.
#[test]
fn rxabort_ends_every_waiting_read() {
    for says_cancelled in [true, false] {
        let quirks = Quirks {
            says_cancelled,
            ..Quirks::default()
        };
        serial_on(quirks, &[], |com| {
            let reads = [com.begin_read(10), com.begin_read(10)];
            receive(com, b"old");
            com.purge(RXABORT);
            com.port.send(1, b"new", 3);
            (reads.map(|read| com.finish(&read)), com.read(3))
        })
        .still(|([current, queued], next)| {
            let is_cancelled = |got: &Got| got.ended(Status::CANCELLED, b"") && got.took == 0;
            let is_over = is_cancelled(queued) || !says_cancelled && queued.is(b"", 0);
            is_cancelled(current) && is_over && next.is(b"new", 1)
        });
    }
}

/// With the small buffer, old bytes are in the filter, in the pool's reads and in the port.
#[test]
fn rxclear_drops_the_data_wherever_it_is() {
    for settings in [&[][..], &[("ReadSize", 64), ("BufferSize", 256)]] {
        serial_on(Quirks::default(), settings, |com| {
            receive(com, &pattern(0, 3000));
            com.purge(RXCLEAR);
            com.port.send(1, b"new", 3);
            (com.in_queue(), com.read(3))
        })
        .still(|(count, read)| *count == 0 && read.is(b"new", 1));
    }
}

#[test]
fn rxclear_leaves_a_waiting_read_with_what_it_has() {
    serial(|com| {
        let read = com.begin_read(6);
        receive(com, b"abc");
        com.purge(RXCLEAR);
        com.port.send(1, b"def", 3);
        com.finish(&read)
    })
    .still(|got| got.is(b"abcdef", 1));
}

#[test]
fn a_purge_of_the_write_side_leaves_the_read_side() {
    serial(|com| {
        receive(com, b"abc");
        com.purge(TXABORT | TXCLEAR);
        let read = com.begin_read(4);
        com.purge(TXABORT | TXCLEAR);
        com.port.send(1, b"d", 1);
        com.finish(&read)
    })
    .still(|got| got.is(b"abcd", 1));
}

/// Once with bytes that wait for a read, and once with a read that waits for bytes.
#[test]
fn a_purge_that_the_port_refuses_changes_nothing() {
    serial(|com| {
        let refused_purge = || {
            com.port.refuse_next_purge(Status::DEVICE_BUSY);
            com.purge(PURGE_ALL).status
        };
        receive(com, b"abc");
        let first = refused_purge();
        let read = com.begin_read(4);
        let second = refused_purge();
        com.port.send(1, b"d", 1);
        ([first, second], com.finish(&read))
    })
    .still(|(statuses, read)| *statuses == [Status::DEVICE_BUSY; 2] && read.is(b"abcd", 1));
}

/// The port cancels the pool's reads as well, which is no fault and no reason to wait.
#[test]
fn the_filter_reads_ahead_again_after_many_purges() {
    serial(|com| {
        for _ in 0..100 {
            com.purge(PURGE_ALL);
        }
        com.port.send(1, pattern(0, 20_000), BAUD_15M);
        com.bench.sleep(200);
        com.in_queue()
    })
    .cured(|count| *count == 20_000);
}
