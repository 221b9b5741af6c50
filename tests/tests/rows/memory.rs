//! Section c: a created request that is formatted with a delivered request's memory.

use crate::prelude::*;

const DIRECT: Setup = Setup::io(IoType::Direct);

/// Lends the memory, runs `then` on the borrower, and finds the lender impossible to complete.
fn still_lent(setup: Setup, then: fn(&Bench, Request)) {
    row_with(setup, |b| {
        let (lender, _) = b.delivered();
        then(b, b.request().using(lender.memory).arm());
        b.bug_checks(&[3, lender.handle, 1], || lender.complete(SUCCESS));
    });
}

/// Lends the memory, runs `then` on the borrower after its send, and completes the lender.
fn given_back(setup: Setup, then: fn(&Bench, Request)) {
    row_with(setup, |b| {
        let (lender, io) = b.delivered();
        let borrower = b.request().using(lender.memory).arm();
        b.assert_works(borrower);
        then(b, borrower);
        lender.complete(SUCCESS);
        assert_eq!(io.wait().status, SUCCESS);
    });
}

fn given_back_in_the_routine(release: fn(Request)) {
    row(|b| {
        let (lender, io) = b.delivered();
        b.in_routine(move |borrower| {
            release(borrower);
            lender.complete(SUCCESS);
        });
        b.assert_works(b.request().using(lender.memory).arm());
        assert_eq!(io.wait().status, SUCCESS);
    });
}

#[test]
fn c01_no_reuse() {
    still_lent(Setup::DEFAULT, Bench::assert_works);
}

#[test]
fn c02_reuse() {
    given_back(Setup::DEFAULT, |_, borrower| _ = borrower.reuse());
}

#[test]
fn c03_delete() {
    given_back(Setup::DEFAULT, |_, borrower| borrower.delete());
}

#[test]
fn c04_format_with_other_memory() {
    given_back(Setup::DEFAULT, |b, borrower| {
        borrower.using(b.memory(borrower.handle, 16)).format();
    });
}

#[test]
fn c05_never_sent() {
    still_lent(Setup::DEFAULT, |_, _| ());
}

#[test]
fn c08_delete_in_the_routine() {
    given_back_in_the_routine(Request::delete);
}

#[test]
fn c09_reuse_in_the_routine() {
    given_back_in_the_routine(|borrower| _ = borrower.reuse());
}

#[test]
fn c10_direct_io_no_reuse() {
    still_lent(DIRECT, Bench::assert_works);
}

#[test]
fn c11_direct_io_reuse() {
    given_back(DIRECT, |_, borrower| _ = borrower.reuse());
}

#[test]
fn c12_own_memory_deleted() {
    row(|b| {
        let request = b.used_request();
        b.log();
        b.delete(request.memory);
        assert_eq!(b.log(), "memory cleanup");
        request.reuse();
        assert_eq!(b.log(), "memory destroy");
    });
}
