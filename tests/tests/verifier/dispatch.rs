//! IRPs that a driver sees before the framework has made a request for them.

use std::cell::Cell;
use std::rc::Rc;

use kmdf_sim::{Faults, IoType, Major, PnpEvent, Request, Rule, Status, When};

use crate::probe::{Handle, Probe};
use crate::puppet::*;
use crate::rules::assert_caught;

const CODE: u32 = 0x0022_2003;

fn intercept(puppet: &Puppet, major: Major) -> Status {
    let arguments = [puppet.device(), major.code().into(), 0xC0FFEE];
    Status(puppet.probe.call("intercept", &arguments) as u32)
}

fn preprocess(major: Major) -> impl Fn(&Probe, u64) {
    move |probe, init| assert_eq!(probe.call("preprocess", &[init, major.code().into()]), 0)
}

fn send_reads_to(puppet: &Puppet, queue: Handle) {
    let (probe, device) = (puppet.probe, puppet.device());
    assert_eq!(intercept(puppet, Major::Read), Status::SUCCESS);
    probe.on("Dispatch", move |[irp, _]| {
        probe.wdf("WdfDeviceWdmDispatchIrpToIoQueue", &[device, irp, queue, 0]);
    });
}

#[test]
fn an_irp_handed_back_goes_down_on_its_senders_thread_with_no_request() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (sim, probe, stack, device) = (puppet.sim, puppet.probe, puppet.stack, puppet.device());
        assert_eq!(intercept(puppet, Major::DeviceControl), Status::SUCCESS);
        probe.on("Dispatch", move |[irp, context]| {
            probe.wdf("WdfDeviceWdmDispatchIrp", &[device, irp, context]);
        });
        (probe.driver).hook("EvtDeviceWdmIrpDispatch", When::Before, move |call| {
            assert_eq!(call.arguments[..5], [device, 14, 0, CODE.into(), 0xC0FFEE]);
        });
        puppet.start();
        let sender = sim.spawn(move || {
            sim.at_irql(1, || stack.submit(Request::ioctl(CODE, b"in", 4)));
            sim.thread()
        });
        let (sender, arrivals) = (sender.join(), puppet.arrivals());
        assert_ne!(sender, sim.thread());
        assert_eq!((arrivals[0].thread(), arrivals[0].irql()), (sender, 1));
        let stats = probe.driver.stats();
        assert_eq!(stats.callbacks["EvtDeviceWdmIrpDispatch"], 1);
        assert_eq!(stats.incoming_requests, 0);
    }));
}

#[test]
fn a_dispatch_callback_is_set_once_for_a_type_of_io_and_before_the_start() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        assert_eq!(intercept(puppet, Major::Create), Status::INVALID_PARAMETER);
        assert_eq!(intercept(puppet, Major::Read), Status::SUCCESS);
        assert_eq!(intercept(puppet, Major::Read), Status::INVALID_PARAMETER);
        puppet.start();
        assert_eq!(
            intercept(puppet, Major::Write),
            Status::INVALID_DEVICE_STATE
        );
    }));
}

#[test]
fn an_irp_sent_to_a_manual_queue_falls_back_on_its_reserve() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let probe = puppet.probe;
        let queue = probe.create("queue", "create_manual_queue", &[puppet.device(), 1]);
        let queue = queue.unwrap();
        let next = || probe.create("read", "CallWdfIoQueueRetrieveNextRequest", &[queue]);
        send_reads_to(puppet, queue);
        puppet.start();
        probe.driver.inject(Faults::AllIncomingRequests);
        for read in [0; 2].map(|_| puppet.stack.submit(Request::read(4))) {
            let request = next().unwrap();
            assert_eq!(probe.wdf("WdfRequestIsReserved", &[request]), 1);
            assert_eq!(next(), Err(Status::NO_MORE_ENTRIES));
            assert!(!read.is_done());
            probe.wdf("WdfRequestComplete", &[request, 0]);
            assert_eq!(read.wait().status, Status::SUCCESS);
        }
    }));
}

#[test]
fn an_irp_sent_to_a_parallel_queue_is_presented_or_fails_for_lack_of_memory() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let probe = puppet.probe;
        let queue = probe.create("queue", "create_queue", &[puppet.device()]);
        send_reads_to(puppet, queue.unwrap());
        probe.on("Read", |[request, _]| {
            probe.wdf("WdfRequestCompleteWithInformation", &[request, 0, 3]);
        });
        puppet.start();
        let read = || puppet.stack.submit(Request::read(4)).wait();
        assert_eq!(read().information, 3);
        probe.driver.inject(Faults::AllIncomingRequests);
        assert_eq!(read().status, Status::INSUFFICIENT_RESOURCES);
    }));
}

#[test]
fn an_irp_handed_back_twice_is_caught() {
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        let (probe, device) = (puppet.probe, puppet.device());
        intercept(puppet, Major::Read);
        probe.on("Dispatch", move |[irp, context]| {
            for _ in 0..2 {
                probe.wdf("WdfDeviceWdmDispatchIrp", &[device, irp, context]);
            }
        });
        puppet.stack.submit(Request::read(4));
    });
    assert_caught(
        &report,
        Rule::IrpMisuse,
        "WdfDeviceWdmDispatchIrp",
        "sent on",
    );
}

#[test]
fn a_preprocessed_irp_goes_past_the_framework_or_back_into_it() {
    assert_clean(&with_probe(FILES, preprocess(Major::Create), |puppet| {
        let (probe, device) = (puppet.probe, puppet.device());
        let below = probe.wdf("WdfDeviceWdmGetAttachedDevice", &[device]);
        let send_on = |function: &'static str, to: u64| {
            probe.on("Preprocess", move |[irp, _]| {
                probe.call("skip_location", &[irp]);
                probe.wdf(function, &[to, irp]);
            });
        };
        puppet.start();
        probe.log();

        send_on("IofCallDriver", below);
        let create = puppet.stack.submit(Request::create());
        assert_eq!(create.wait().status, Status::SUCCESS);
        assert_eq!(puppet.arrivals().len(), 1);
        assert_eq!(probe.log(), "Preprocess");

        send_on("WdfDeviceWdmDispatchPreprocessedIrp", device);
        let file = puppet.stack.open().unwrap();
        assert_eq!(probe.log(), "Preprocess, FileCreate");
        file.close();
    }));
}

#[test]
fn a_preprocessed_irp_whose_location_was_not_skipped_is_caught() {
    let report = with_probe(NO_FILES, preprocess(Major::Read), |puppet| {
        let (probe, device) = (puppet.probe, puppet.device());
        probe.on("Preprocess", move |[irp, _]| {
            probe.wdf("WdfDeviceWdmDispatchPreprocessedIrp", &[device, irp]);
        });
        puppet.stack.submit(Request::read(4));
    });
    let call = "WdfDeviceWdmDispatchPreprocessedIrp";
    assert_caught(&report, Rule::IrpMisuse, call, "not skipped");
}

#[test]
fn with_the_remove_lock_a_removal_waits_for_what_was_passed_down() {
    let lock_for_io = |probe: &Probe, init| {
        probe.wdf(
            "WdfDeviceInitSetRemoveLockOptions",
            &[init, words(&[1 << 32 | 8])],
        );
    };
    assert_clean(&with_probe(NO_FILES, lock_for_io, |puppet| {
        let (sim, stack) = (puppet.sim, puppet.stack);
        let heard = Rc::new(Cell::new(false));
        let hears = heard.clone();
        stack.on_pnp(move |event| hears.set(event == PnpEvent::Remove));
        puppet.start();
        let read = stack.submit(Request::read(4));
        let removal = sim.spawn(move || stack.remove());
        sim.settle();
        assert!(!heard.get());
        let late = stack.submit(Request::read(4));
        assert_eq!(late.wait().status, Status::DELETE_PENDING);
        read.cancel();
        removal.join();
        assert!(heard.get());
    }));
}

#[test]
fn a_filter_and_its_target_take_the_io_type_below_at_the_start() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (probe, target) = (puppet.probe, puppet.probe.target.get());
        let own = probe.create("request", "create_request", &[puppet.device(), target]);
        let (own, memory) = (own.unwrap(), probe.memory(puppet.device(), 8));
        let pages_locked_by_a_format = || {
            probe.call("format_read", &[target, own, memory, 0]);
            probe.driver.stats().page_locks
        };
        puppet.stack.set_io_at_start(IoType::Direct);
        assert_eq!(pages_locked_by_a_format(), 0);
        puppet.start();
        assert_eq!(pages_locked_by_a_format(), 1);

        // The client's buffer travels as the filter's flags say, and the device looks for an MDL.
        let read = puppet.stack.submit(Request::read(4));
        puppet.arrivals()[0].complete(Status::SUCCESS, b"data");
        assert_eq!(read.wait().data, b"data");
    }));
}
