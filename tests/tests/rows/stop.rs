//! Section d: stopping and purging the target.

use crate::prelude::*;

/// Has the routine resend once a call with `flags`, while the target is in `state`.
fn resends_in(b: &'static Bench, state: State, flags: u64) {
    b.in_routine(move |request| {
        assert_eq!(b.target_state(), state);
        b.resend(request, flags);
    });
}

/// The last `count` resends were accepted, and go down only once the target is started.
#[track_caller]
fn assert_parked(b: &Bench, count: usize) {
    assert_eq!(b.resent(), vec![(SUCCESS, Ok(())); count]);
    assert_eq!(b.lower.pending(), 0);
    assert_eq!(b.start_target(), SUCCESS);
    assert_eq!(b.lower.pending(), count);
}

#[test]
fn d01_stop_parks_the_resend() {
    row(|b| {
        resends_in(b, State::Stopped, 0);
        let request = b.request().launch();
        b.stop_target(Stop::CancelSentIo);
        assert_eq!(b.routine_got(), [CANCELLED]);
        assert_eq!(request.status(), SUCCESS);
        assert_parked(b, 1);
    });
}

#[test]
fn d03_stop_leaving_io_pending() {
    row(|b| {
        resends_in(b, State::Stopped, 0);
        b.request().launch();
        b.stop_target(Stop::LeaveSentIoPending);
        assert_eq!(b.routine_got(), []);
        b.lower.complete(SUCCESS);
        assert_parked(b, 1);
    });
}

#[test]
fn d28_stop_with_three_in_flight() {
    row(|b| {
        resends_in(b, State::Stopped, 0);
        for _ in 0..3 {
            b.request().launch();
        }
        b.stop_target(Stop::CancelSentIo);
        assert_eq!(b.routine_got(), [CANCELLED; 3]);
        assert_parked(b, 3);
    });
}

#[test]
fn d11_stop_waits_for_a_late_success() {
    row(|b| {
        resends_in(b, State::Stopped, 0);
        b.lower.ignore_cancels(Major::Read);
        b.request().launch();
        b.sim.dpc_after(SECOND, || b.lower.complete(SUCCESS));
        b.stop_target(Stop::CancelSentIo);
        assert_eq!(b.routine_got(), [SUCCESS]);
        b.lower.hold(Major::Read);
        assert_parked(b, 1);
    });
}

fn purge_refuses_the_resend(b: &'static Bench, action: Purge) -> Request {
    resends_in(b, State::Purged, 0);
    let request = b.request().launch();
    b.purge_target(action);
    assert_eq!(b.resent(), [(SUCCESS, Err(INVALID_DEVICE_STATE))]);
    assert_eq!(b.start_target(), SUCCESS);
    assert_eq!((b.lower.pending(), b.routine_got()), (0, vec![CANCELLED]));
    request
}

#[test]
fn d04_purge_and_wait() {
    row(|b| {
        let request = purge_refuses_the_resend(b, Purge::AndWait);
        b.in_routine(|_| ());
        b.assert_works(request.reuse().arm());
    });
}

#[test]
fn d05_purge_without_waiting() {
    row(|b| _ = purge_refuses_the_resend(b, Purge::NoWait));
}

#[test]
fn d06_second_stop_leaves_it_parked() {
    row(|b| {
        b.stop_target(Stop::CancelSentIo);
        b.resend(b.request(), 0);
        b.stop_target(Stop::CancelSentIo);
        assert_eq!(b.routine_got(), []);
        assert_parked(b, 1);
    });
}

#[test]
fn d07_purge_while_parked() {
    row(|b| {
        resends_in(b, State::Purged, 0);
        b.stop_target(Stop::CancelSentIo);
        b.request().launch();
        b.purge_target(Purge::AndWait);
        assert_eq!(b.routine_got(), [REMOVED_NOT_SENT]);
        assert_eq!(b.resent(), [(SUCCESS, Err(INVALID_DEVICE_STATE))]);
    });
}

fn resend_ignores(state: State, halt: fn(&Bench)) {
    row(|b| {
        resends_in(b, state, IGNORE_TARGET_STATE);
        b.request().launch();
        halt(b);
        assert_eq!(b.resent(), [(SUCCESS, Ok(()))]);
        assert_eq!((b.lower.pending(), b.routine_got()), (1, vec![CANCELLED]));
    });
}

#[test]
fn d08_resend_ignoring_a_stop() {
    resend_ignores(State::Stopped, |b| b.stop_target(Stop::CancelSentIo));
}

#[test]
fn d09_resend_ignoring_a_purge() {
    resend_ignores(State::Purged, |b| b.purge_target(Purge::AndWait));
}

#[test]
fn d10_lower_never_completes() {
    row(|b| {
        b.lower.ignore_cancels(Major::Read);
        b.request().launch();
        b.hangs(|| b.stop_target(Stop::CancelSentIo));
    });
}

#[test]
fn d13_synchronous_send_to_a_stopped_target() {
    row(|b| {
        b.lower.answer_at_once(Major::Read, SUCCESS);
        b.stop_target(Stop::CancelSentIo);
        let request = b.request().format();
        b.hangs(|| request.send_with(SYNCHRONOUS));
    });
}

#[test]
fn d14_reuse_while_parked() {
    row(|b| {
        b.stop_target(Stop::CancelSentIo);
        let request = b.request().launch();
        b.flags(Rule::RequestInFlight, || b.breaks(|| request.reuse()));
        b.dies(
            |report| matches!(report.fatal, Some(kmdf_sim::Fatal::Fault { .. })),
            || b.start_target(),
        );
    });
}

#[test]
fn d15_send_while_parked() {
    row(|b| {
        b.stop_target(Stop::CancelSentIo);
        let request = b.request().launch();
        b.bug_checks(&[6, 3, request.handle], || request.send());
    });
}

#[test]
fn d16_waiting_stop_at_dispatch_level() {
    row(|b| {
        b.request().launch();
        let stop = || {
            b.sim
                .at_irql(DISPATCH_LEVEL, || b.stop_target(Stop::CancelSentIo))
        };
        b.flags(Rule::KmdfIrqlExplicit, || b.breaks(stop));
        assert_eq!(b.lower.pending(), usize::from(b.verifier));
    });
}

#[test]
fn d29_stop_inside_the_routine() {
    row(|b| {
        b.in_routine(|request| {
            b.stop_target(Stop::LeaveSentIoPending);
            b.resend(request, 0);
        });
        b.request().launch();
        b.sim.at_irql(DISPATCH_LEVEL, || b.lower.complete(SUCCESS));
        assert_parked(b, 1);
    });
}
