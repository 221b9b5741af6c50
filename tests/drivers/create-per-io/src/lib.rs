//! Benchmark baseline: the bare reuse loop, but with a new request and new memory for each read.
//! It is not fit for a real machine.

#![no_std]

extern crate alloc;
extern crate wdk_panic;

#[path = "../../bare-reuse/src/baseline.rs"]
mod baseline;

use kmdf::request::{Created, Done, Idle, Request};

#[inline(always)]
fn renew<'d>(
    filter: &baseline::Filter<'d>,
    request: Request<'d, Created, Done>,
) -> Option<Request<'d, Created, Idle>> {
    drop(request);
    filter.create_request()
}
