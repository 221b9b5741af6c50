//! Each allocation and each fallible call fails in turn, from `DriverEntry` to unload.

use std::collections::VecDeque;

use kmdf_sim::{
    Completion, Faults, File, Image, Major, Request, Sim, Stack, StackConfig, Status, When,
};
use readahead_protocol::control::{SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR};
use readahead_protocol::testdev::{BUSY_EVERY, COMPLETE, FIFO, IO, PERSONALITY};
use readahead_tests::rig::{
    FILTER, Rig, TESTDEV, Value, choice, ms, on_testdev, pattern, purge, raced, read_exactly,
    scripted, staged, statistics_query, with_values,
};

/// How far a life got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Reached {
    /// A driver did not load, or the test device was not added or started.
    NoDevice,
    /// The data came back whole, with the filter out of the stack.
    PassedThrough,
    /// The data came back whole, through the filter.
    Filtered,
}

/// Both drivers' whole life, in which `victim` suffers `faults`. `None` if it suffered none.
fn live(victim: &Image, faults: Faults, device: &[Value]) -> Option<Reached> {
    let outcome = kmdf_sim::run(staged(), |sim| {
        let load = |image: &Image| {
            let is_victim = image.name() == victim.name();
            sim.load_with(image, |driver| {
                driver.inject(if is_victim { faults } else { Faults::None })
            })
        };
        let (testdev, filter) = (load(&TESTDEV).ok(), load(&FILTER).ok());
        let drivers: Vec<_> = testdev.into_iter().chain(filter).collect();
        let values = [
            ("PoolSize", 2),
            ("ReadSize", 64),
            ("BufferSize", 64),
            ("WriteRetries", 1),
            (BUSY_EVERY.setting.name, 2),
            (FIFO.setting.name, 1024),
        ];
        let stack = with_values(with_values(StackConfig::new(&drivers), &values), device);
        let stack = sim.add_stack(stack);
        let mut reached = Reached::NoDevice;
        if testdev.is_some_and(|it| stack.has_device(it)) && stack.start() == Status::SUCCESS {
            use_device(sim, stack);
            reached = match filter.is_some_and(|it| stack.has_device(it)) {
                true => Reached::Filtered,
                false => Reached::PassedThrough,
            };
        }
        stack.remove();
        drivers.iter().for_each(|driver| driver.unload());
        reached
    });
    let report = &outcome.report;
    assert!(
        report.is_clean(),
        "{faults:?} in {} with {device:?}: {report}",
        victim.name()
    );
    let injected = report.driver(victim.name()).unwrap().faults_injected;
    outcome.value.filter(|_| injected != 0)
}

/// There is one fault in a life, so whatever fails must work the second time.
fn use_device(sim: Sim, stack: Stack) {
    let open = || {
        stack
            .open()
            .or_else(|_| stack.open())
            .expect("the second open works")
    };
    let file = open();
    loop_back(sim, file, 1, || {});
    loop_back(sim, file, 2, || {
        stack.sleep();
        stack.resume();
    });
    file.submit(statistics_query()).wait();
    file.submit(purge(SERIAL_PURGE_RXABORT | SERIAL_PURGE_RXCLEAR))
        .wait();
    loop_back(sim, file, 3, || {
        assert_eq!(stack.rebalance(), Status::SUCCESS)
    });
    let pending = file.submit(Request::read(64));
    file.close();
    assert!(pending.wait().data.is_empty());
    sim.sleep(ms(10));

    let file = open();
    loop_back(sim, file, 4, || {});
    stack.surprise_remove();
    assert!((0..3).any(|_| file.read(64).status.is_error()));
    file.close();
}

fn loop_back(sim: Sim, file: File, stream: u64, meanwhile: impl FnOnce()) {
    let data = pattern(stream, 200);
    let mut fruitless = 0;
    let mut note = |done: &Completion| {
        fruitless += u32::from(done.information == 0);
        assert!(fruitless < 6, "no progress: {}", done.status);
        sim.sleep(ms(2));
    };
    let mut written = 0;
    while written < data.len() {
        let done = file.write(&data[written..]);
        note(&done);
        written += done.information;
    }
    meanwhile();
    let mut received = Vec::new();
    while received.len() < data.len() {
        let done = file.read(64);
        note(&done);
        received.extend(done.data);
    }
    assert!(received == data, "the data did not come back whole");
}

/// Fails the first, then the second and so on, until there is none left to fail.
fn fail_each(victim: &Image, kth: fn(u64) -> Faults, expected: &[Reached]) {
    let devices = [
        vec![],
        vec![choice(IO, "direct"), choice(COMPLETE, "inline")],
        vec![choice(PERSONALITY, "serial")],
    ];
    for device in devices {
        let mut reached: Vec<_> = (0..).map_while(|k| live(victim, kth(k), &device)).collect();
        assert!(
            reached.len() > 20,
            "only {} faults were injected",
            reached.len()
        );
        reached.sort();
        reached.dedup();
        assert_eq!(reached, expected, "{device:?}");
    }
}

const DEVICE_STILL_WORKS: &[Reached] = &[Reached::PassedThrough, Reached::Filtered];
const WORKS_OR_IS_ABSENT: &[Reached] = &[Reached::NoDevice, Reached::Filtered];

#[test]
fn each_allocation_of_the_filter_fails() {
    fail_each(&FILTER, Faults::Allocation, DEVICE_STILL_WORKS);
}

#[test]
fn each_fallible_call_of_the_filter_fails() {
    fail_each(&FILTER, Faults::Call, DEVICE_STILL_WORKS);
}

#[test]
fn each_request_object_for_the_filter_fails() {
    fail_each(&FILTER, Faults::IncomingRequest, &[Reached::Filtered]);
}

#[test]
fn each_allocation_of_the_test_device_fails() {
    fail_each(&TESTDEV, Faults::Allocation, WORKS_OR_IS_ABSENT);
}

#[test]
fn each_fallible_call_of_the_test_device_fails() {
    fail_each(&TESTDEV, Faults::Call, WORKS_OR_IS_ABSENT);
}

#[test]
fn each_request_object_for_the_test_device_fails() {
    fail_each(&TESTDEV, Faults::IncomingRequest, &[Reached::Filtered]);
}

#[test]
fn the_filter_keeps_delivering_with_every_allocation_failing() {
    for io in IO.words {
        let values = [
            ("ReadSize", 100),
            ("BufferSize", 300),
            ("WriteRetries", 1),
            (BUSY_EVERY.setting.name, 2),
            choice(IO, io),
        ];
        on_testdev(staged(), &values, |rig| {
            let file = rig.open();
            rig.filter.inject(Faults::AllAllocations);
            for stream in 0..5 {
                let data = pattern(stream, 5000);
                assert_eq!(file.write(&data).status, Status::SUCCESS);
                let mut received = read_exactly(file, 2500, 77);
                rig.stack.sleep();
                rig.stack.resume();
                received.extend(read_exactly(file, 2500, 77));
                assert!(received == data);
            }
            assert_eq!(rig.statistics().bytes_read, 25_000);
            assert!(rig.filter.stats().faults_injected > 300);
        });
    }
}

#[test]
fn with_no_memory_up_to_15_overlapped_reads_keep_their_order() {
    for config in raced(120) {
        let overlap = 4 + config.seed as usize % 12;
        on_testdev(config, &[("ReadSize", 3), ("BufferSize", 9)], |rig| {
            let (file, data) = (rig.open(), pattern(1, 60));
            rig.filter.inject(Faults::AllAllocations);
            let issue = || file.submit(Request::read(1));
            let mut reads: VecDeque<_> = (0..overlap).map(|_| issue()).collect();
            file.submit(Request::write(&data));
            for byte in data {
                assert_eq!(reads.pop_front().unwrap().wait().data, [byte]);
                reads.push_back(issue());
            }
        });
    }
}

#[test]
fn with_no_memory_reads_keep_their_order_beside_another_handles() {
    scripted(&[], |rig, lower| {
        let (file, rival, bystander) = (rig.owner(), rig.open(), rig.open());
        lower.end_at_once(Major::Read, Status::SUCCESS);
        lower.give(b"ab");
        rig.filter.inject(Faults::AllIncomingRequests);
        rig.stall(When::Before, "EvtDeviceWdmIrpDispatch");
        rig.sim.spawn(move || rival.read(1));
        rig.sim.sleep(Rig::STALL / 2);
        let reads = [rig.read(file, 1), rig.read(file, 1)];
        // Any file's cleanup makes its thread look at the queue.
        bystander.close();
        assert_eq!(reads.map(|read| read.wait().data), [b"a", b"b"]);
    });
}

/// The framework hands the reads beyond its reserve over in an order of its own.
#[test]
fn with_no_memory_more_reads_than_are_reserved_all_get_data() {
    scripted(&[], |rig, lower| {
        let (file, data) = (rig.owner(), Vec::from_iter(0..100));
        rig.filter.inject(Faults::AllAllocations);
        let reads: Vec<_> = data.iter().map(|_| rig.read(file, 1)).collect();
        lower.give(&data);
        let mut received: Vec<u8> = reads.iter().flat_map(|read| read.wait().data).collect();
        received.sort_unstable();
        assert_eq!(received, data);
    });
}
