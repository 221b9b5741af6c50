//! The parts of the model that the project's own drivers do not reach.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use kmdf_sim::{Bottom, Config, DriverStats, Io, Major, Request, Sim, Stack, StackConfig, Status};

use crate::{Act, Reads, WRONG, request, with_driver};

/// The act's status and count, when it ended, and the driver's counters.
fn outcome_of(act: Act) -> (Status, usize, Duration, DriverStats) {
    let outcome = with_driver(Config::default(), Reads::InDpc, |sim, driver, file| {
        let done = file.submit(request(act)).wait();
        (done.status, done.information, sim.now(), driver.stats())
    });
    outcome.expect_clean()
}

fn held_through(events: impl FnOnce(Sim, Stack, &Io)) -> Status {
    let outcome = kmdf_sim::run(Config::default(), |sim| {
        let stack = sim.add_stack(StackConfig::new(&[sim.load(&WRONG).unwrap()]));
        stack.start();
        let io = stack.submit(request(Act::HoldOnPowerManagedQueue));
        events(sim, stack, &io);
        io.wait().status
    });
    outcome.expect_clean()
}

#[test]
fn a_power_managed_queue_stops_and_resumes_its_requests() {
    let status = held_through(|sim, stack, io| {
        stack.sleep();
        sim.settle();
        assert!(!io.is_done());
        stack.resume();
    });
    assert_eq!(status, Status::SUCCESS);
}

#[test]
fn a_power_managed_queue_is_purged_at_surprise_removal() {
    assert_eq!(
        held_through(|_, stack, _| stack.surprise_remove()),
        Status::CANCELLED
    );
}

#[test]
fn a_purge_cancels_what_waits_and_calls_back() {
    let (status, _, _, stats) = outcome_of(Act::PurgeQueue);
    assert_eq!(
        (status, stats.callbacks["EvtIoQueueState"]),
        (Status::CANCELLED, 1)
    );
}

#[test]
fn a_passive_timer_can_be_stopped_and_started_again() {
    let (_, irql, time, stats) = outcome_of(Act::RestartPassiveTimer);
    assert_eq!(
        (irql, time, stats.callbacks["EvtTimerFunc"]),
        (0, Duration::from_millis(5), 1)
    );
}

#[test]
fn a_wdm_completion_routine_is_called() {
    let (_, bytes, _, stats) = outcome_of(Act::SendOwnIrp);
    assert_eq!((bytes, stats.callbacks["IoCompletion"]), (4, 1));
}

#[test]
fn a_target_opened_by_name_has_a_file_of_its_own() {
    let seen = Rc::new(RefCell::new(Vec::new()));
    let log = seen.clone();
    let other = Bottom::new(move |irp| {
        log.borrow_mut().push((irp.major(), irp.file_object() != 0));
        irp.complete(Status::SUCCESS, b"abc");
    });
    let outcome = with_driver(Config::default(), Reads::InDpc, |sim, _, file| {
        let named = Bottom {
            name: Some(r"\Device\Other".into()),
            ..other
        };
        sim.add_stack(StackConfig::default().bottom(named)).start();
        [r"\Device\Other", r"\Device\Missing"].map(|name| {
            let wide: Vec<u8> = name
                .encode_utf16()
                .chain([0])
                .flat_map(u16::to_le_bytes)
                .collect();
            let done = file
                .submit(Request::ioctl(Act::ReadByName.control_code(), &wide, 0))
                .wait();
            (done.status, done.information)
        })
    });
    assert_eq!(
        outcome.expect_clean(),
        [(Status::SUCCESS, 3), (Status::OBJECT_NAME_NOT_FOUND, 0)]
    );
    assert_eq!(
        seen.take(),
        [Major::Create, Major::Read, Major::Cleanup, Major::Close].map(|major| (major, true))
    );
}
