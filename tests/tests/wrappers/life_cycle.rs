//! Start, power and removal, timers, and a COM name.

use std::time::Duration;

use kmdf_sim::{CLOCK_TICK, Faults, RegistryValue, Request, StackConfig, Status};

use crate::commands::{Command, Step, setting};
use crate::rig::{Rig, command, outcome, run, run_open, sequential};

#[test]
fn the_callbacks_come_in_the_frameworks_order() {
    run(|rig| {
        let stack = rig.sim.add_stack(rig.config(&[]));
        assert_eq!(stack.start(), Status::SUCCESS);
        assert_eq!(rig.lines(), ["prepare", "from D3Final", "start"]);
        stack.sleep();
        stack.resume();
        assert_eq!(rig.lines(), ["stopping", "to D3", "from D3", "start"]);
        stack.remove();
        assert_eq!(
            rig.lines(),
            ["stopping", "to D3Final", "release", "dropped"]
        );
    });
}

#[test]
fn each_step_of_a_start_can_fail_it() {
    let cases = [
        (Step::PrepareHardware, "prepare, release"),
        (Step::D0Entry, "prepare, from D3Final, release"),
        (
            Step::Start,
            "prepare, from D3Final, start, to D3Final, release",
        ),
    ];
    for (step, expected) in cases {
        run(|rig| {
            let stack = rig
                .sim
                .add_stack(rig.config(&[(setting::FAIL, step as u32)]));
            assert!(stack.start().is_error());
            stack.remove();
            assert_eq!(rig.lines().join(", "), format!("{expected}, dropped"));
        });
    }
}

#[test]
fn a_timer_or_work_item_that_is_being_deleted_is_not_started() {
    for starts in [true, false] {
        run(|rig| {
            let stack = rig.sim.add_stack(rig.config(&[]));
            if starts {
                stack.start();
            }
            stack.remove();
            // The state's drop has tried both.
            assert_eq!(rig.lines().last().unwrap(), "dropped");
            let stats = rig.driver.stats();
            let calls = ["WdfTimerStart", "WdfWorkItemEnqueue"].map(|name| stats.calls_to(name));
            assert_eq!(calls, [0, 0]);
        });
    }
}

#[test]
fn a_timer_is_never_early_and_at_most_a_tick_late() {
    for tick in [Duration::ZERO, CLOCK_TICK] {
        run_open(|rig, file| {
            rig.sim.set_clock_tick(tick);
            for micros in [2, 999, 15_625, 40_001] {
                let (began, delay) = (rig.sim.now(), Duration::from_micros(micros.into()));
                command(file, Command::StartTimer, micros);
                let margin = Duration::from_micros(1);
                rig.sim
                    .sleep((began + delay - margin).saturating_sub(rig.sim.now()));
                assert!(rig.lines().is_empty(), "{micros}");
                rig.sim.sleep(tick + Duration::from_micros(100));
                assert_eq!(rig.lines(), ["timer"], "{micros}");
            }
        });
    }
}

#[test]
fn a_timer_that_is_stopped_or_put_off_for_ever_does_not_run() {
    for (then, argument) in [(Command::StopTimer, 0), (Command::StartTimer, u32::MAX)] {
        run_open(|rig, file| {
            command(file, Command::StartTimer, 1000);
            command(file, then, argument);
            rig.sim.sleep(Duration::from_secs(10));
            assert!(rig.lines().is_empty());
        });
    }
}

#[test]
fn the_type_below_is_known_before_the_device_is_created_even_above_another_driver() {
    run(|rig| {
        // The driver fails its device add if the type then turns out to be another.
        let mut config = rig.config(&[(setting::FUNCTION, 1)]);
        config.drivers.push(rig.driver);
        let stack = rig.sim.add_stack(config);
        assert_eq!(stack.add_statuses(), [Status::SUCCESS; 2]);
        stack.remove();
    });
}

fn port(rig: &Rig, name: &str) -> StackConfig {
    let config = rig.config(&[(setting::FUNCTION, 1)]);
    config.value("PortName", RegistryValue::String(name.into()))
}

#[test]
fn a_com_name_is_listed_from_the_start_to_the_removal() {
    run(|rig| {
        let listed = || -> Vec<_> {
            let entries = rig.sim.device_map("SERIALCOMM");
            entries.into_iter().map(|(_, port)| port).collect()
        };
        let stack = rig.sim.add_stack(port(rig, "COM7"));
        assert_eq!(listed(), []);
        stack.start();
        assert_eq!(stack.rebalance(), Status::SUCCESS);
        assert_eq!(listed(), [RegistryValue::String("COM7".into())]);
        let file = rig.sim.open(r"\\.\COM7").unwrap();
        const FLUSH_BUFFERS: u8 = 9;
        let flushed = file.submit(Request::other(FLUSH_BUFFERS)).wait();
        assert_eq!(flushed.status, Status::DEVICE_BUSY);
        file.close();
        stack.remove();
        assert_eq!((listed(), rig.sim.symbolic_links()), (vec![], vec![]));
    });
}

#[test]
fn a_com_name_that_is_taken_too_long_or_a_path_is_refused() {
    run(|rig| {
        let first = rig.sim.add_stack(port(rig, "COM7"));
        let cases = [
            ("COM7", Status::OBJECT_NAME_COLLISION),
            ("COM7777777", Status::BUFFER_OVERFLOW),
            (r"A\B", Status::INVALID_PARAMETER),
            ("", Status::INVALID_PARAMETER),
        ];
        for (name, status) in cases {
            let stack = rig.sim.add_stack(port(rig, name));
            assert_eq!(stack.add_statuses(), [status], "{name}");
            stack.remove();
        }
        first.remove();
    });
}

#[test]
fn any_allocation_or_call_of_device_add_can_fail_and_leave_nothing_behind() {
    for fault in [Faults::Allocation, Faults::Call] {
        let mut outcomes = (0..).map(|index| {
            let add = |rig: &Rig| {
                rig.driver.inject(fault(index));
                let stack = rig.sim.add_stack(rig.config(&[]));
                let was_hit = rig.driver.stats().faults_injected != 0;
                rig.driver.inject(Faults::None);
                stack.start();
                stack.remove();
                was_hit
            };
            outcome(sequential(), add).expect_clean()
        });
        assert!(outcomes.position(|was_hit| !was_hit).unwrap() > 10);
    }
}
