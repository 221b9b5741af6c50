//! Section a: what a reuse resets, and the order of the calls around it.

use kmdf_sim::Fatal;

use readahead_tests::{Arrival, Lower};

use crate::prelude::*;

#[test]
fn a13_fresh_request() {
    row(|b| {
        let request = b.request();
        assert_eq!(request.status(), SUCCESS);
        assert_eq!(request.try_reuse(Reuse::status(CHOSEN)), SUCCESS);
        assert_eq!(request.status(), CHOSEN);
        b.assert_works(request.arm());
    });
}

#[test]
fn a14_status_is_dropped_without_an_irp() {
    row(|b| {
        let request = b.request_without_target();
        assert_eq!(request.try_reuse(Reuse::status(CHOSEN)), SUCCESS);
        assert_eq!(request.arm().status(), SUCCESS);
        b.assert_works(request);
    });
}

#[test]
fn a15_get_status_without_an_irp() {
    row(|b| {
        let request = b.request_without_target().reuse();
        b.dies(
            |report| matches!(report.fatal, Some(Fatal::Fault { address, .. }) if address < 0x1000),
            || request.status(),
        );
    });
}

#[test]
fn a16_values_after_reuse() {
    row(|b| {
        let request = b.request().launch();
        let information = || request.wdf("WdfRequestGetInformation");
        let type_and_status = || b.call("completion_params", &[request.handle]);
        b.lower.complete(SUCCESS);
        assert_eq!(information(), Lower::DATA.len() as u64);

        assert_eq!(request.try_reuse(Reuse::status(CHOSEN)), SUCCESS);
        assert_eq!((request.status(), information()), (CHOSEN, 0));
        assert_eq!(type_and_status(), 0xFF << 32);
        assert_eq!(request.arm().status(), CHOSEN);
        assert_eq!(request.send(), Ok(()));
        assert_eq!(request.status(), CHOSEN);
    });
}

fn completes_unheard(b: &Bench, request: Request) {
    assert_eq!(b.flags(Rule::SendWithoutRoutine, || request.send()), Ok(()));
    b.lower.complete(SUCCESS);
    assert_eq!(b.routine_got(), []);
}

#[test]
fn a17_routine_set_before_the_reuse() {
    row(|b| completes_unheard(b, b.request().set_routine().reuse().format()));
}

#[test]
fn a18_routine_not_set_again() {
    row(|b| completes_unheard(b, b.used_request().format()));
}

#[test]
fn a19_resend_without_reuse() {
    row(|b| b.assert_works(b.used_request().arm()));
}

/// Sends a request that has no format. Returns what arrives below, unless the verifier refuses it.
fn send_unformatted(b: &Bench, request: Request, refused: bool) -> Option<Arrival> {
    let sent = b.flags(Rule::SendWithoutFormat, || request.set_routine().send());
    if refused {
        assert_eq!(sent, Err(REQUEST_NOT_ACCEPTED));
        assert_eq!(b.lower.new_arrivals(), []);
        return None;
    }
    assert_eq!(sent, Ok(()));
    Some(b.lower.arrival())
}

fn arrives_as_create(b: &Bench, request: Request, refused: bool) {
    if let Some(arrival) = send_unformatted(b, request, refused) {
        assert_eq!((arrival.major, arrival.has_buffer), (Major::Create, false));
    }
}

#[test]
fn a20_resend_without_reuse_or_format() {
    row(|b| {
        if let Some(arrival) = send_unformatted(b, b.used_request(), b.verifier) {
            assert_eq!((arrival.major, arrival.length), (Major::Read, 0));
        }
    });
}

#[test]
fn a21_no_format_after_the_reuse() {
    row(|b| arrives_as_create(b, b.used_request().reuse(), b.verifier));
}

#[test]
fn a22_format_before_the_reuse() {
    row(|b| arrives_as_create(b, b.request().format().reuse(), false));
}

#[test]
fn a23_never_formatted() {
    row(|b| arrives_as_create(b, b.request(), b.verifier));
}

#[test]
fn a24_resend_after_a_cancel_without_reuse() {
    row(|b| {
        let request = b.request().launch();
        assert!(request.cancel());
        assert_eq!(b.routine_got(), [CANCELLED]);
        assert_eq!(request.arm().send(), Err(CANCELLED));
        assert_eq!(b.routine_got(), []);
        b.assert_works(request.reuse().arm());
    });
}

#[test]
fn a48_complete_a_created_request() {
    row(|b| {
        let request = b.request();
        let complete = || request.complete(SUCCESS);
        if b.verifier {
            b.flags(Rule::CompleteCreatedRequest, || b.breaks(complete));
        } else {
            b.bug_checks(&[7, request.handle], complete);
        }
    });
}

#[test]
fn a49_resend_at_dispatch_level() {
    row(|b| {
        b.in_routine(|request| {
            assert_eq!(b.sim.irql(), DISPATCH_LEVEL);
            b.resend(request, 0);
        });
        b.request().launch();
        for _ in 0..5 {
            b.sim.at_irql(DISPATCH_LEVEL, || b.lower.complete(SUCCESS));
        }
        assert_eq!(b.routine_got(), [SUCCESS; 5]);
        assert_eq!(b.resent(), [(SUCCESS, Ok(())); 5]);
    });
}

#[test]
fn a50_context_and_children_survive() {
    row(|b| {
        let request = b.used_request();
        b.set_context(request.handle, b"request.");
        b.set_context(request.memory, b"memory..");
        b.log();
        request.reuse();
        assert_eq!(b.log(), "");
        assert_eq!(b.context(request.handle), b"request.");
        assert_eq!(b.context(request.memory), b"memory..");
    });
}

#[test]
fn a51_send_and_forget_a_created_request() {
    row(|b| {
        let sent = b.request().format().send_with(SEND_AND_FORGET);
        assert_eq!(sent, Err(INVALID_DEVICE_STATE));
        assert_eq!(b.lower.new_arrivals(), []);
    });
}
