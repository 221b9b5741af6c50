//! Line errors, with and without `fAbortOnError`.

use crate::prelude::*;

/// With `fAbortOnError`, a failed read is how a client learns that it must call `ClearCommError`.
#[test]
fn a_line_error_with_abort_on_error_ends_the_read() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 1000);
        com.abort_on_error();
        com.port.line_error(ms(10));
        com.read(100)
    })
    .still(|got| got.status == Status::CANCELLED);
}

/// Until then every call fails. What had arrived, and what arrives meanwhile, is kept.
#[test]
fn clearing_the_error_lets_the_stream_go_on() {
    serial(|com| {
        com.set_timeouts(0, 0, 1000);
        com.abort_on_error();
        receive(com, b"ab");
        com.port.line_error(ms(1));
        com.bench.sleep(5);
        receive(com, b"cd");
        let refused = [
            com.read(1),
            com.set_timeouts(0, 0, 1),
            com.control(GET_TIMEOUTS, &[], 20),
            com.purge(RXCLEAR),
            com.call(Request::write(b"x")),
        ];
        let cleared = [com.clear_error(), com.clear_error()];
        com.port.send(50, b"ef", 2);
        (refused, cleared, com.read(6))
    })
    .still(|(refused, cleared, next)| {
        refused.iter().all(|got| got.ended(Status::CANCELLED, b""))
            && *cleared == [(ERROR_FRAMING, 4), (0, 4)]
            && next.is(b"abcdef", 50)
    });
}

#[test]
fn the_filter_reads_ahead_again_after_an_error() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 1000);
        com.abort_on_error();
        for _ in 0..100 {
            com.port.line_error(ms(1));
            assert_eq!(com.read(1).status, Status::CANCELLED);
            assert_eq!(com.clear_error().0, ERROR_FRAMING);
        }
        com.port.send(1, pattern(0, 20_000), BAUD_2M);
        com.bench.sleep(200);
        com.clear_error()
    })
    .cured(|status| *status == (0, 20_000));
}

/// The port cancels every read at once until the client clears the error.
#[test]
fn an_error_that_nobody_clears_does_not_keep_the_port_busy() {
    serial(|com| {
        com.abort_on_error();
        com.port.line_error(ms(1));
        com.bench.sleep(10_000);
        let log = com.port.log();
        (log.reads + log.controls, com.clear_error().0)
    })
    .still(|&(requests, errors)| requests < 100 && errors == ERROR_FRAMING);
}

/// The port reports an error only once, and the filter's own questions must not use that up.
#[test]
fn an_error_is_kept_for_the_client_and_told_once() {
    serial(|com| {
        com.set_timeouts(0, 0, 50);
        com.port.line_error(ms(1));
        com.port.send(5, b"ab", 2);
        (com.read(10), [com.clear_error().0, com.clear_error().0])
    })
    .still(|(got, errors)| got.ended(Status::TIMEOUT, b"ab") && *errors == [ERROR_FRAMING, 0]);
}

#[test]
fn a_close_in_error_still_leaves_the_clients_timeouts() {
    serial(|com| {
        com.set_timeouts(7, 2, 30);
        com.abort_on_error();
        com.port.line_error(ms(1));
        com.bench.sleep(5);
        com.file.close();
        com.bench.sleep(1);
        com.port.log().timeouts_at_close
    })
    .still(|left| *left == [[7, 2, 30, 0, 0]]);
}

/// The handshake outlives a close, so a client can have it without ever setting it.
#[test]
fn abort_on_error_that_an_earlier_client_set_still_counts() {
    serial(|com| {
        com.abort_on_error();
        com.file.close();
        com.bench.sleep(1);
        let file = com.bench.open();
        com.port.line_error(ms(10));
        [(); 2].map(|()| com.bench.call(file, Request::read(1)).status)
    })
    .still(|statuses| *statuses == [Status::CANCELLED; 2]);
}
