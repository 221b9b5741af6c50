//! Section a: calls on a request that is in flight.

use kmdf_sim::Fatal;

use crate::prelude::*;

#[test]
fn a27_reuse() {
    row(|b| {
        let request = b.request().launch();
        b.flags(Rule::RequestInFlight, || b.breaks(|| request.reuse()));
        b.hangs(|| b.stop_target(Stop::CancelSentIo));
    });
}

#[test]
fn a28_send() {
    row(|b| {
        let request = b.request().launch();
        b.bug_checks(&[6, 3, request.handle], || request.send());
    });
}

#[test]
fn a54_reuse_format_and_send() {
    row(|b| {
        let request = b.request().launch();
        b.flags(Rule::RequestInFlight, || b.breaks(|| request.reuse()).arm());
        b.bug_checks(&[6, 3, request.handle], || request.send());
    });
}

#[test]
fn a29_format() {
    row(|b| {
        let request = b.request().launch();
        let held_below = request.irp().address;
        b.flags(Rule::RequestInFlight, || request.format());
        assert_ne!(request.irp().address, held_below);
        assert_eq!(b.driver.stats().live.irps, 1);
        b.dies(
            |report| matches!(report.fatal, Some(Fatal::BugCheck { code: 0x44, .. })),
            || b.lower.complete(SUCCESS),
        );
    });
}

#[test]
fn a30_delete() {
    row(|b| {
        let request = b.request().launch();
        b.flags(Rule::RequestInFlight, || b.breaks(|| request.delete()));
        assert!(b.log().contains("request cleanup"));
        b.lower.complete(SUCCESS);
        assert_eq!(b.routine_got(), [SUCCESS]);
        assert_eq!(b.log(), "routine, request destroy");
    });
}
