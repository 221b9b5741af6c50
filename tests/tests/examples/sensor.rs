//! `examples/sensor`: serving clients, polling, and ending parked reads.

use std::cell::Cell;

use kmdf_sim::{Completion, Major, Request, Status};

use crate::support::{Example, MS};

const GET_BATTERY: u32 = 0x0022_2000;
const SET_RANGE: u32 = 0x0022_2004;
const ASK_BATTERY: u32 = 0x0022_2100;

fn sensor() -> Example {
    Example::new("sensor")
}

/// Its consumer keeps each sample and returns `Served::Nobody`, with no look for a client.
#[test]
fn a_client_that_was_already_waiting_gets_a_result_that_the_consumer_kept() {
    sensor().run(|rig| {
        let file = rig.stack.open().unwrap();
        let reads = [0; 3].map(|_| file.submit(Request::read(8)));
        for (read, number) in reads.iter().zip(1..) {
            assert!(!read.is_done());
            rig.lower.give(&[number; 8]);
            assert_eq!(read.result().unwrap().data, [number; 8]);
        }
        // The same, for a result that comes out of order.
        let read = file.submit(Request::read(8));
        rig.lower.reads()[1].complete(Status::SUCCESS, &[5; 8]);
        rig.lower.give(&[4; 8]);
        assert_eq!(read.result().unwrap().data, [4; 8]);
        assert_eq!(file.read(8).data, [5; 8]);
        file.close();
    });
}

#[test]
fn samples_wait_in_order_for_a_late_client() {
    sensor().run(|rig| {
        (1..=5).for_each(|number| rig.lower.give(&[number; 8]));
        assert_eq!(rig.lower.reads(), []);
        let file = rig.stack.open().unwrap();
        assert_eq!(file.read(7).status, Status::BUFFER_TOO_SMALL);
        (1..=5).for_each(|number| assert_eq!(file.read(100).data, [number; 8]));
        assert_eq!(rig.lower.reads().len(), 4);
        file.close();
    });
}

#[test]
fn four_short_control_requests_do_not_stop_a_pool_of_depth_four() {
    sensor().run(|rig| {
        let file = rig.stack.open().unwrap();
        let allocations = rig.driver.stats().allocations;
        for _ in 0..3 {
            for length in 0..4 {
                let short = file.ioctl(SET_RANGE, &[1; 4][..length], 0);
                assert_eq!(short.status, Status::BUFFER_TOO_SMALL);
            }
            let statuses = [0; 5].map(|_| file.ioctl(SET_RANGE, b"wide", 0).status);
            assert_eq!(statuses[..4], [Status::SUCCESS; 4]);
            assert_eq!(statuses[4], Status::DEVICE_BUSY);
            for write in rig.lower.held(Major::Write) {
                assert_eq!(write.input(), b"wide");
                write.complete_with(Status::SUCCESS, 4, &[]);
            }
        }
        assert_eq!(rig.lower.count(Major::Write), 12);
        assert_eq!(rig.driver.stats().allocations, allocations);
        file.close();
    });
}

#[test]
fn it_polls_once_a_second_except_while_it_sleeps() {
    sensor().run(|rig| {
        let level = Cell::new(100);
        rig.lower.on(Major::DeviceControl, move |irp| {
            assert_eq!(irp.control_code(), ASK_BATTERY);
            irp.complete(Status::SUCCESS, &[level.replace(level.get() - 1)]);
        });
        let file = rig.stack.open().unwrap();
        rig.sim.sleep(3500 * MS);
        assert_eq!(file.ioctl(GET_BATTERY, &[], 1).data, [98]);
        rig.stack.sleep();
        rig.sim.sleep(10_000 * MS);
        assert_eq!(rig.lower.count(Major::DeviceControl), 3);
        rig.stack.resume();
        rig.sim.sleep(1500 * MS);
        assert_eq!(file.ioctl(GET_BATTERY, &[], 1).data, [97]);
        file.close();
    });
}

#[test]
fn a_poll_that_is_never_answered_does_not_end_the_polling() {
    sensor().run(|rig| {
        rig.sim.sleep(5250 * MS);
        assert_eq!(rig.lower.count(Major::DeviceControl), 5);
        assert_eq!(rig.lower.held(Major::DeviceControl).len(), 1);
    });
}

#[test]
fn a_sleep_that_races_the_timer_stops_it_for_good() {
    for example in sensor().schedules(300) {
        example.run(|rig| {
            rig.lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
            rig.sim.sleep(1000 * MS);
            rig.stack.sleep();
            rig.sim.sleep(5000 * MS);
            assert!(rig.lower.count(Major::DeviceControl) <= 1);
        });
    }
}

#[test]
fn an_unplug_ends_the_parked_reads_and_those_that_come_later() {
    sensor().run(|rig| {
        let file = rig.stack.open().unwrap();
        let parked = [0; 3].map(|_| file.submit(Request::read(8)));
        rig.stack.surprise_remove();
        for read in parked {
            assert_eq!(read.result().unwrap().status, Status::NO_SUCH_DEVICE);
        }
        assert_eq!(file.read(8).status, Status::NO_SUCH_DEVICE);
        file.close();
    });
}

#[test]
fn a_client_gets_every_sample_in_order_and_never_hangs_under_1000_schedules() {
    let mut received = 0;
    for example in sensor().schedules(1000) {
        received += example.run(|rig| {
            // This device numbers the reads as they arrive, and answers them in any order.
            let (sim, arrived) = (rig.sim, Cell::new(0_u64));
            rig.stack.sleep();
            rig.lower.on(Major::Read, move |irp| {
                let (irp, sample) = (irp.clone(), arrived.replace(arrived.get() + 1));
                sim.dpc_after(MS * sim.random(3) as u32, move || {
                    irp.complete(Status::SUCCESS, &sample.to_le_bytes());
                });
            });
            rig.stack.resume();
            let file = rig.stack.open().unwrap();
            let client = sim.spawn(move || {
                let reads = (0..40).map(|_| file.read(8));
                let samples = reads.take_while(|read| read.status == Status::SUCCESS);
                let check = |(read, number): (Completion, u64)| {
                    assert_eq!(read.data, number.to_le_bytes());
                };
                samples.zip(0..).map(check).count()
            });
            rig.disturb();
            let received = client.join();
            file.close();
            received
        });
    }
    assert!(received > 1000 * 20, "{received}");
}

#[test]
fn it_survives_any_one_failure() {
    sensor().with_each_fault(|rig| {
        if rig.stack.has_device(rig.driver) {
            rig.assert_reads_recover();
            assert_ne!(rig.lower.count(Major::DeviceControl), 0);
        }
    });
}
