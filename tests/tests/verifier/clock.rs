//! Windows's clock tick, and what it does and does not delay.

use std::time::Duration;

use kmdf_sim::{CLOCK_TICK, Rule, Signal};

use crate::puppet::*;
use crate::rules::assert_caught;

const MS: Duration = Duration::from_millis(1);

fn relative(delay: Duration) -> u64 {
    (delay.as_nanos() as u64 / 100).wrapping_neg()
}

/// When the signal is set, if `begin` runs 1 ms after a tick.
fn time_of(tick: Duration, begin: impl FnOnce(&Puppet, Signal)) -> Duration {
    let mut time = Duration::MAX;
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (sim, done) = (puppet.sim, puppet.sim.signal());
        sim.set_clock_tick(tick);
        puppet.start();
        sim.sleep(MS);
        begin(puppet, done);
        done.wait();
        time = sim.now();
    }));
    time
}

fn timer(high_resolution: bool, due: u64) -> impl FnOnce(&Puppet, Signal) {
    move |puppet, done| {
        let (probe, arguments) = (puppet.probe, [puppet.device(), high_resolution.into()]);
        probe.on("Timer", move |_| done.set());
        let timer = probe.create("timer", "create_timer", &arguments).unwrap();
        probe.wdf("WdfTimerStart", &[timer, due]);
    }
}

#[test]
fn an_ordinary_timer_falls_due_on_a_tick() {
    for (due, expected) in [
        (0, CLOCK_TICK),
        (relative(MS), CLOCK_TICK),
        (relative(CLOCK_TICK - MS), CLOCK_TICK),
        (relative(CLOCK_TICK), 2 * CLOCK_TICK),
    ] {
        assert_eq!(time_of(CLOCK_TICK, timer(false, due)), expected);
    }
}

#[test]
fn with_high_resolution_or_no_tick_a_timer_is_exact() {
    assert_eq!(time_of(CLOCK_TICK, timer(true, relative(MS))), 2 * MS);
    assert_eq!(time_of(Duration::ZERO, timer(false, relative(MS))), 2 * MS);
}

#[test]
fn a_timed_wait_ends_on_a_tick_and_a_poll_at_once() {
    for (interval, expected) in [(relative(MS), CLOCK_TICK), (0, MS)] {
        let wait = |puppet: &Puppet, done: Signal| {
            (puppet.probe).wdf("KeDelayExecutionThread", &[0, 0, words(&[interval])]);
            done.set();
        };
        assert_eq!(time_of(CLOCK_TICK, wait), expected);
    }
}

#[test]
fn a_send_times_out_on_a_tick() {
    const TIMEOUT: u64 = 1;
    const SYNCHRONOUS: u64 = 2;
    for flags in [TIMEOUT, TIMEOUT | SYNCHRONOUS] {
        let send = |puppet: &Puppet, done: Signal| {
            let (probe, device, target) =
                (puppet.probe, puppet.device(), puppet.probe.target.get());
            let request = probe.create("request", "create_request", &[device, target]);
            let request = request.unwrap();
            probe.call(
                "format_read",
                &[target, request, probe.memory(device, 8), 0],
            );
            probe.call("set_routine", &[request]);
            probe.on("routine", move |_| done.set());
            probe.call("send", &[request, target, flags, relative(MS)]);
        };
        assert_eq!(time_of(CLOCK_TICK, send), CLOCK_TICK);
    }
}

#[test]
fn a_scenario_chooses_whether_its_own_delay_is_rounded() {
    let exact = |puppet: &Puppet, done: Signal| puppet.sim.dpc_after(MS, move || done.set());
    let rounded = |puppet: &Puppet, done: Signal| puppet.sim.timer_after(MS, move || done.set());
    assert_eq!(time_of(CLOCK_TICK, exact), 2 * MS);
    assert_eq!(time_of(CLOCK_TICK, rounded), CLOCK_TICK);
}

#[test]
fn an_absolute_time_for_a_high_resolution_timer_is_caught() {
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        timer(true, 1)(puppet, puppet.sim.signal());
    });
    assert_caught(&report, Rule::InvalidParameter, "WdfTimerStart", "relative");
}

#[test]
fn starting_a_timer_that_is_being_deleted_is_caught() {
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        let probe = puppet.probe;
        (probe.create("timer", "create_timer", &[puppet.device(), 0])).unwrap();
        probe.on("timer cleanup", |[timer, _]| {
            probe.wdf("WdfTimerStart", &[timer, relative(MS)]);
        });
    });
    assert_caught(
        &report,
        Rule::InvalidHandle,
        "WdfTimerStart",
        "being deleted",
    );
}
