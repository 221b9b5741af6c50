//! Section d, rows o: the order of a filter's callbacks. `lower` is the IRP reaching the bottom.

use crate::prelude::*;

const POWER_OFF: &str = "D0Exit(D3Final), ReleaseHardware";
const TEARDOWN: &str = "queue cleanup, request cleanup, memory cleanup, device cleanup, \
    queue destroy, request destroy, memory destroy, lower, device destroy";
const BARE_TEARDOWN: &str = "queue cleanup, device cleanup, queue destroy, lower, device destroy";

/// Checks the default target's state in every callback.
fn watch_target(b: &'static Bench) {
    let callbacks = "PrepareHardware ReleaseHardware D0Entry D0Exit SmioInit SmioSuspend \
        SmioRestart SmioFlush SmioCleanup QueryStop QueryRemove SurpriseRemoval";
    for callback in callbacks.split(' ').chain(["queue cleanup"]) {
        b.on(callback, move |_| {
            assert_eq!(b.target_state(), State::Started, "{callback}")
        });
    }
    b.on("device cleanup", |_| {
        assert_eq!(b.target_state(), State::Deleted)
    });
}

/// A started device, with a request and a memory object as its children.
fn started(scenario: impl Fn(&'static Bench)) {
    row(|b| {
        b.create_request(b.device.get(), b.target.get()).unwrap();
        b.memory(b.device.get(), 64);
        watch_target(b);
        scenario(b);
    });
}

fn added(scenario: impl Fn(&'static Bench)) {
    row_with(Setup::NOT_STARTED, |b| {
        assert_eq!(b.log(), "DeviceAdd");
        watch_target(b);
        scenario(b);
    });
}

#[test]
fn o01_add_and_start() {
    added(|b| {
        assert_eq!(b.stack.start(), SUCCESS);
        assert_eq!(
            b.log(),
            "lower, PrepareHardware, D0Entry(D3Final), SmioInit"
        );
    });
}

#[test]
fn o02_d3_then_d0() {
    started(|b| {
        b.stack.sleep();
        assert_eq!(b.log(), "SmioSuspend, D0Exit(D3), lower");
        b.stack.resume();
        assert_eq!(b.log(), "lower, D0Entry(D3), SmioRestart");
    });
}

#[test]
fn o03_rebalance() {
    started(|b| {
        assert_eq!(b.stack.query_stop(), SUCCESS);
        assert_eq!(b.log(), "QueryStop, lower");
        b.stack.stop();
        assert_eq!(b.log(), format!("SmioSuspend, {POWER_OFF}, lower"));
        assert_eq!(b.stack.start(), SUCCESS);
        assert_eq!(
            b.log(),
            "lower, PrepareHardware, D0Entry(D3Final), SmioRestart"
        );
    });
}

#[test]
fn o04_cancelled_queries() {
    started(|b| {
        assert_eq!(b.stack.query_stop(), SUCCESS);
        b.stack.cancel_stop();
        assert_eq!(b.log(), "QueryStop, lower, lower");
        assert_eq!(b.stack.query_remove(), SUCCESS);
        b.stack.cancel_remove();
        assert_eq!(b.log(), "QueryRemove, lower, lower");
    });
}

#[test]
fn o05_orderly_removal_and_unload() {
    started(|b| {
        b.create_request(0, b.target.get()).unwrap();
        assert_eq!(b.stack.query_remove(), SUCCESS);
        assert_eq!(b.log(), "QueryRemove, lower");
        b.stack.remove();
        let expected = format!("SmioSuspend, {POWER_OFF}, SmioFlush, SmioCleanup, {TEARDOWN}");
        assert_eq!(b.log(), expected);
        b.unload();
        assert_eq!(b.log(), "DriverUnload, request cleanup, request destroy");
    });
}

#[test]
fn o06_surprise_removal() {
    started(|b| {
        b.stack.surprise_remove();
        let expected = format!("SurpriseRemoval, SmioSuspend, {POWER_OFF}, SmioFlush, lower");
        assert_eq!(b.log(), expected);
        b.stack.remove();
        assert_eq!(b.log(), format!("SmioCleanup, {TEARDOWN}"));
    });
}

#[test]
fn o08_lower_fails_start() {
    added(|b| {
        b.stack.fail_next_start(NO_SUCH_DEVICE);
        assert_eq!(b.stack.start(), NO_SUCH_DEVICE);
        assert_eq!(b.log(), "lower");
        b.stack.remove();
        assert_eq!(b.log(), BARE_TEARDOWN);
    });
}

#[test]
fn o09_smio_init_fails() {
    added(|b| {
        b.fail("SmioInit", CHOSEN);
        assert_eq!(b.stack.start(), DEVICE_POWER_FAILURE);
        let up = "lower, PrepareHardware, D0Entry(D3Final), SmioInit";
        assert_eq!(b.log(), format!("{up}, {POWER_OFF}, SmioFlush"));
        b.stack.remove();
        assert_eq!(b.log(), format!("SmioCleanup, {BARE_TEARDOWN}"));
    });
}

#[test]
fn o10_smio_restart_fails() {
    started(|b| {
        b.fail("SmioRestart", CHOSEN);
        b.stack.sleep();
        b.log();
        b.stack.resume();
        let expected = format!("lower, D0Entry(D3), SmioRestart, {POWER_OFF}, SmioFlush");
        assert_eq!(b.log(), expected);
        b.stack.surprise_remove();
        assert_eq!(b.log(), "SurpriseRemoval, lower");
        b.stack.remove();
        assert_eq!(b.log(), format!("SmioCleanup, {TEARDOWN}"));
    });
}

#[test]
fn o11_removed_before_start() {
    added(|b| {
        b.stack.remove();
        assert_eq!(b.log(), BARE_TEARDOWN);
    });
}
