//! Section d: staged races. A routine that sleeps stands in for one running on another CPU.

use kmdf_sim::JoinHandle;

use crate::prelude::*;

/// Completes the oldest request on another thread, and returns while its routine is running.
fn begin_slow_routine(b: &'static Bench) -> JoinHandle<()> {
    b.in_routine(|_| {
        b.sim.sleep(SECOND);
        b.note("routine ends");
    });
    let completer = b.sim.spawn(|| b.lower.complete(SUCCESS));
    b.sim.settle();
    assert_eq!(b.log(), "routine");
    b.in_routine(|_| ());
    completer
}

/// Sends `count` requests that cannot be cancelled, and leaves another thread waiting for them.
fn begin_stop(b: &'static Bench, count: usize) -> JoinHandle<()> {
    b.lower.ignore_cancels(Major::Read);
    for _ in 0..count {
        b.request().launch();
    }
    let stopper = b.sim.spawn(|| {
        b.stop_target(Stop::CancelSentIo);
        b.note("Stop returns");
    });
    b.sim.settle();
    stopper
}

fn does_not_wait_for_a_running_routine(halt: fn(&Bench)) {
    row(|b| {
        b.request().launch();
        let completer = begin_slow_routine(b);
        halt(b);
        b.note("returns");
        completer.join();
        assert_eq!(b.log(), "returns, routine ends");
    });
}

#[test]
fn d30_routine_then_stop() {
    does_not_wait_for_a_running_routine(|b| b.stop_target(Stop::CancelSentIo));
}

#[test]
fn d31_routine_then_purge() {
    does_not_wait_for_a_running_routine(|b| b.purge_target(Purge::AndWait));
}

#[test]
fn d33_stop_then_routine() {
    row(|b| {
        let stopper = begin_stop(b, 1);
        begin_slow_routine(b).join();
        stopper.join();
        assert_eq!(b.log(), "routine ends, Stop returns");
    });
}

#[test]
fn d39_stop_then_two_routines() {
    row(|b| {
        let stopper = begin_stop(b, 2);
        let completer = begin_slow_routine(b);
        b.lower.complete(SUCCESS);
        stopper.join();
        completer.join();
        assert_eq!(b.log(), "routine, Stop returns, routine ends");
    });
}

#[test]
fn d32_routine_then_removal() {
    row(|b| {
        b.request().launch();
        let completer = begin_slow_routine(b);
        b.eject();
        completer.join();
        let log = b.log();
        let (before, after) = log.split_once(", routine ends, ").expect(&log);
        assert!(before.ends_with("SmioCleanup, queue cleanup"), "{log}");
        assert!(after.contains("request cleanup"), "{log}");
        assert!(after.contains("device cleanup"), "{log}");
    });
}

#[test]
fn d40_start_while_stop_waits() {
    row(|b| {
        let stopper = begin_stop(b, 1);
        let starter = b.sim.spawn(|| _ = b.start_target());
        b.sim.sleep(SECOND);
        assert!(!stopper.is_finished() && !starter.is_finished());
        b.lower.complete(SUCCESS);
        b.sim.sleep(SECOND);
        assert_ne!(stopper.is_finished(), starter.is_finished());
        b.hangs(|| (stopper.join(), starter.join()));
    });
}
