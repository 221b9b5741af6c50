//! Section d: the target across power changes and removal.

use crate::prelude::*;

/// A driver whose routine always resends, with one request in flight.
fn pump(b: &'static Bench) {
    b.in_routine(|request| {
        b.note(&format!("target {:?}", b.target_state()));
        b.resend(request, 0);
    });
    b.request().launch();
}

/// What a resend to a deleted target comes to. The verifier objects first to the missing format.
fn refused_by_a_deleted_target(b: &Bench) -> (Status, Sent) {
    let status = if b.verifier {
        REQUEST_NOT_ACCEPTED
    } else {
        INVALID_DEVICE_STATE
    };
    (INVALID_DEVICE_STATE, Err(status))
}

/// The routine ran once more, with `status`, while the device's children were being cleaned up.
#[track_caller]
fn assert_last_call_in_teardown(b: &Bench, status: Status) {
    let log = b.log();
    let order = "SmioCleanup, queue cleanup, routine, target Deleted, ";
    let (_, after) = log.split_once(order).expect(&log);
    assert!(after.contains("request cleanup"), "{log}");
    assert!(log.ends_with("device destroy"), "{log}");
    assert_eq!(b.routine_got().last(), Some(&status));
    assert_eq!(b.resent().last(), Some(&refused_by_a_deleted_target(b)));
}

#[test]
fn d25_nothing_is_cancelled_by_power_or_stop() {
    row(|b| {
        pump(b);
        b.stack.sleep();
        assert_eq!(b.routine_got(), []);
        b.lower.complete(SUCCESS);
        assert_eq!(b.lower.pending(), 1);
        b.stack.resume();
        assert_eq!(b.stack.rebalance(), SUCCESS);
        assert_eq!((b.lower.pending(), b.routine_got()), (1, vec![SUCCESS]));
    });
}

#[test]
fn d22_stop_on_suspend_and_start_on_restart() {
    row(|b| {
        b.on("SmioSuspend", |_| b.stop_target(Stop::CancelSentIo));
        b.on("SmioRestart", |_| {
            assert_eq!(b.lower.pending(), 0);
            assert_eq!(b.start_target(), SUCCESS);
            assert_eq!(b.lower.pending(), 1);
        });
        pump(b);
        b.stack.sleep();
        assert_eq!(b.resent(), [(SUCCESS, Ok(()))]);
        b.stack.resume();
        assert_eq!(b.lower.pending(), 1);
    });
}

#[test]
fn d17_resends_nest_after_surprise_removal() {
    row(|b| {
        b.routine_resends(8);
        b.request().launch();
        b.stack.surprise_remove();
        b.lower.answer_at_once(Major::Read, NO_SUCH_DEVICE);
        b.lower.complete(NO_SUCH_DEVICE);
        assert_eq!(b.target_state(), State::Started);
        assert_eq!(b.resent(), [(SUCCESS, Ok(())); 8]);
        assert_eq!(b.driver.stats().max_nesting, 9);
        b.stack.remove();
    });
}

#[test]
fn d19_send_after_surprise_removal() {
    row(|b| {
        b.stack.surprise_remove();
        assert_eq!(b.target_state(), State::Started);
        b.assert_works(b.request().arm());
        b.stack.remove();
    });
}

#[test]
fn d18_surprise_removal_cancels_nothing() {
    row(|b| {
        pump(b);
        b.stack.surprise_remove();
        assert_eq!((b.lower.pending(), b.routine_got()), (1, vec![]));
        b.stack.remove();
        assert_last_call_in_teardown(b, CANCELLED);
    });
}

#[test]
fn d20_removal_with_io_in_flight() {
    row(|b| {
        pump(b);
        b.eject();
        assert_last_call_in_teardown(b, CANCELLED);
    });
}

#[test]
fn d21_stop_on_suspend_then_removal() {
    row(|b| {
        b.on("SmioSuspend", |_| b.stop_target(Stop::CancelSentIo));
        b.on("SmioCleanup", |_| {
            assert_eq!(b.routine_got(), [CANCELLED]);
            assert_eq!(b.resent(), [(SUCCESS, Ok(()))]);
        });
        pump(b);
        b.eject();
        assert_last_call_in_teardown(b, REMOVED_NOT_SENT);
    });
}

#[test]
fn d35_removal_with_a_parked_request() {
    row(|b| {
        b.stop_target(Stop::CancelSentIo);
        b.request().launch();
        b.on("SmioCleanup", |_| assert_eq!(b.routine_got(), []));
        b.eject();
        assert_eq!(b.routine_got(), [REMOVED_NOT_SENT]);
    });
}

#[test]
fn d23_purge_on_suspend_then_removal() {
    row(|b| {
        b.on("SmioSuspend", |_| b.purge_target(Purge::AndWait));
        pump(b);
        b.eject();
        assert_eq!(b.routine_got(), [CANCELLED]);
        assert_eq!(b.resent(), [(SUCCESS, Err(INVALID_DEVICE_STATE))]);
    });
}

#[test]
fn d24_after_removal() {
    row(|b| {
        let untagged = [b.target.get(), 0, 0, 0];
        let requests = [0, IGNORE_TARGET_STATE].map(|flags| (b.request_under(0).arm(), flags));
        b.wdf("WdfObjectReferenceActual", &untagged);
        b.eject();
        assert_eq!(b.target_state(), State::Deleted);
        for (request, flags) in requests {
            assert_eq!(request.send_with(flags), Err(INVALID_DEVICE_STATE));
        }
        assert_eq!(b.start_target(), INVALID_DEVICE_STATE);
        b.wdf("WdfObjectDereferenceActual", &untagged);
    });
}

/// Removal stops for good after `last`.
fn removal_hangs_after(b: &'static Bench, last: &str, wait: impl FnOnce()) {
    let remover = b.sim.spawn(|| b.eject());
    wait();
    let log = b.log();
    assert!(log.ends_with(last), "{log}");
    b.hangs(|| remover.join());
}

#[test]
fn d26_removal_when_lower_ignores_cancel() {
    row(|b| {
        b.lower.ignore_cancels(Major::Read);
        b.request().launch();
        removal_hangs_after(b, "SmioCleanup, queue cleanup", || b.sim.sleep(SECOND));
    });
}

#[test]
fn d36_removal_with_a_delivered_request_held() {
    row(|b| {
        b.delivered();
        removal_hangs_after(b, "SmioFlush", || b.breaks(|| b.sim.sleep(150 * SECOND)));
    });
}

#[test]
fn d27_create_and_send_from_each_callback() {
    const CALLBACKS: [&str; 8] = [
        "PrepareHardware",
        "D0Entry",
        "SmioInit",
        "SmioSuspend",
        "D0Exit",
        "ReleaseHardware",
        "SmioFlush",
        "SmioCleanup",
    ];
    row_with(Setup::NOT_STARTED, |b| {
        for callback in CALLBACKS {
            b.on(callback, |_| {
                b.used_request().delete();
                b.note("worked");
            });
        }
        b.on("device cleanup", |_| {
            let created = b.create_request(0, b.target.get());
            assert_eq!(created, Err(INVALID_DEVICE_STATE));
            b.note("refused");
        });
        assert_eq!(b.stack.start(), SUCCESS);
        b.eject();
        let log = b.log();
        assert_eq!(log.matches("worked").count(), CALLBACKS.len(), "{log}");
        assert!(log.contains("refused"), "{log}");
    });
}

fn is_cleaned_up_in_flight(b: &Bench, parent: Handle) {
    b.request_under(parent).launch();
    b.flags(Rule::RequestInFlight, || b.breaks(|| b.eject()));
    assert_eq!(b.routine_got(), [CANCELLED]);
    let log = b.log();
    let (before, after) = log.split_once("routine").expect(&log);
    for object in ["request", "memory"] {
        assert!(before.contains(&format!("{object} cleanup")), "{log}");
        assert!(after.contains(&format!("{object} destroy")), "{log}");
    }
}

#[test]
fn d37_request_under_the_queue() {
    row(|b| is_cleaned_up_in_flight(b, b.queue.get()));
}

#[test]
fn d38_request_under_the_target() {
    row(|b| is_cleaned_up_in_flight(b, b.target.get()));
}
