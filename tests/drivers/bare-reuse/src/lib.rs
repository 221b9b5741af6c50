//! Benchmark baseline: a reuse loop with no order, back-off or stop. It is the floor for the
//! filter's cost, and is not fit for a real machine.

#![no_std]

extern crate alloc;
extern crate wdk_panic;

mod baseline;

use kmdf::Status;
use kmdf::request::{Created, Done, Idle, Request, ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT};

#[inline(always)]
fn renew<'d>(
    _: &baseline::Filter<'d>,
    request: Request<'d, Created, Done>,
) -> Option<Request<'d, Created, Idle>> {
    let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
    request.reuse(&params).ok()
}
