//! Ports that do not honour the time-outs that the pool wants, or do not give its reads back.

use crate::prelude::*;

fn port(first_byte: FirstByte) -> Quirks {
    Quirks {
        first_byte,
        ..Quirks::default()
    }
}

/// The port sees the client's reads and no others, under the client's time-outs.
#[test]
fn a_port_that_refuses_them_is_passed_through() {
    serial_on(port(FirstByte::Refused), &[], |com| {
        com.pyserial_open(Some(100));
        com.port.answer_writes(5, OK);
        let (reply, silence) = (com.pyserial_query(), com.read(1));
        let refusal = com.set_timeouts(MAX, MAX, 100).status;
        (reply, silence, refusal, com.port.log().reads)
    })
    .still(|(reply, silence, refusal, reads)| {
        reply.is(OK, 5)
            && silence.ended(Status::TIMEOUT, b"")
            && (*refusal, *reads) == (Status::INVALID_PARAMETER, OK.len() + 1)
    });
}

/// Requests that reach the port in ten seconds of silence, which must be under one a millisecond.
#[test]
fn a_port_that_returns_empty_reads_does_not_make_the_pool_spin() {
    let clients: [fn(&Com<'_>); 3] = [
        |_| {},
        |com| _ = com.begin_read(1),
        |com| {
            com.qt_open();
            com.begin_wait();
        },
    ];
    for client in clients {
        serial_on(port(FirstByte::NotAwaited), &[], |com| {
            client(com);
            com.bench.sleep(10_000);
            let log = com.port.log();
            log.reads + log.controls
        })
        .still(|requests| *requests < 10_000);
    }
}

/// At 3 Mbaud the ring is full in 13.7 ms, which is less than a tick. The stream begins at several
/// points of one, each time after a silence in which a pool would have backed off.
fn loses_nothing_after_a_silence(open: fn(&Com<'_>), step: fn(&Com<'_>) -> Got) {
    serial_on(port(FirstByte::NotAwaited), &[], |com| {
        open(com);
        [501, 505, 509, 513].map(|silence| com.stream((silence, 30_000, BAUD_3M), 0, || step(com)))
    })
    .still(|all| all.iter().all(intact));
}

#[test]
fn empty_reads_cost_a_polling_client_nothing() {
    loses_nothing_after_a_silence(
        |com| com.pyserial_open(Some(0)),
        |com| {
            com.bench.sleep(5);
            com.read(4096)
        },
    );
}

#[test]
fn empty_reads_cost_a_client_that_polls_the_count_nothing() {
    loses_nothing_after_a_silence(
        |com| com.pyserial_open(Some(1000)),
        |com| {
            com.bench.sleep(5);
            com.read(com.in_queue())
        },
    );
}

#[test]
fn empty_reads_cost_a_blocked_client_nothing() {
    loses_nothing_after_a_silence(|com| com.pyserial_open(None), |com| com.read(1000));
}

#[test]
fn empty_reads_cost_an_event_driven_client_nothing() {
    loses_nothing_after_a_silence(|com| com.qt_open(), |com| com.qt_ready_read());
}

/// The sample keeps for ever a read that it had when it went to sleep, if it never wakes.
#[test]
fn an_idle_client_can_close_a_port_that_was_unplugged_in_its_sleep() {
    serial(|com| {
        com.bench.sleep(10);
        com.bench.stack.sleep();
        com.bench.stack.surprise_remove();
        com.file.close();
        com.bench.sleep(1);
        com.file.is_closed()
    })
    .still(|is_closed| *is_closed);
}
