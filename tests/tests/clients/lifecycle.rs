//! Cancel, close, sleep and unplugging.

use crate::prelude::*;

/// pyserial's `cancel_read`, and every library's close. The port opens again at once, and empty.
#[test]
fn a_cancel_a_close_and_an_open_leave_nothing_behind() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 1000);
        let read = com.begin_read(100);
        com.bench.sleep(10);
        read.cancel();
        let cancelled = com.bench.finish(&read, com.bench.now());
        com.port.send(1, b"old", 3);
        com.bench.sleep(10);
        com.file.close();
        let file = com.bench.open();
        com.port.send(1, b"n", 1);
        (cancelled, com.bench.call(file, Request::read(100)))
    })
    .still(|(cancelled, next)| cancelled.status == Status::CANCELLED && next.is(b"n", 25));
}

/// Bytes that have arrived are not the client's to lose until it asks for that.
fn bytes_that_outlive(disturb: fn(&Com<'_>)) -> Seen<'static, usize> {
    serial(move |com| {
        com.set_timeouts(0, 0, 1000);
        let read = com.begin_read(1);
        com.bench.sleep(5);
        read.cancel();
        read.wait();
        com.port.send(1, pattern(0, 4000), BAUD_2M);
        com.bench.sleep(50);
        disturb(com);
        com.read(4000).bytes.len()
    })
}

#[test]
fn a_sleep_keeps_what_has_arrived() {
    bytes_that_outlive(|com| {
        com.bench.stack.sleep();
        com.bench.stack.resume();
    })
    .still(|count| *count == 4000);
}

#[test]
fn a_sleep_keeps_what_a_waiting_read_has() {
    serial(|com| {
        let read = com.begin_read(13);
        receive(com, b"ABCDE");
        com.bench.stack.sleep();
        com.bench.sleep(1000);
        com.bench.stack.resume();
        com.port.send(1, b"FGHIJKLM", 8);
        com.finish(&read)
    })
    .still(|got| got.is(b"ABCDEFGHIJKLM", 1));
}

#[test]
fn a_timeout_that_falls_due_in_a_sleep_has_ended_its_read_on_waking() {
    serial(|com| {
        com.set_timeouts(0, 0, 100);
        let read = com.begin_read(10);
        receive(com, b"ab");
        com.bench.stack.sleep();
        com.bench.sleep(1000);
        com.bench.stack.resume();
        com.finish(&read)
    })
    .still(|got| got.ended(Status::TIMEOUT, b"ab") && got.took == 0);
}

#[test]
fn a_wait_and_the_reading_ahead_go_on_after_a_sleep() {
    serial(|com| {
        com.set_mask(EV_RXCHAR);
        let wait = com.begin_wait();
        com.bench.stack.sleep();
        com.bench.stack.resume();
        com.port.send(10, pattern(0, 20_000), BAUD_2M);
        let event = com.finish(&wait);
        com.bench.sleep(200);
        (event, com.in_queue())
    })
    .cured(|(event, count)| told(event, EV_RXCHAR) && event.took == 10 && *count == 20_000);
}

/// A port's cancelled read reports no bytes, and they are gone.
#[test]
fn a_cancelled_read_takes_its_bytes_with_it() {
    serial(|com| {
        let reads = [com.begin_read(10), com.begin_read(2)];
        receive(com, b"old");
        reads[0].cancel();
        com.port.send(1, b"new", 3);
        reads.map(|read| com.finish(&read))
    })
    .still(|[first, next]| first.ended(Status::CANCELLED, b"") && next.is(b"ne", 1));
}

/// The cancel comes in the instant in which the byte does. Either may win, but only one.
#[test]
fn a_cancel_that_races_a_byte_neither_repeats_nor_reorders() {
    serial(|com| {
        let mut bytes = vec![];
        for byte in 0..200 {
            let read = com.begin_read(1);
            com.port.burst(ms(1), &[byte]);
            com.bench.sleep(1);
            read.cancel();
            bytes.extend(com.finish(&read).bytes);
            com.bench.sleep(1);
            bytes.extend(com.read(com.in_queue()).bytes);
        }
        bytes
    })
    .still(|bytes| bytes.iter().copied().eq(0..200));
}

#[test]
fn unplugging_ends_every_call_with_an_error() {
    let quirks = Quirks {
        lets_go_when_unplugged: true,
        ..Quirks::default()
    };
    serial_on(quirks, &[], |com| {
        com.set_mask(EV_RXCHAR);
        let pending = [com.begin_read(10), com.begin_read(10), com.begin_wait()];
        com.bench.sleep(10);
        com.bench.stack.surprise_remove();
        let mut all = Vec::from(pending.map(|io| com.finish(&io)));
        all.push(com.read(1));
        all.push(com.control(GET_COMMSTATUS, &[], 20));
        all.push(com.set_timeouts(MAX, 0, 0));
        all.push(com.finish(&com.begin_wait()));
        all
    })
    .still(|all| {
        // The filter has taken its reads back before the port hears, so it asks after a tick.
        let (reads, others) = all.split_at(2);
        all.iter().all(|got| got.status.is_error())
            && reads.iter().all(|got| got.took <= 16)
            && others.iter().all(|got| got.took == 0)
    });
}

/// A client that polls must not take an unplugged port for a silent one.
#[test]
fn a_polling_client_learns_of_the_unplugging() {
    serial(|com| {
        com.set_timeouts(MAX, 0, 0);
        receive(com, OK);
        com.bench.stack.surprise_remove();
        [com.read(100), com.read(100)]
    })
    .still(|[first, next]| (first.status.is_error() || first.is(OK, 0)) && next.status.is_error());
}

/// The sample never ends the read that it has when it is unplugged, and a close waits for that.
#[test]
fn an_idle_client_can_close_an_unplugged_port() {
    serial(|com| {
        com.bench.sleep(10);
        com.bench.stack.surprise_remove();
        com.file.close();
        com.bench.sleep(1);
        com.file.is_closed()
    })
    .still(|is_closed| *is_closed);
}
