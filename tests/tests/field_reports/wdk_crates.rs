//! The windows-drivers-rs crates.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Faults, Major, Request, StackConfig, Status, When};
use readahead_protocol::filter::SERVICE;
use readahead_tests::Lower;
use readahead_tests::rig::{FILTER, brought, ended, pattern, scripted, staged};

use crate::{STACK_BUDGET, give_from_dpc};

/// <https://github.com/microsoft/windows-drivers-rs/pull/353>. That a type which asks for more does
/// not compile is shown with the other compile-fail tests.
#[test]
fn memory_aligned_to_16_bytes_and_not_to_32_is_enough() {
    let outcome = kmdf_sim::run(staged(), |sim| {
        let (filter, lower) = (sim.load(&FILTER).unwrap(), Lower::default());
        let blocks = Rc::new(RefCell::new(Vec::new()));
        for function in ["ExAllocatePool2", "WdfObjectGetTypedContextWorker"] {
            let log = blocks.clone();
            filter.hook(function, When::After, move |call| {
                log.borrow_mut().push(call.result)
            });
        }
        let stack = sim.add_stack(StackConfig::new(&[filter]).bottom(lower.bottom()));
        assert_eq!(stack.start(), Status::SUCCESS);
        let file = stack.open().unwrap();
        let first = file.submit(Request::read(100));
        lower.give(&pattern(1, 4096));
        assert!([first.wait().data, file.read(4096).data].concat() == pattern(1, 4096));
        file.close();
        stack.remove();
        filter.unload();
        blocks.take()
    });
    let blocks = outcome.expect_clean();
    assert!(blocks.len() > 8 && blocks.iter().all(|address| address % 32 == 16));
}

/// <https://github.com/microsoft/windows-drivers-rs/pull/233>. The completion path counts a failure
/// and prints nothing.
#[test]
fn the_deepest_completion_path_stays_in_its_stack_budget_with_no_memory() {
    scripted(&[("PoolSize", 1)], |rig, lower| {
        let file = rig.owner();
        rig.filter.inject(Faults::AllAllocations);
        rig.filter.reset_peaks();
        let read = rig.read(file, 2);
        lower.end_at_once(Major::Read, Status::DATA_ERROR);
        give_from_dpc(rig, lower, b"deep");
        assert_eq!(ended(&read), brought(b"de"));
        let seen = rig.filter.stats();
        assert!(
            seen.max_nesting == 2 && seen.max_own_stack <= STACK_BUDGET,
            "{seen:?}"
        );
        assert_eq!(rig.statistics().failed_reads, 1);
        assert!(rig.sim.report().debug_output.is_empty());
    });
}

/// Adds a device with `faults` in force. Returns how many were injected, and the debug output.
fn add_device_with(faults: Faults) -> (u64, Vec<String>) {
    let outcome = kmdf_sim::run(staged(), |sim| {
        let (filter, lower) = (sim.load(&FILTER).unwrap(), Lower::default());
        filter.inject(faults);
        let stack = sim.add_stack(StackConfig::new(&[filter]).bottom(lower.bottom()));
        filter.inject(Faults::None);
        assert_eq!(stack.start(), Status::SUCCESS);
        let file = stack.open().unwrap();
        lower.on(Major::Read, |read| {
            read.complete(Status::SUCCESS, &b"x"[..read.length().min(1)]);
        });
        assert_eq!(file.read(0).status, Status::SUCCESS);
        assert_eq!(file.read(64 << 20).data[0], b'x');
        file.close();
        stack.remove();
        filter.unload();
    });
    let injected = outcome.report.driver(SERVICE).unwrap().faults_injected;
    let printed = outcome.report.debug_output.clone();
    outcome.expect_clean();
    (injected, printed)
}

/// <https://github.com/microsoft/windows-drivers-rs/pull/233>
#[test]
fn the_filters_one_message_is_printed_with_no_memory() {
    let (_, printed) = add_device_with(Faults::AllAllocations);
    let printed = printed.concat();
    assert!(
        printed.contains("readahead") && printed.contains("out of resources"),
        "{printed}"
    );
}

/// <https://github.com/microsoft/windows-drivers-rs/pull/642>
#[test]
fn failed_allocations_and_extreme_lengths_never_panic() {
    let failed = (0..).take_while(|&k| add_device_with(Faults::Allocation(k)).0 == 1);
    assert!(failed.count() > 30);
}
