//! One test for each way to break each rule.

use kmdf_sim::{Config, Fatal, Report, Request, Rule, Status, Violation};

use crate::puppet::{NO_FILES, as_it_is, with_probe};
use crate::{Act, Reads, WRONG, perform, perform_with, request, with_driver};

const COMPLETE: &str = "WdfRequestCompleteWithInformation";

/// Checks that the first violation is `rule`, in `call`, and that its text says so and more.
#[track_caller]
pub fn assert_caught<'a>(
    report: &'a Report,
    rule: Rule,
    call: &str,
    phrase: &str,
) -> &'a Violation {
    let violation = report
        .violations
        .first()
        .unwrap_or_else(|| panic!("not caught: {report}"));
    assert_eq!((violation.rule, violation.call), (rule, call), "{report}");
    let text = violation.to_string();
    for part in [&rule.to_string(), call, phrase] {
        assert!(text.contains(part), "no {part:?} in: {text}");
    }
    violation
}

/// Each line is a test: the act, the rule, the call, and a phrase from the message or history.
macro_rules! caught {
    ($($test:ident: $act:ident => $rule:ident in $call:literal, $phrase:literal;)*) => {$(
        #[test]
        fn $test() {
            let report = perform(Act::$act);
            assert_eq!(assert_caught(&report, Rule::$rule, $call, $phrase).driver, "wrong");
        }
    )*};
}

caught! {
    driver_create_outside_driver_entry: CreateDriverAgain => DriverCreate in "WdfDriverCreate", "only once";
    use_after_completion: UseCompletedRequest => InvalidReqAccess in "WdfRequestGetStatus", "arrived, EvtIoDeviceControl, WdfRequestComplete";
    use_after_deletion: UseDeletedRequest => InvalidReqAccessLocal in "WdfRequestReuse", "created, deleted";
    passive_call_from_a_dpc: PassiveCallInRoutine => KmdfIrql in "KeDelayExecutionThread", "CompletionRoutine runs at IRQL 2";
    passive_call_under_a_lock: PassiveCallUnderLock => KmdfIrql2 in "KeDelayExecutionThread", "raised the IRQL";
    wait_under_a_lock: WaitUnderLock => KmdfIrqlExplicit in "KeWaitForSingleObject", "waiting needs IRQL 1";
    success_after_a_failed_send: IgnoreFailedSend => ReqSendFail in "WdfRequestComplete", "refused with STATUS_INVALID_DEVICE_STATE";
    nothing_after_a_failed_send: ForgetFailedSend => ReqSendFail in "WdfRequestSend", "has not been completed";
    a17_routine_set_before_the_reuse: RoutineBeforeReuse => SendWithoutRoutine in "WdfRequestSend", "WdfRequestSetCompletionRoutine, WdfRequestReuse";
    a22_format_before_the_reuse: FormatBeforeReuse => SendWithoutFormat in "WdfRequestSend", "WdfIoTargetFormatRequestForRead, WdfRequestReuse";
    a29_format_in_flight: FormatInFlight => RequestInFlight in "WdfIoTargetFormatRequestForRead", "WdfRequestSend, sent";
    reuse_in_flight: ReuseInFlight => RequestInFlight in "WdfRequestReuse", "reused while in flight";
    send_in_flight: SendInFlight => RequestInFlight in "WdfRequestSend", "sent while in flight";
    delete_in_flight: DeleteInFlight => RequestInFlight in "WdfObjectDelete", "deleted while in flight";
    completion_with_memory_lent: CompleteWhileLent => MemoryStillLent in "WdfRequestComplete", "WdfRequestRetrieveInputMemory";
    double_completion: CompleteTwice => DoubleCompletion in "WdfRequestComplete", "completed with STATUS_SUCCESS, WdfRequestComplete";
    missing_completion: NeverComplete => MissingCompletion in "EvtIoDeviceControl", "arrived, EvtIoDeviceControl";
    completion_of_a_created_request: CompleteCreated => CompleteCreatedRequest in "WdfRequestComplete", "created request";
    completion_while_cancelable: CompleteWhileCancelable => CancelProtocol in "WdfRequestComplete", "WdfRequestMarkCancelableEx";
    handle_of_another_type: WrongHandleType => InvalidHandle in "WdfRequestReuse", "WDFIOTARGET was passed for a WDFREQUEST";
    null_parameter: NullParameter => InvalidParameter in "WdfRequestReuse", "null";
    irp_freed_twice: FreeIrpTwice => IrpMisuse in "IoFreeIrp", "freed";
    lock_acquired_twice: AcquireTwice => LockMisuse in "WdfSpinLockAcquire", "already holds";
    lock_released_unheld: ReleaseUnheld => LockMisuse in "WdfSpinLockRelease", "does not hold";
    lock_held_at_return: ReturnHoldingLock => LockMisuse in "EvtIoDeviceControl", "holding a spin lock";
    overrun_by_one_byte: OverrunByOne => PoolOverrun in "ExFreePool", "64-byte pool block tagged 'Oops'";
    overrun_into_the_guard_page: OverrunFar => PoolOverrun in "EvtIoDeviceControl", "offset 128";
    use_of_freed_pool: UseFreedPool => UseAfterFree in "EvtIoDeviceControl", "after ExFreePool freed it";
    pool_freed_twice: FreeTwice => BadFree in "ExFreePool", "freed already";
    paged_memory_under_a_lock: TouchPagedUnderLock => PagedAtDispatch in "EvtIoDeviceControl", "is paged";
    leaked_pool: LeakPool => Leak in "unload", "tagged 'Oops' from ExAllocatePool2";
    leaked_irp: LeakIrp => Leak in "unload", "IRP from IoAllocateIrp";
    leaked_reference: LeakReference => Leak in "unload", "WDFREQUEST with 1 outstanding";
    one_huge_frame: BigFrame => StackUse in "memset", "1 callbacks deep";
    recursion_without_calls: RecurseForEver => StackUse in "EvtIoDeviceControl", "overflowed";
    polling_under_a_lock: PollUnderLock => DispatchTime in "WdfIoTargetGetState", "DISPATCH_LEVEL";
}

/// Has the probe complete a read of 4 bytes.
fn complete_read(status: Status, information: u64) -> Report {
    with_probe(NO_FILES, as_it_is, |puppet| {
        let probe = puppet.probe;
        (probe.create("queue", "create_queue", &[puppet.device()])).unwrap();
        probe.on("Read", move |[request, _]| {
            probe.wdf(COMPLETE, &[request, status.0.into(), information]);
        });
        puppet.stack.submit(Request::read(4));
    })
}

#[test]
fn completion_with_more_than_the_length() {
    assert!(complete_read(Status::SUCCESS, 4).is_clean());
    let report = complete_read(Status::SUCCESS, 5);
    assert_caught(&report, Rule::InvalidParameter, COMPLETE, "room for 4");
}

#[test]
fn completion_with_status_pending() {
    let report = complete_read(Status::PENDING, 0);
    assert_caught(&report, Rule::InvalidParameter, COMPLETE, "STATUS_PENDING");
}

#[test]
fn a_second_send_that_is_forgotten_and_not_formatted_again() {
    const SEND_AND_FORGET: u64 = 8;
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        let (probe, target) = (puppet.probe, puppet.probe.target.get());
        (probe.create("queue", "create_queue", &[puppet.device()])).unwrap();
        probe.on("Read", move |[request, _]| {
            probe.wdf("WdfRequestFormatRequestUsingCurrentType", &[request]);
            probe.call("set_routine", &[request]);
            probe.call("send", &[request, target, 0, 0]);
        });
        probe.on("routine", move |[request, _]| {
            probe.call("send", &[request, target, SEND_AND_FORGET, 0]);
        });
        puppet.stack.submit(Request::read(4));
        puppet.arrivals()[0].complete(Status::SUCCESS, &[]);
    });
    assert_caught(&report, Rule::SendWithoutFormat, "WdfRequestSend", "wiped");
}

#[test]
fn driver_entry_without_driver_create() {
    let outcome = kmdf_sim::run(Config::default(), |sim| {
        sim.load_with(&WRONG, |driver| {
            sim.write_memory(driver.export("SKIP_DRIVER_CREATE").unwrap(), &[1])
        })
    });
    assert_caught(
        &outcome.report,
        Rule::DriverCreate,
        "DriverEntry",
        "without calling",
    );
    // The next run reuses the mapping, and must not inherit the variable.
    assert!(perform(Act::ReuseCorrectly).is_clean());
}

#[test]
fn resending_from_inline_completions_uses_up_the_stack() {
    let report = perform_with(Config::default(), Reads::AtOnce, Act::ResendForEver);
    assert_caught(&report, Rule::StackUse, "WdfRequestReuse", "callbacks deep");
    assert!(
        (20..40).contains(&report.drivers[0].max_nesting),
        "{report}"
    );
}

#[test]
fn write_to_a_completed_buffer() {
    let found_later = perform(Act::WriteCompletedBuffer);
    assert_caught(
        &found_later,
        Rule::UseAfterFree,
        "",
        "written after WdfRequestComplete freed it",
    );

    let config = Config {
        protect_freed_io: true,
        ..Config::default()
    };
    let found_at_once = perform_with(config, Reads::InDpc, Act::WriteCompletedBuffer);
    assert_caught(
        &found_at_once,
        Rule::UseAfterFree,
        "EvtIoDeviceControl",
        "I/O buffer",
    );
}

#[test]
fn waiting_for_ever_is_a_hang() {
    let report = perform(Act::WaitForEver);
    assert_eq!(report.fatal, Some(Fatal::Hang));
    assert!(report.has(Rule::Hang));
    assert!(
        report
            .to_string()
            .contains("waits for an event in wrong's KeWaitForSingleObject"),
        "{report}"
    );
}

fn take_locks_in_both_orders(cpus: usize, seed: u64) -> Report {
    let config = Config {
        cpus,
        seed,
        ..Config::default()
    };
    let race = |sim: kmdf_sim::Sim, _, file: kmdf_sim::File| {
        let threads = [Act::LockAThenB, Act::LockBThenA]
            .map(|act| sim.spawn(move || file.submit(request(act)).wait()));
        threads.map(|thread| thread.join())
    };
    with_driver(config, Reads::InDpc, race).report
}

#[test]
fn opposite_lock_orders_deadlock_on_two_cpus_only() {
    let mut on_two = (0..200).map(|seed| take_locks_in_both_orders(2, seed));
    let report = on_two
        .find(|report| !report.is_clean())
        .expect("no schedule deadlocked");
    assert_caught(
        &report,
        Rule::Deadlock,
        "WdfSpinLockAcquire",
        "waits for a spin lock",
    );
    assert!((0..200).all(|seed| take_locks_in_both_orders(1, seed).is_clean()));
}

#[test]
fn kmdf_verifier_alone_misses_three_reuse_mistakes() {
    let config = Config {
        kmdf_verifier: true,
        stop_on_violation: false,
        ..Config::default()
    };
    let breaks = |act| perform_with(config.clone(), Reads::InDpc, act).breaks.len();
    assert_eq!(
        [
            Act::RoutineBeforeReuse,
            Act::FormatBeforeReuse,
            Act::FormatInFlight
        ]
        .map(breaks),
        [0; 3]
    );
    assert_eq!(breaks(Act::DeleteInFlight), 1);
}
