//! Section a: `WDF_REQUEST_REUSE_SET_NEW_IRP`, requests made from an IRP, and delivered requests.

use crate::prelude::*;

fn live_irps(b: &Bench) -> u64 {
    b.driver.stats().live.irps
}

/// Gives `request` a new IRP and deletes it, after which `kept` other IRPs are still allocated.
fn takes_a_new_irp(b: &Bench, request: Request, kept: u64) {
    let new = Irp::allocate(b);
    assert_eq!(request.try_reuse(Reuse::new_irp(new.address)), SUCCESS);
    assert_eq!(request.irp().address, new.address);
    assert_eq!((new.status(), new.cancel_flag()), (Irp::MARK, true));
    assert_eq!(live_irps(b), kept + 1);
    request.delete();
    assert_eq!(live_irps(b), kept + 1);
    new.free();
}

fn takes_a_null_irp(b: &Bench, request: Request) {
    assert_eq!(request.try_reuse(Reuse::new_irp(0)), SUCCESS);
    assert_eq!(live_irps(b), 0);
    request.format();
    assert_eq!(live_irps(b), 1);
    request.delete();
    assert_eq!(live_irps(b), 0);
}

#[test]
fn a31_new_irp_for_a_created_request() {
    row(|b| takes_a_new_irp(b, b.request(), 0));
}

#[test]
fn a32_null_irp_for_a_created_request() {
    row(|b| takes_a_null_irp(b, b.request()));
}

#[test]
fn a33_new_irp_without_a_target() {
    row(|b| takes_a_new_irp(b, b.request_without_target(), 0));
}

#[test]
fn a34_null_irp_without_a_target() {
    row(|b| takes_a_null_irp(b, b.request_without_target()));
}

#[test]
fn a35_new_irp_when_the_request_frees() {
    row(|b| takes_a_new_irp(b, b.request_from(Irp::allocate(b), true), 0));
}

#[test]
fn a37_new_irp_when_the_driver_frees() {
    row(|b| {
        let old = Irp::allocate(b);
        takes_a_new_irp(b, b.request_from(old, false), 1);
        old.free();
    });
}

fn delivered_keeps_its_irp(b: &Bench, new_irp: u64) {
    let (request, io) = b.delivered();
    let status = request.try_reuse(Reuse::new_irp(new_irp));
    assert_eq!(status, REQUEST_INVALID_STATE);
    assert_eq!(request.irp().address, io.irp_address());
    request.complete(NO_SUCH_DEVICE);
    assert_eq!(io.wait().status, NO_SUCH_DEVICE);
}

#[test]
fn a39_new_irp_for_a_delivered_request() {
    row(|b| {
        let new = Irp::allocate(b);
        delivered_keeps_its_irp(b, new.address);
        new.free();
    });
}

#[test]
fn a40_null_irp_for_a_delivered_request() {
    row(|b| delivered_keeps_its_irp(b, 0));
}

#[test]
fn a41_refused_reuse_clears_the_routine() {
    row(|b| {
        let request = b.delivered().0.format_as_current().set_routine();
        assert_eq!(request.try_reuse(Reuse::new_irp(0)), REQUEST_INVALID_STATE);
        let sent = b.breaks(|| request.send());
        assert_eq!(sent, Err(INVALID_DEVICE_REQUEST));
        request.complete(INVALID_DEVICE_REQUEST);
    });
}

#[test]
fn a53_own_irp_as_the_new_one() {
    row(|b| {
        let request = b.request();
        let own = request.irp().address;
        let status = b.flags(Rule::IrpMisuse, || request.try_reuse(Reuse::new_irp(own)));
        assert_eq!((status, live_irps(b)), (SUCCESS, 0));
        assert_eq!(request.irp().address, own);
    });
}

#[test]
fn a42_plain_reuse_when_the_request_frees() {
    row(|b| {
        let irp = Irp::allocate(b);
        let request = b.request_from(irp, true);
        assert_eq!(request.try_reuse(Reuse::status(CHOSEN)), SUCCESS);
        assert_eq!((irp.status(), irp.cancel_flag()), (CHOSEN, false));
    });
}

#[test]
fn a43_plain_reuse_when_the_driver_frees() {
    row(|b| {
        let irp = Irp::allocate(b);
        let request = b.request_from(irp, false);
        assert_eq!(request.try_reuse(Reuse::status(CHOSEN)), SUCCESS);
        assert_eq!((irp.status(), irp.cancel_flag()), (Irp::MARK, true));
        request.delete();
        irp.free();
    });
}

fn cancelled_by_its_sender(b: &'static Bench) -> Request {
    let (request, io) = b.delivered();
    io.cancel();
    assert!(request.is_cancelled() && request.irp().cancel_flag());
    b.in_routine(|request| request.complete(request.status()));
    request
}

#[test]
fn a44_reuse_loses_the_senders_cancel() {
    row(|b| {
        let request = cancelled_by_its_sender(b);
        let request = b.flags(kmdf_sim::Rule::CancelErased, || request.reuse());
        assert!(!request.is_cancelled() && !request.irp().cancel_flag());
        assert_eq!(request.format_as_current().set_routine().send(), Ok(()));
        assert!(!b.lower.arrival().cancelled);
        assert_eq!(b.routine_got(), []);
        b.lower.complete(SUCCESS);
    });
}

#[test]
fn a45_without_reuse_the_cancel_goes_down() {
    row(|b| {
        let request = cancelled_by_its_sender(b);
        assert_eq!(request.format_as_current().set_routine().send(), Ok(()));
        assert!(b.lower.arrival().cancelled);
        assert_eq!(b.routine_got(), [CANCELLED]);
    });
}
