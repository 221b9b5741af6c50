//! `examples/adopter`: a pool and a stream in a driver on raw wdk-sys.

use kmdf_sim::{File, Major, StackConfig, Status};
use readahead_tests::Lower;

use crate::support::{Example, MS};

fn adopter() -> Example {
    Example::new("adopter")
}

/// The pings so far, from the driver's own context, and the bytes that its stream has received.
fn ping(file: File) -> Result<[u64; 2], Status> {
    let reply = file.ioctl(0x0022_2000, &[], 16);
    match reply.data.as_chunks() {
        (&[pings, received], []) => Ok([pings, received].map(u64::from_le_bytes)),
        _ => Err(reply.status),
    }
}

#[test]
fn its_own_context_and_the_adopted_state_work_side_by_side_without_allocating() {
    adopter().run(|rig| {
        let file = rig.stack.open().unwrap();
        let allocations = rig.driver.stats().allocations;
        for round in 1..=20 {
            assert_eq!(rig.lower.reads().len(), 4);
            rig.lower.give(b"abc");
            assert_eq!(ping(file), Ok([round, 3 * round]));
            assert_eq!(rig.lower.held(Major::Write)[0].input(), b"ping");
            rig.lower.end(Major::Write, Status::SUCCESS, &[]);
        }
        // Two stay in flight, for the removal to cancel.
        let unanswered = [0; 3].map(|_| ping(file));
        assert_eq!(
            unanswered,
            [Ok([21, 60]), Ok([22, 60]), Err(Status::DEVICE_BUSY)]
        );
        assert_eq!(rig.driver.stats().allocations, allocations);
        file.close();
    });
}

#[test]
fn its_own_power_callbacks_stop_and_start_the_stream() {
    adopter().run(|rig| {
        rig.stack.sleep();
        rig.sim.sleep(1000 * MS);
        assert_eq!(rig.lower.reads(), []);
        rig.stack.resume();
        assert_eq!(rig.lower.reads().len(), 4);
    });
}

#[test]
fn each_device_has_a_state_of_its_own() {
    adopter().run(|rig| {
        let lower = Lower::default();
        let second = (rig.sim).add_stack(StackConfig::new(&[rig.driver]).bottom(lower.bottom()));
        assert_eq!(second.start(), Status::SUCCESS);
        rig.lower.give(b"first");
        lower.give(b"second");
        for (stack, received) in [(second, 6), (rig.stack, 5)] {
            let file = stack.open().unwrap();
            assert_eq!(ping(file), Ok([1, received]));
            file.close();
            assert_eq!(stack.eject(), Status::SUCCESS);
        }
    });
}

#[test]
fn after_any_one_failure_it_works_or_has_no_device() {
    adopter().with_each_fault(|rig| {
        if rig.stack.has_device(rig.driver) {
            rig.assert_reads_recover();
        }
    });
}

#[test]
fn it_survives_any_device_and_any_event_under_1000_schedules() {
    let mut answered = 0;
    for example in adopter().schedules(1000) {
        answered += example.run(|rig| {
            rig.answer_reads_at_random(b"data");
            (0..4).for_each(|_| rig.lower.give(b"data"));
            rig.lower.end_at_once(Major::Write, Status::SUCCESS);
            let (sim, file) = (rig.sim, rig.stack.open().unwrap());
            let client = sim.spawn(move || {
                let replies = (0..10).map_while(|_| {
                    sim.sleep(MS);
                    ping(file).ok()
                });
                let check = |([pings, received], number): ([u64; 2], u64)| {
                    assert_eq!((pings, received % 4), (number, 0));
                };
                replies.zip(1..).map(check).count()
            });
            rig.disturb();
            let answered = client.join();
            file.close();
            answered
        });
    }
    assert!(answered > 1000 * 5, "{answered}");
}
