//! Creates, cleanups and closes that a driver above sends by hand, and exclusive devices.

use std::cell::Cell;
use std::rc::Rc;

use kmdf_sim::{Major, Request, Rule, Status};

use crate::probe::{Handle, Probe};
use crate::puppet::*;
use crate::rules::assert_caught;

const SYNCHRONOUS: u64 = 2;
const SEND_AND_FORGET: u64 = 8;

fn exclusive(probe: &Probe, init: u64) {
    probe.wdf("WdfDeviceInitSetExclusive", &[init, 1]);
}

/// Lets creates succeed, and keeps the latest one's WDFFILEOBJECT.
fn watch_creates(probe: &'static Probe) -> Rc<Cell<Handle>> {
    let latest = Rc::new(Cell::new(0));
    let kept = latest.clone();
    probe.on("FileCreate", move |[request, file]| {
        kept.set(file);
        probe.wdf("WdfRequestComplete", &[request, 0]);
    });
    latest
}

#[test]
fn a_create_with_no_file_object_fails_even_if_file_objects_are_optional() {
    for (files, expected) in [
        (NO_FILES, Status::SUCCESS),
        (FILES, Status::DEVICE_CONFIGURATION_ERROR),
        (OPTIONAL_FILES, Status::DEVICE_CONFIGURATION_ERROR),
    ] {
        assert_clean(&with_probe(files, as_it_is, |puppet| {
            let create = puppet.stack.submit(Request::create());
            assert_eq!(create.wait().status, expected);
        }));
    }
}

#[test]
fn an_exclusive_device_takes_no_file_object_to_mean_its_one_file() {
    assert_clean(&with_probe(FILES, exclusive, |puppet| {
        let (probe, latest) = (puppet.probe, watch_creates(puppet.probe));
        let send = |request| puppet.stack.submit(request).wait().status;
        assert_eq!(send(Request::create()), Status::SUCCESS);
        assert_eq!(send(Request::create()), Status::ACCESS_DENIED);
        let file = probe.wdf("WdfDeviceGetFileObject", &[puppet.device(), 0]);
        assert!(file != 0 && file == latest.get());
        assert_eq!(probe.wdf("WdfFileObjectWdmGetFileObject", &[file]), 0);
        assert_eq!(send(Request::close()), Status::SUCCESS);

        puppet.start();
        let file = puppet.stack.open().unwrap();
        let found = probe.wdf("WdfDeviceGetFileObject", &[puppet.device(), 0]);
        let wdm = probe.wdf("WdfFileObjectWdmGetFileObject", &[found]);
        assert_eq!(wdm, file.address());
        file.close();
    }));
}

#[test]
fn asking_for_the_file_of_an_exclusive_device_that_has_none_is_caught() {
    let report = with_probe(OPTIONAL_FILES, exclusive, |puppet| {
        let probe = puppet.probe;
        (probe.create("queue", "create_queue", &[puppet.device()])).unwrap();
        probe.on("Read", |[request, _]| {
            probe.wdf("WdfRequestGetFileObject", &[request]);
        });
        puppet.stack.submit(Request::read(4));
    });
    let call = "WdfRequestGetFileObject";
    assert_caught(&report, Rule::InvalidHandle, call, "head of its empty list");
}

#[test]
fn a_reference_to_no_object_is_caught() {
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        puppet.probe.wdf("ObfReferenceObject", &[0]);
    });
    assert_caught(
        &report,
        Rule::InvalidParameter,
        "ObfReferenceObject",
        "null",
    );
}

#[test]
fn a_close_sent_by_hand_ends_the_file_object_whatever_holds_the_wdm_one() {
    let call = "WdfFileObjectWdmGetFileObject";
    let report = with_probe(FILES, as_it_is, |puppet| {
        let latest = watch_creates(puppet.probe);
        puppet.start();
        let file = puppet.stack.open().unwrap();
        puppet.probe.wdf("ObfReferenceObject", &[file.address()]);
        file.submit(Request::cleanup()).wait();
        assert_eq!(puppet.probe.wdf(call, &[latest.get()]), file.address());
        file.submit(Request::close()).wait();
        puppet.probe.wdf(call, &[latest.get()]);
    });
    assert_caught(&report, Rule::InvalidHandle, call, "has been deleted");
}

fn forward_creates(puppet: &Puppet, flags: u64) {
    let probe = puppet.probe;
    probe.on("FileCreate", move |[request, _]| {
        probe.wdf("WdfRequestFormatRequestUsingCurrentType", &[request]);
        assert_eq!(
            probe.call("send", &[request, probe.target.get(), flags, 0]) as u8,
            1
        );
        let status = probe.wdf("WdfRequestGetStatus", &[request]);
        probe.wdf("WdfRequestComplete", &[request, status]);
    });
    puppet.start();
}

#[test]
fn a_filter_can_forward_a_create_and_wait_for_it() {
    assert_clean(&with_probe(FILES, as_it_is, |puppet| {
        forward_creates(puppet, SYNCHRONOUS);
        let file = puppet.stack.open().unwrap();
        file.close();
        let arrivals = puppet.arrivals().into_iter();
        let seen: Vec<_> = arrivals
            .map(|irp| (irp.major(), irp.file_object()))
            .collect();
        let expected = [Major::Create, Major::Cleanup, Major::Close];
        assert_eq!(seen, expected.map(|major| (major, file.address())));
    }));
}

#[test]
fn a_create_that_is_sent_and_forgotten_is_caught() {
    let report = with_probe(FILES, as_it_is, |puppet| {
        forward_creates(puppet, SEND_AND_FORGET);
        _ = puppet.stack.open();
    });
    assert_caught(
        &report,
        Rule::InvalidParameter,
        "WdfRequestSend",
        "is a create",
    );
}

#[test]
fn a_safe_reference_holds_the_close_off_and_fails_once_that_has_begun() {
    assert_clean(&with_probe(FILES, as_it_is, |puppet| {
        let probe = puppet.probe;
        puppet.start();
        let file = puppet.stack.open().unwrap();
        let reference = move || probe.wdf("ObReferenceObjectSafe", &[file.address()]) as u8;
        assert_eq!(reference(), 1);
        file.close();
        assert!(!file.is_closed());
        probe.on("file cleanup", move |_| assert_eq!(reference(), 0));
        probe.log();
        probe.wdf("ObfDereferenceObject", &[file.address()]);
        assert_eq!(probe.log(), "file cleanup, file destroy");
        assert!(file.is_closed());
    }));
}
