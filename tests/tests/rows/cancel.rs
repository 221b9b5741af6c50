//! Section b: `WdfRequestCancelSentRequest`.

use crate::prelude::*;

fn cancel_is_remembered(b: &Bench, request: Request) {
    assert!(!request.cancel());
    for _ in 0..2 {
        assert_eq!(request.arm().send(), Err(CANCELLED));
    }
    assert_eq!(b.routine_got(), []);
    assert_eq!(b.lower.new_arrivals(), []);
    b.assert_works(request.reuse().arm());
}

#[test]
fn b01_before_the_first_send() {
    row(|b| cancel_is_remembered(b, b.request()));
}

#[test]
fn b02_between_reuse_and_send() {
    row(|b| cancel_is_remembered(b, b.used_request().reuse()));
}

#[test]
fn b03_between_completion_and_reuse() {
    row(|b| {
        let request = b.used_request();
        assert!(!request.cancel());
        request.reuse().launch();
        assert_eq!((b.lower.pending(), b.routine_got()), (1, vec![]));
    });
}

#[test]
fn b04_during_the_routine() {
    row(|b| {
        b.in_routine(|request| {
            assert!(!b.sim.spawn(move || request.cancel()).join());
            b.resend(request, 0);
        });
        b.request().launch();
        b.lower.complete(SUCCESS);
        assert_eq!(b.resent(), [(SUCCESS, Ok(()))]);
        assert_eq!((b.lower.pending(), b.routine_got()), (1, vec![SUCCESS]));
    });
}

#[test]
fn b05_in_flight_with_a_routine_that_resends() {
    row(|b| {
        b.routine_resends(1);
        assert!(b.request().launch().cancel());
        assert_eq!((b.lower.pending(), b.routine_got()), (1, vec![CANCELLED]));
    });
}

#[test]
fn b07_parked() {
    row(|b| {
        b.stop_target(Stop::LeaveSentIoPending);
        assert!(b.request().launch().cancel());
        assert_eq!(b.routine_got(), [CANCELLED]);
        assert_eq!(b.start_target(), SUCCESS);
        assert_eq!(b.lower.new_arrivals(), []);
    });
}

#[test]
fn b10_timeout() {
    row(|b| {
        let request = b.request().arm();
        assert_eq!(request.send_with(TIMEOUT), Ok(()));
        b.sim.sleep(SECOND / 2);
        assert_eq!(b.routine_got(), []);
        b.sim.sleep(SECOND);
        assert_eq!(b.routine_got(), [IO_TIMEOUT]);
        b.assert_works(request.reuse().arm());
    });
}
