//! Section g: the file object that a lower driver finds on a request.

use crate::prelude::*;

/// `WDF_FILEOBJECT_CLASS`.
const NOT_CONFIGURED: u32 = 0;
const FS_CONTEXT: u32 = 2;
const DEFAULT_CLASS: u32 = 4;
const CAN_BE_OPTIONAL: u32 = 1 << 31;

fn file_of(request: Request) -> Handle {
    request.wdf("WdfRequestGetFileObject")
}

/// Sends the filter's own read to the KMDF driver below, which completes it.
#[track_caller]
fn assert_completes(b: &Bench, request: Request) {
    assert_eq!(request.send(), Ok(()));
    assert_eq!(b.routine_got(), [SUCCESS]);
}

fn finds_no_file(class: u32, verifier_objects: bool) {
    row_with(Setup::kmdf_below(class), |b| {
        b.below_reads(|request| assert_eq!(file_of(request), 0));
        let read = || assert_completes(b, b.request().arm());
        if verifier_objects {
            b.breaks(read)
        } else {
            read()
        }
    });
}

#[test]
fn g01_wdm_lower() {
    row(|b| {
        b.request().launch();
        assert_eq!(b.lower.arrival().file, 0);
        b.lower.complete(SUCCESS);
        assert_eq!(b.routine_got(), [SUCCESS]);
    });
}

#[test]
fn g02_no_file_configuration() {
    finds_no_file(NOT_CONFIGURED, false);
}

#[test]
fn g03_lower_never_asks() {
    row_with(Setup::kmdf_below(DEFAULT_CLASS), |b| {
        let below = b.below.unwrap();
        below.log();
        b.below_reads(|_| ());
        assert_completes(b, b.request().arm());
        assert_eq!(below.log(), "Read");
    });
}

#[test]
fn g04_default_class() {
    finds_no_file(DEFAULT_CLASS, true);
}

#[test]
fn g05_fs_context_class() {
    finds_no_file(FS_CONTEXT, true);
}

#[test]
fn g06_optional_class() {
    finds_no_file(DEFAULT_CLASS | CAN_BE_OPTIONAL, false);
}

#[test]
fn g07_context_of_the_missing_file() {
    row_with(Setup::kmdf_below(DEFAULT_CLASS), |b| {
        b.below_reads(|request| {
            let file = b.breaks(|| file_of(request));
            b.bug_checks(&[4, 0], || request.probe.context(file));
        });
        b.request().launch();
        panic!("the read did not reach the lower driver");
    });
}

#[test]
fn g08_file_object_written_after_the_format() {
    row_with(Setup::kmdf_below(DEFAULT_CLASS), |b| {
        let below = b.below.unwrap();
        below.on("FileCreate", |[request, file]| {
            below.set_context(file, b"the file");
            below.wdf("WdfRequestComplete", &[request, 0]);
        });
        let file = b.stack.open().unwrap();

        b.below_reads(move |request| {
            let found = file_of(request);
            assert_eq!(
                below.wdf("WdfFileObjectWdmGetFileObject", &[found]),
                file.address()
            );
            assert_eq!(below.context(found), b"the file");
        });
        let request = b.request().arm();
        b.call(
            "set_next_file_object",
            &[request.irp().address, file.address()],
        );
        assert_completes(b, request);

        b.below_reads(|request| assert_eq!(file_of(request), 0));
        b.breaks(|| assert_completes(b, request.reuse().arm()));
        file.close();
    });
}

/// Sends what `prepare` makes of a read on an open file. Returns whether the file went with it.
fn carries_the_file(b: &Bench, prepare: impl Fn(Request) -> Request) -> bool {
    let file = b.stack.open().unwrap();
    let (delivered, _) = b.delivered_on(Some(file));
    b.lower.new_arrivals();
    let sent = prepare(delivered).set_routine();
    assert_eq!(sent.send(), Ok(()));
    let found = b.lower.arrival().file;
    assert!(found == 0 || found == file.address());
    b.lower.complete(SUCCESS);
    sent.reuse();
    delivered.complete(SUCCESS);
    file.close();
    found != 0
}

#[test]
fn g09_own_read_into_delivered_memory() {
    row(|b| {
        assert!(!carries_the_file(b, |read| b
            .request()
            .using(read.memory)
            .format()))
    });
}

#[test]
fn g10_forwarded_read() {
    row(|b| {
        assert!(carries_the_file(b, Request::format_as_current));
        assert!(carries_the_file(b, Request::format));
    });
}
