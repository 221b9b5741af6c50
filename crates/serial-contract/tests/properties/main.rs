//! The contract's promises, under arbitrary programs and delays.

mod bench;
mod world;

use bench::{Bench, Event, PARTS};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serial_contract::{Call, Code, Queued, ReadTimeouts, Status};
use world::{EV_RXCHAR, RXABORT, RXCLEAR, TICK, words};

const MAX: u32 = u32::MAX;
const AT_ONCE: Event = Event::SetTimeouts([MAX, 0, 0]);
const COUNT: Event = Event::Control(Code::GetCommStatus, 0);
const WAIT: Event = Event::Control(Code::WaitOnMask, 0);

fn timeouts() -> impl Strategy<Value = [u32; 3]> {
    let value = || prop_oneof![Just(0), Just(MAX), 1..40u32];
    [value(), value(), value()]
}

/// Bytes arrive, and the parts move at their own speeds.
fn traffic() -> impl Strategy<Value = Event> {
    prop_oneof![
        8 => (0..PARTS).prop_map(Event::Move),
        1 => (1..9usize).prop_map(Event::Arrive),
    ]
}

/// Nothing that drops bytes.
fn harmless() -> impl Strategy<Value = Event> {
    prop_oneof![
        40 => traffic(),
        3 => (1..30usize).prop_map(Event::Read),
        2 => (0..40_000u64).prop_map(Event::Pass),
        1 => timeouts().prop_map(Event::SetTimeouts),
        1 => Just(COUNT),
        1 => Just(WAIT),
        1 => (0..2u32).prop_map(|mask| Event::Control(Code::SetWaitMask, mask)),
        1 => Just(Event::Control(Code::SetQueueSize, 9999)),
        1 => Just(Event::CancelNewcomer),
        1 => Just(Event::CancelWait),
    ]
}

fn anything() -> impl Strategy<Value = Event> {
    let purge = prop::sample::select(vec![RXABORT, RXCLEAR, RXABORT | RXCLEAR]);
    prop_oneof![
        50 => harmless(),
        1 => purge.prop_map(|mask| Event::Control(Code::Purge, mask)),
        1 => Just(Event::CancelRead),
    ]
}

fn some(event: impl Strategy<Value = Event>) -> impl Strategy<Value = Vec<Event>> {
    prop::collection::vec(event, 0..200)
}

fn after(mut bench: Bench, events: Vec<Event>) -> Bench {
    events.into_iter().for_each(|event| bench.apply(event));
    bench
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_byte_is_read_once_and_in_order(events in some(harmless())) {
        let mut bench = after(Bench::open(), events);
        bench.call(AT_ONCE);
        // Enough to fill a read that began with no time-outs.
        bench.apply(Event::Arrive(30));
        bench.apply(Event::Read(999));
        bench.settle();
        prop_assume!(bench.arrived < u8::MAX);
        prop_assert_eq!(bench.bytes_read(), Vec::from_iter(0..bench.arrived));
        prop_assert!(bench.world.ended_reads.iter().all(|it| it.status.is_success()));
    }

    #[test]
    fn a_close_at_any_moment_ends_everything_and_gives_the_timeouts_back(
        events in some(anything()),
    ) {
        let mut bench = after(Bench::opening(), events);
        prop_assert!(bench.bytes_read().is_sorted_by(|a, b| a < b));
        bench.contract.close(&mut bench.world);
        bench.settle();
        let world = &bench.world;
        prop_assert_eq!(world.session_end, Some(false));
        prop_assert!(world.read.is_none() && world.newcomer.is_none() && !world.has_wait);
        prop_assert!(world.busy_slots.is_empty() && world.in_flight == 0 && !world.is_gate_open);
        prop_assert_ne!(ReadTimeouts::of(&world.port.timeouts), ReadTimeouts::FIRST_BYTE);
    }

    #[test]
    fn every_control_request_but_a_wait_or_a_resize_ends_with_no_time_passing(
        events in some(anything()),
    ) {
        let mut bench = after(Bench::open(), events);
        bench.settle();
        prop_assert!(bench.world.arrivals.is_empty() && bench.world.newcomer.is_none());
        let holder = bench.world.read.map(|read| read.queued);
        prop_assert!(!matches!(holder, Some(Queued::Resize(_))));
    }

    #[test]
    fn the_count_has_every_byte_that_came_before_and_none_that_has_not_come(
        before in some(traffic()),
        during in some(traffic()),
    ) {
        let mut bench = after(Bench::open(), before);
        let least = u32::from(bench.arrived);
        bench.apply(COUNT);
        let mut most = least;
        for event in during {
            bench.apply(event);
            if bench.world.answers.is_empty() {
                most = bench.arrived.into();
            }
        }
        bench.settle();
        let count = bench.world.answers[0].1.output.word(2);
        prop_assert!((least..=most).contains(&count), "{count} is not in {least}..={most}");
    }

    #[test]
    fn a_read_that_does_not_wait_gets_every_byte_that_came_before(
        before in some(traffic()),
        during in some(traffic()),
        length in 1..60usize,
    ) {
        let mut bench = Bench::open();
        bench.call(AT_ONCE);
        let mut bench = after(bench, before);
        let least = length.min(bench.arrived.into());
        bench.apply(Event::Read(length));
        let mut bench = after(bench, during);
        bench.settle();
        prop_assert!((least..=length).contains(&bench.bytes_read().len()));
    }

    #[test]
    fn a_client_that_waits_counts_and_reads_gets_every_byte(events in some(traffic())) {
        let mut bench = Bench::open();
        bench.call(Event::Control(Code::SetWaitMask, EV_RXCHAR));
        bench.world.answers.clear();
        bench.apply(WAIT);
        let rest = (0..3000).map(|part| Event::Move(part % PARTS));
        let mut is_first = true;
        for event in events.into_iter().chain(rest) {
            bench.apply(event);
            match bench.world.answers.pop() {
                Some((Code::WaitOnMask, _)) => bench.apply(COUNT),
                Some((_, status)) => {
                    let count = status.output.word(2) as usize;
                    prop_assert!(count != 0 || !is_first, "the event came before its byte");
                    is_first = false;
                    if count != 0 {
                        bench.apply(Event::Read(count));
                    }
                    bench.apply(WAIT);
                }
                None => {}
            }
        }
        prop_assert_eq!(bench.bytes_read().len(), usize::from(bench.arrived));
    }

    #[test]
    fn a_timeout_is_never_early_and_at_most_a_tick_late(
        (interval, multiplier, constant) in (0..30u32, 0..3u32, 1..200u32),
        length in 1..20usize,
        start in 0..TICK,
        gaps in prop::collection::vec(0..40_000u64, 0..10),
    ) {
        let mut bench = Bench::open();
        bench.call(Event::SetTimeouts([interval, multiplier, constant]));
        bench.apply(Event::Pass(start));
        bench.apply(Event::Read(length));
        let mut arrivals = vec![];
        for gap in gaps {
            bench.apply(Event::Pass(gap));
            bench.apply(Event::Arrive(1));
            arrivals.push(bench.world.now);
        }
        bench.apply(Event::Pass(1_000_000));

        let ended = &bench.world.ended_reads[0];
        let last_byte = ended.read.bytes.last().map(|byte| arrivals[usize::from(*byte)]);
        if ended.read.bytes.len() == length {
            prop_assert_eq!((ended.status, Some(ended.at)), (Status::SUCCESS, last_byte));
        } else {
            let total = ended.read.began + 1000 * (length as u64 * u64::from(multiplier) + u64::from(constant));
            let silence = last_byte.filter(|_| interval != 0).map(|at| at + 1000 * u64::from(interval));
            let due = total.min(silence.unwrap_or(total));
            prop_assert_eq!(ended.status, Status::TIMEOUT);
            prop_assert!((due..due + TICK).contains(&ended.at), "{} for {due}", ended.at);
        }
    }
}

#[test]
fn a_port_that_refuses_the_pools_timeouts_is_let_go() {
    let mut bench = Bench::opening();
    bench.world.port.refuses_timeouts = true;
    bench.settle();
    assert_eq!(bench.world.session_end, Some(true));
    assert!(!bench.world.is_pool_open);
}

#[test]
fn timeouts_that_a_close_could_not_give_back_are_the_next_handles() {
    let mut bench = Bench::open();
    bench.call(Event::SetTimeouts([1, 2, 3]));
    bench.world.port.refuses_timeouts = true;
    bench.contract.close(&mut bench.world);
    bench.settle();
    (bench.world.port.refuses_timeouts, bench.world.session_end) = (false, None);
    bench.contract.open();
    let answer = bench.call(Event::Control(Code::GetTimeouts, 0));
    assert_eq!(answer.output, words(&[1, 2, 3, 4, 5]));
}

#[test]
fn invalid_timeouts_change_nothing() {
    let mut bench = Bench::open();
    bench.call(Event::SetTimeouts([1, 2, 3]));
    let refusal = bench.call(Event::SetTimeouts([MAX; 3]));
    assert_eq!(refusal.status, Status::INVALID_PARAMETER);
    let answer = bench.call(Event::Control(Code::GetTimeouts, 0));
    assert_eq!(answer.output, words(&[1, 2, 3, 4, 5]));
}

#[test]
fn a_buffer_that_is_one_byte_short_is_refused() {
    for code in (0..1 << 8).filter_map(|function| Code::intercepted(0x1B_0000 | function)) {
        let (input, output) = (vec![0; code.input_length()], code.output_length());
        assert!(Call::new(code, &input, output).is_some());
        let short = match input.split_last() {
            Some((_, shorter)) => Call::new(code, shorter, output),
            None => Call::new(code, &input, output - 1),
        };
        assert_eq!(short, None, "{code:?}");
    }
}
