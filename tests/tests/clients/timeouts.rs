//! Reads and their time-outs.

use std::time::Duration;

use crate::prelude::*;

/// The time allowed grows with the length asked for, which is the client's and not the pool's.
#[test]
fn a_timeout_multiplier_counts_the_clients_bytes() {
    serial(|com| {
        com.set_timeouts(50, 10, 50);
        com.read(1)
    })
    .still(|got| got.is(b"", 85));
}

/// A port keeps its time-outs from one open to the next.
#[test]
fn the_port_reports_the_clients_own_timeouts() {
    serial(|com| {
        com.control(SET_TIMEOUTS, &[7, 2, 30, 4, 500], 0);
        com.read(1);
        let first = com.control(GET_TIMEOUTS, &[], 20).bytes;
        com.file.close();
        let again = Request::ioctl(GET_TIMEOUTS, &[], 20);
        [first, com.bench.call(com.bench.open(), again).bytes]
    })
    .still(|both| both.iter().all(|got| *got == to_bytes(&[7, 2, 30, 4, 500])));
}

/// Each kind of time-out, started at several points of a tick: how late it was, if not early.
#[test]
fn a_timeout_is_never_early_and_at_most_a_tick_late() {
    // The time-outs, the bytes that come 3 ms into a read of 10, and when the read is due.
    const KINDS: [([u32; 3], &[u8], u64); 8] = [
        ([0, 0, 1], b"", 1),
        ([0, 0, 40], b"ab", 40),
        ([0, 3, 7], b"", 37),
        ([5, 0, 0], b"ab", 8),
        ([20, 0, 1000], b"ab", 23),
        ([1000, 0, 20], b"ab", 20),
        ([MAX, MAX, 16], b"", 16),
        ([MAX, 2, 11], b"ab", 31),
    ];
    serial(|com| {
        let (sim, mut wrong) = (com.bench.sim, vec![]);
        for ([interval, multiplier, constant], bytes, due) in KINDS {
            for phase in [0, 1, 7_777, 15_624] {
                com.set_timeouts(interval, multiplier, constant);
                let now = sim.now().as_micros() as u64;
                sim.sleep(Duration::from_micros(
                    now.next_multiple_of(15_625) - now + phase,
                ));
                com.port.burst(ms(3), bytes);
                let due = sim.now() + ms(due);
                let got = com.read(10);
                let late = sim.now().checked_sub(due);
                let is_in_time = late.is_some_and(|late| late <= com.bench.tick);
                if !is_in_time || !got.ended(Status::TIMEOUT, bytes) {
                    wrong.push(([interval, multiplier, constant], phase, got, late));
                }
            }
        }
        wrong
    })
    .still(Vec::is_empty);
}

#[test]
fn an_interval_does_not_run_before_the_first_byte() {
    serial(|com| {
        com.set_timeouts(10, 0, 0);
        com.port.send(5000, OK, 1);
        com.read(100)
    })
    .still(|got| got.ended(Status::TIMEOUT, OK) && (5013..5030).contains(&got.took));
}

/// The second read's 100 ms begin when the first has ended, and it has the time-outs of then.
#[test]
fn overlapped_reads_take_turns() {
    serial(|com| {
        com.set_timeouts(0, 0, 500);
        let reads = [com.begin_read(10), com.begin_read(10)];
        com.set_timeouts(0, 0, 100);
        reads.map(|read| com.finish(&read).took)
    })
    .still(|[first, second]| (500..516).contains(first) && (100..=116).contains(second));
}

/// A port hands such a read its first byte at once, and keeps the rest for the next.
#[test]
fn a_read_that_waits_for_its_first_byte_gets_only_that() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 100);
        com.port.burst(ms(5), b"abc");
        [com.read(10), com.read(10)]
    })
    .still(|[first, rest]| first.is(b"a", 5) && rest.is(b"bc", 0));
}

/// With another multiplier, what is there ends the read, but what comes later must fill it.
#[test]
fn a_maximal_interval_with_a_total_returns_early_only_at_its_start() {
    serial(|com| {
        com.set_timeouts(MAX, 0, 100);
        receive(com, b"ab");
        com.port.burst(ms(5), b"cd");
        [com.read(10), com.read(10)]
    })
    .still(|[first, next]| first.is(b"ab", 0) && next.ended(Status::TIMEOUT, b"cd"));
}

/// The documentation gives these no meaning. The sample waits for the whole length.
#[test]
fn a_maximal_interval_and_constant_wait_until_the_read_is_full() {
    serial(|com| {
        com.set_timeouts(MAX, 0, MAX);
        receive(com, b"ab");
        com.port.burst(ms(5000), b"cd");
        com.read(4)
    })
    .still(|got| got.is(b"abcd", 5000));
}

/// serialport-rs with a time-out of zero.
#[test]
fn no_time_for_the_first_byte_times_out_at_once() {
    serial(|com| {
        com.set_timeouts(MAX, MAX, 0);
        com.read(10)
    })
    .still(|got| got.ended(Status::TIMEOUT, b"") && got.took <= 16);
}

/// The product of length and multiplier does not fit 32 bits, and would wrap to 10 ms.
#[test]
fn a_huge_total_does_not_wrap() {
    serial(|com| {
        com.set_timeouts(0, 1 << 31, 10);
        com.port.burst(ms(5000), b"ab");
        com.read(2)
    })
    .still(|got| got.is(b"ab", 5000));
}

/// The longest time-out that the pool can give its own reads is 49.7 days.
#[test]
fn a_read_outlasts_a_hundred_days_of_silence() {
    serial(|com| {
        let read = com.begin_read(4);
        com.bench.sleep(100 * 24 * 3_600_000);
        com.port.send(1, OK, 4);
        com.finish(&read)
    })
    .still(|got| got.is(OK, 1));
}

#[test]
fn a_read_of_no_bytes_does_not_wait_its_turn() {
    serial(|com| {
        com.begin_read(1);
        com.call(Request::read(0))
    })
    .still(|got| got.is(b"", 0));
}

#[test]
fn the_write_timeouts_reach_the_port() {
    serial(|com| {
        com.control(SET_TIMEOUTS, &[7, 2, 30, 4, 500], 0);
        com.write(b"a");
        com.control(SET_TIMEOUTS, &[0, 0, 0, 0, 9], 0);
        com.write(b"b");
        Vec::from_iter(com.port.log().writes.iter().map(|write| write.1))
    })
    .still(|timeouts| *timeouts == [[4, 500], [0, 9]]);
}

/// The filter may be gone by the next open.
#[test]
fn a_close_leaves_the_clients_timeouts_on_the_port() {
    serial(|com| {
        com.control(SET_TIMEOUTS, &[7, 2, 30, 4, 500], 0);
        com.file.close();
        com.bench.sleep(1);
        com.port.log().timeouts_at_close
    })
    .still(|left| *left == [[7, 2, 30, 4, 500]]);
}
