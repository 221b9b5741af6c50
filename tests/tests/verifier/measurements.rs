//! The counters, the fault injection and the scheduler do what they say.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Config, DriverStats, Event, Faults, Request, Schedule, StackConfig, Status};

use crate::puppet::{NO_FILES, as_it_is, with_probe};
use crate::{Act, Reads, WRONG, request, with_driver};

fn stats_for(act: Act, input_len: usize) -> DriverStats {
    let outcome = with_driver(Config::default(), Reads::InDpc, |_, driver, file| {
        driver.count_instructions(true);
        file.submit(Request::ioctl(act.control_code(), &vec![0; input_len], 0))
            .wait();
        driver.stats()
    });
    outcome.expect_clean()
}

#[test]
fn instructions_are_counted_exactly() {
    let count =
        |rounds| stats_for(Act::RunLoop, rounds).by_callback["EvtIoDeviceControl"].instructions;
    assert_eq!(count(110) - count(10), 2 * 100);
}

/// On a busy virtual machine a step can lose its cause, and Linux then calls it a breakpoint.
#[test]
fn a_step_with_no_cause_is_not_taken_for_a_breakpoint() {
    let breaks = |export| {
        let report = with_probe(NO_FILES, as_it_is, |puppet| {
            puppet.probe.driver.count_instructions(true);
            puppet.probe.call(export, &[]);
        });
        assert_eq!(report.fatal, None);
        report.breaks.len()
    };
    assert_eq!(["debug_exception", "breakpoint"].map(breaks), [0, 1]);
}

#[test]
fn copies_and_locks_are_counted() {
    assert_eq!(
        stats_for(Act::CopyInput, 40).by_callback["EvtIoDeviceControl"].bytes_copied,
        40
    );
    assert_eq!(stats_for(Act::LockAThenB, 1).lock_acquisitions, 2);
}

#[test]
fn the_chosen_allocation_fails_and_no_other() {
    let add = |faults| {
        let outcome = kmdf_sim::run(Config::default(), |sim| {
            let driver = sim.load(&WRONG).unwrap();
            let before = driver.stats().allocation_attempts;
            driver.inject(faults);
            let stack = sim.add_stack(StackConfig::new(&[driver]));
            let (stats, has_device) = (driver.stats(), stack.has_device(driver));
            stack.remove();
            driver.unload();
            assert_eq!(driver.stats().live.total(), 0);
            (
                stats.allocation_attempts - before,
                stats.faults_injected,
                has_device,
            )
        });
        outcome.expect_clean()
    };
    let (attempts, ..) = add(Faults::None);
    assert!((0..attempts).all(|index| add(Faults::Allocation(index)).1 == 1));
    assert_eq!(add(Faults::Allocation(attempts)), (attempts, 0, true));
    assert_eq!(
        add(Faults::Named("WdfIoQueueCreate", 0)),
        (attempts - 1, 1, false)
    );
}

#[test]
fn an_irp_fails_when_its_request_cannot_be_allocated() {
    let outcome = with_driver(Config::default(), Reads::InDpc, |_, driver, file| {
        driver.inject(Faults::IncomingRequest(1));
        [(); 3].map(|()| file.submit(request(Act::RunLoop)).wait().status)
    });
    assert_eq!(
        outcome.expect_clean(),
        [
            Status::SUCCESS,
            Status::INSUFFICIENT_RESOURCES,
            Status::SUCCESS
        ]
    );
}

/// Two threads increment a counter. Returns whether an update was lost, and the trace.
fn race(act: Act, schedule: Schedule, seed: u64) -> (bool, Vec<Event>) {
    let trace = Rc::new(RefCell::new(Vec::new()));
    let events = trace.clone();
    let outcome = with_driver(
        Config {
            schedule,
            seed,
            ..Config::default()
        },
        Reads::InDpc,
        |sim, _, file| {
            sim.observe(move |event| events.borrow_mut().push(event.clone()));
            let threads =
                [(); 2].map(|()| sim.spawn(move || file.submit(request(act)).wait().information));
            threads.map(|thread| thread.join()) == [1, 1]
        },
    );
    (outcome.expect_clean(), trace.take())
}

#[test]
fn exploring_schedules_finds_a_race_and_its_seed_replays_it() {
    for schedule in [
        Schedule::Random,
        Schedule::Pct {
            depth: 2,
            steps: 60,
        },
    ] {
        let seed = (0..200)
            .find(|&seed| race(Act::CountWithoutLock, schedule, seed).0)
            .expect("no schedule lost an update");
        assert_eq!(
            race(Act::CountWithoutLock, schedule, seed),
            race(Act::CountWithoutLock, schedule, seed)
        );
    }
    assert!(!race(Act::CountWithoutLock, Schedule::Sequential, 0).0);
}

#[test]
fn a_wait_lock_closes_that_race() {
    assert!((0..200).all(|seed| !race(Act::CountWithWaitLock, Schedule::Random, seed).0));
}
