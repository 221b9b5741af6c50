//! The wait mask and its events.

use std::time::Duration;

use crate::prelude::*;

/// Each message's bytes, as a client finds them that asks and reads as soon as it has the event.
fn found_at_the_event(order: Order, mask: u32, message: &'static [u8]) {
    let quirks = Quirks {
        order,
        ..Quirks::default()
    };
    serial_on(quirks, &[], |com| {
        com.set_timeouts(MAX, 0, 0);
        com.set_event_char(b'\n');
        [(); 10].map(|()| {
            com.set_mask(0);
            com.set_mask(mask);
            com.port.burst(ms(7), message);
            let event = com.finish(&com.begin_wait());
            (event, com.in_queue(), com.read(100))
        })
    })
    .still(|all| {
        all.iter().all(|(event, count, read)| {
            told(event, mask) && event.took <= 8 && *count == message.len() && read.is(message, 0)
        })
    });
}

/// Long enough for a client on another CPU to hear of the event and ask.
const LATE: Order = Order::ReadLate(Duration::from_micros(50));

#[test]
fn rxchar_comes_with_its_bytes_whichever_the_port_completes_first() {
    for order in [Order::EventFirst, Order::ReadFirst] {
        found_at_the_event(order, EV_RXCHAR, b"x");
        found_at_the_event(order, EV_RXCHAR, OK);
    }
}

#[test]
fn rxflag_comes_with_its_line_whichever_the_port_completes_first() {
    for order in [Order::EventFirst, Order::ReadFirst] {
        found_at_the_event(order, EV_RXFLAG, b"\n");
        found_at_the_event(order, EV_RXFLAG, OK);
    }
}

/// The byte is in the pool's read, whose DPC has yet to run. Neither the port nor the filter can
/// count it.
#[test]
fn rxchar_waits_for_a_read_that_the_port_completes_late() {
    found_at_the_event(LATE, EV_RXCHAR, b"x");
}

/// The port can count all but the first byte.
#[test]
fn rxflag_waits_for_a_read_that_the_port_completes_late() {
    found_at_the_event(LATE, EV_RXFLAG, b"\n");
    found_at_the_event(LATE, EV_RXFLAG, OK);
}

#[test]
fn rxflag_comes_only_with_the_event_character() {
    serial(|com| {
        com.set_event_char(b'\n');
        com.set_mask(EV_RXFLAG);
        com.port.send(10, OK, 1);
        (com.finish(&com.begin_wait()), com.in_queue())
    })
    .still(|(event, count)| told(event, EV_RXFLAG) && event.took == 13 && *count == 4);
}

#[test]
fn rxchar_comes_though_a_waiting_read_takes_the_byte() {
    serial(|com| {
        com.set_mask(EV_RXCHAR);
        let read = com.begin_read(1);
        com.port.send(10, b"x", 1);
        (com.finish(&com.begin_wait()), com.finish(&read))
    })
    .still(|(event, read)| told(event, EV_RXCHAR) && event.took == 10 && read.is(b"x", 0));
}

#[test]
fn an_event_is_remembered_once_though_its_bytes_have_been_read() {
    serial(|com| {
        com.set_mask(EV_RXCHAR);
        receive(com, OK);
        com.read(4);
        [com.wait_event(), com.wait_event()]
    })
    .still(|events| *events == [true, false]);
}

#[test]
fn bytes_from_before_the_mask_raise_no_event() {
    serial(|com| {
        receive(com, OK);
        com.set_mask(EV_RXCHAR);
        com.wait_event()
    })
    .still(|event| !event);
}

#[test]
fn other_events_come_from_the_port() {
    serial(|com| {
        com.set_mask(EV_RXCHAR | EV_CTS | EV_ERR);
        com.port.toggle_cts(ms(10));
        com.port.line_error(ms(20));
        [(); 2].map(|()| com.finish(&com.begin_wait()))
    })
    .still(|[cts, error]| told(cts, EV_CTS) && told(error, EV_ERR) && error.took == 10);
}

#[test]
fn a_wait_needs_a_mask_and_only_one_waits_at_a_time() {
    serial(|com| {
        let without_a_mask = com.finish(&com.begin_wait());
        com.set_mask(EV_RXCHAR);
        let first = com.begin_wait();
        let second = com.finish(&com.begin_wait());
        com.port.send(1, b"x", 1);
        ([without_a_mask.status, second.status], com.finish(&first))
    })
    .still(|(refused, first)| *refused == [Status::INVALID_PARAMETER; 2] && told(first, EV_RXCHAR));
}

#[test]
fn a_new_mask_ends_the_wait_with_no_event() {
    serial(|com| {
        com.set_mask(EV_RXCHAR);
        let wait = com.begin_wait();
        com.set_mask(EV_RXCHAR);
        com.finish(&wait)
    })
    .still(|got| told(got, 0) && got.took == 0);
}
