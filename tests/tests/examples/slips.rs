//! `tests/drivers/slips`: what someone who copies an example may get wrong does no harm.

#[path = "../../drivers/slips/src/commands.rs"]
mod commands;

use kmdf_sim::{File, Status};

use self::commands::*;
use crate::support::{Example, MS, Rig};

const LETTING_GO: [u32; 7] = [
    DROP_FRESH,
    DROP_FORMATTED,
    DROP_ARMED,
    DROP_REFUSED,
    DROP_CANCELLED,
    DROP_UNDER_A_LOCK,
    GIVE_TO_ANOTHER_POOL,
];

fn slips() -> Example {
    Example::new("slips")
}

fn command(file: File, code: u32) -> Status {
    file.ioctl(code, &[], 0).status
}

/// Sends all that the pool has, and completes them to a routine that drops them.
fn requests_in_pool(rig: &Rig, file: File) -> usize {
    let sends = (0..10).take_while(|_| command(file, SEND) == Status::SUCCESS);
    let count = sends.count();
    assert_eq!(command(file, SEND), Status::DEVICE_BUSY);
    assert_eq!(rig.lower.reads().len(), count);
    (0..count).for_each(|_| rig.lower.give(b"data"));
    count
}

#[test]
fn a_request_that_is_dropped_in_any_state_goes_home() {
    slips().run(|rig| {
        let file = rig.stack.open().unwrap();
        let allocations = rig.driver.stats().allocations;
        for slip in LETTING_GO {
            let expected = match slip {
                DROP_REFUSED => Status::INVALID_BUFFER_SIZE,
                _ => Status::SUCCESS,
            };
            (0..=DEPTH).for_each(|_| assert_eq!(command(file, slip), expected, "{slip:#x}"));
            assert_eq!(requests_in_pool(rig, file), DEPTH, "{slip:#x}");
        }
        assert_eq!(rig.driver.stats().allocations, allocations);
        file.close();
    });
}

#[test]
fn requests_that_are_dropped_on_several_threads_all_go_home() {
    for example in slips().schedules(300) {
        example.run(|rig| {
            let (sim, file) = (rig.sim, rig.stack.open().unwrap());
            let slip = move |_| _ = command(file, LETTING_GO[sim.random(7) as usize]);
            let threads = [0; 3].map(|_| sim.spawn(move || (0..10).for_each(slip)));
            threads.into_iter().for_each(|thread| thread.join());
            assert_eq!(requests_in_pool(rig, file), DEPTH);
            file.close();
        });
    }
}

#[test]
fn a_request_from_no_pool_is_deleted() {
    slips().run(|rig| {
        let file = rig.stack.open().unwrap();
        let live = rig.driver.stats().live;
        assert_eq!(command(file, GIVE_A_STRANGER), Status::SUCCESS);
        assert_eq!(rig.driver.stats().live, live);
        assert_eq!(requests_in_pool(rig, file), DEPTH);
        file.close();
    });
}

#[test]
fn requests_may_be_kept_or_in_flight_when_the_device_is_removed() {
    slips().run(|rig| {
        let file = rig.stack.open().unwrap();
        assert_eq!(command(file, KEEP), Status::SUCCESS);
        assert_eq!(requests_in_pool(rig, file), DEPTH - 1);
        assert_eq!(command(file, SEND), Status::SUCCESS);
        file.close();
    });
}

#[test]
fn a_stream_does_not_open_with_a_file_that_its_target_cannot_carry() {
    slips().run(|rig| {
        let file = rig.stack.open().unwrap();
        assert_eq!(command(file, OPEN_WITH_FILE), Status::UNSUCCESSFUL);
        rig.sim.sleep(100 * MS);
        assert_eq!(rig.lower.reads(), []);
        assert_eq!(command(file, OPEN_WITHOUT_FILE), Status::SUCCESS);
        assert_eq!(rig.lower.reads().len(), DEPTH);
        file.close();
    });
}
