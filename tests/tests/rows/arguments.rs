//! Section a: the arguments of `WdfRequestReuse`.

use crate::prelude::*;

const REQUEST_TYPE: u64 = 0x1008;

fn is_refused_without_effect(b: &Bench, params: Reuse) {
    let request = b.request().arm();
    assert_eq!(request.try_reuse(params), INVALID_PARAMETER);
    b.assert_works(request);
}

#[test]
fn a01_wrong_size() {
    row(|b| {
        for size in [0, 23, 32] {
            is_refused_without_effect(
                b,
                Reuse {
                    size,
                    ..Reuse::PLAIN
                },
            );
        }
    });
}

#[test]
fn a02_unknown_flags() {
    row(|b| {
        for flags in [4, 0x8000_0000] {
            is_refused_without_effect(
                b,
                Reuse {
                    flags,
                    ..Reuse::PLAIN
                },
            );
        }
    });
}

#[test]
fn a03_private_flag_on_a_created_request() {
    row(|b| {
        let request = b.request();
        let status = b.breaks(|| request.try_reuse(Reuse::MUST_COMPLETE));
        assert_eq!((status, request.status()), (INVALID_DEVICE_REQUEST, CHOSEN));
    });
}

#[test]
fn a04_private_flag_without_an_irp() {
    row(|b| {
        let request = b.request_without_target();
        let status = b.breaks(|| request.try_reuse(Reuse::MUST_COMPLETE));
        assert_eq!(status, INVALID_PARAMETER);
    });
}

#[test]
fn a05_private_flag_on_a_delivered_request() {
    row(|b| {
        let (request, _) = b.delivered();
        assert_eq!(request.try_reuse(Reuse::MUST_COMPLETE), SUCCESS);
        request.complete(SUCCESS);
    });
}

#[test]
fn a06_private_flag_without_a_current_location() {
    row(|b| {
        let irp = Irp::allocate(b);
        let request = b.request_from(irp, false);
        let status = b.breaks(|| request.try_reuse(Reuse::MUST_COMPLETE));
        assert_eq!(status, INVALID_DEVICE_REQUEST);
        request.delete();
        irp.free();
    });
}

#[test]
fn a07_private_flag_with_a_current_location() {
    row(|b| {
        let irp = Irp::allocate(b);
        b.call("enter_next_location", &[irp.address]);
        let request = b.request_from(irp, false);
        assert_eq!(request.try_reuse(Reuse::MUST_COMPLETE), SUCCESS);
        request.complete(NO_SUCH_DEVICE);
        assert_eq!(b.log(), "IrpCompleted");
        assert_eq!(irp.status(), NO_SUCH_DEVICE);
        request.delete();
        irp.free();
    });
}

#[test]
fn a08_null_params() {
    row(|b| {
        let request = b.request();
        b.bug_checks(&[4, 0], || b.wdf("WdfRequestReuse", &[request.handle, 0]));
    });
}

#[test]
fn a09_null_handle() {
    row(|b| b.bug_checks(&[5, 0, REQUEST_TYPE], || b.pair(0, 0).reuse()));
}

#[test]
fn a10_handle_of_another_type() {
    row(|b| {
        let memory = b.request().memory;
        b.bug_checks(&[5, memory, REQUEST_TYPE], || b.pair(memory, 0).reuse());
    });
}

#[test]
fn a11_made_up_handle() {
    row(|b| b.dies_of(Rule::InvalidHandle, || b.pair(0x1230, 0).reuse()));
}

#[test]
fn a12_deleted_handle() {
    row(|b| {
        let request = b.request();
        request.delete();
        b.dies_of(Rule::InvalidReqAccessLocal, || request.reuse());
    });
}

#[test]
fn a47_irql() {
    row(|b| {
        let request = b.request();
        b.sim.at_irql(DISPATCH_LEVEL, || request.reuse());
        b.flags(Rule::KmdfIrql, || b.sim.at_irql(5, || request.reuse()));
    });
}

#[test]
fn a52_new_irp_without_its_flag() {
    row(|b| {
        let (request, other) = (b.request(), Irp::allocate(b));
        let own = request.irp().address;
        let params = Reuse {
            new_irp: other.address,
            ..Reuse::PLAIN
        };
        assert_eq!(request.try_reuse(params), SUCCESS);
        assert_eq!(request.irp().address, own);
        other.free();
    });
}
