//! Opens, and files that are kept.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use kmdf_sim::{Hook, Major, Request, Status, When};

use crate::commands::{Command, Step, setting};
use crate::rig::{Rig, command, request, run, run_open, try_command};

const FILE_CLOSED: Status = Status(0xC000_0128);

#[test]
fn a_filter_hears_of_an_open_only_once_the_device_has_accepted_it() {
    run(|rig| {
        let (sim, stack) = (rig.sim, rig.start(&[]));
        rig.lower.ignore_cancels(Major::Create);
        for status in [Status::ACCESS_DENIED, Status::SUCCESS] {
            let opener = sim.spawn(move || stack.open());
            sim.settle();
            assert!(rig.lines().is_empty());
            rig.lower.take().complete(status, &[]);
            match opener.join() {
                Ok(file) => {
                    assert_eq!(rig.lines(), [format!("created {} tag 0", file.address())]);
                    file.close();
                }
                Err(refusal) => assert_eq!((refusal, rig.lines()), (status, vec![])),
            }
        }
        stack.remove();
    });
}

#[test]
fn an_open_with_no_file_object_passes_a_filter_untouched() {
    run(|rig| {
        let stack = rig.start(&[]);
        rig.lower.on(Major::Create, |irp| {
            irp.complete_with(Status::SUCCESS, 1, &[]);
        });
        let created = stack.submit(Request::create()).wait();
        assert_eq!((created.status, created.information), (Status::SUCCESS, 1));
        for request in [Request::cleanup(), Request::close()] {
            assert_eq!(stack.submit(request).wait().status, Status::SUCCESS);
        }
        let arrivals = rig.lower.arrivals();
        let seen: Vec<_> = arrivals
            .iter()
            .map(|each| (each.major, each.file))
            .collect();
        let expected = [Major::Create, Major::Cleanup, Major::Close];
        assert_eq!(seen, expected.map(|major| (major, 0)));
        assert!(rig.lines().is_empty());
        stack.remove();
    });
}

#[test]
fn an_exclusive_device_takes_an_open_with_no_file_object() {
    run(|rig| {
        let stack = rig.start(&[(setting::FUNCTION, 1)]);
        let show = request(Command::ShowFile, 0);
        for request in [
            Request::create(),
            show,
            Request::cleanup(),
            Request::close(),
        ] {
            assert_eq!(stack.submit(request).wait().status, Status::SUCCESS);
        }
        assert_eq!(rig.lines(), ["open None", "file None"]);
        stack.remove();
    });
}

#[test]
fn on_an_exclusive_device_a_request_with_no_file_object_has_no_file() {
    run(|rig| {
        let stack = rig.start(&[(setting::FUNCTION, 1)]);
        stack.submit(request(Command::ShowFile, 0)).wait();
        assert_eq!(rig.lines(), ["file None"]);
        let file = stack.open().unwrap();
        rig.lines();
        stack.submit(request(Command::ShowFile, 0)).wait();
        command(file, Command::ShowFile, 0);
        let own = format!("file Some({})", file.address());
        assert_eq!(rig.lines(), ["file None", &own]);
        file.close();
        stack.remove();
    });
}

#[test]
fn an_open_can_fail_but_not_with_a_success() {
    let cases = [
        (Step::Open, Status::IO_DEVICE_ERROR),
        (Step::OpenAsPending, Status::UNSUCCESSFUL),
    ];
    for (step, status) in cases {
        run(|rig| {
            let stack = rig.start(&[(setting::FUNCTION, 1), (setting::FAIL, step as u32)]);
            // The second shows that the first has not kept the exclusive device.
            assert_eq!([stack.open().err(), stack.open().err()], [Some(status); 2]);
            stack.remove();
        });
    }
}

#[test]
fn a_pinned_file_holds_back_its_close_and_can_be_looked_up_later() {
    run(|rig| {
        let stack = rig.start(&[]);
        let file = stack.open().unwrap();
        let id = file.address();
        rig.lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        rig.lines();
        command(file, Command::PinAndPass, 0);
        file.close();
        assert!(!file.is_closed());
        stack.submit(request(Command::LookUpPinned, 0)).wait();
        rig.sim.settle();
        assert!(file.is_closed());
        let expected = [
            format!("passed Some({id})"),
            format!("cleanup {id}"),
            format!("file Some({id})"),
        ];
        assert_eq!(rig.lines(), expected);
        stack.remove();
    });
}

#[test]
fn a_kept_file_has_its_tag_and_goes_down_with_a_request() {
    run_open(|rig, file| {
        rig.lower.end_at_once(Major::Read, Status::SUCCESS);
        command(file, Command::KeepFile, 7);
        command(file, Command::UseKeptFile, 0);
        assert_eq!(rig.lines(), ["tag 7 cleaned up false", "read []"]);
        assert_eq!(rig.lower.arrivals().last().unwrap().file, file.address());
    });
}

#[test]
fn a_file_that_is_closed_by_hand_stays_valid_and_is_never_sent_down() {
    run_open(|rig, file| {
        command(file, Command::KeepFile, 7);
        file.submit(Request::cleanup()).wait();
        file.submit(Request::close()).wait();
        rig.lines();
        assert_eq!(try_command(file, Command::UseKeptFile, 0), FILE_CLOSED);
        assert_eq!(rig.lines(), ["tag 7 cleaned up true"]);
        assert_eq!(rig.lower.count(Major::Read), 0);
        // So that the I/O manager's own close finds a file.
        file.submit(Request::create()).wait();
    });
}

#[test]
fn a_close_by_hand_waits_for_a_look_up_that_has_found_the_file() {
    run_open(|rig, file| {
        rig.lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        command(file, Command::PinAndPass, 0);
        let (sim, closer) = (rig.sim, Rc::new(Cell::new(None)));
        let started = closer.clone();
        let hook = rig
            .driver
            .hook("WdfDeviceGetFileObject", When::After, move |_| {
                started.set(Some(
                    sim.spawn(move || file.submit(Request::close()).wait()),
                ));
                sim.sleep(Duration::from_millis(5));
            });
        rig.lines();
        command(file, Command::LookUpPinned, 0);
        hook.remove();
        assert_eq!(closer.take().unwrap().join().status, Status::SUCCESS);
        assert_eq!(rig.lines(), [format!("file Some({})", file.address())]);
        file.submit(Request::create()).wait();
    });
}

/// As a driver above would, puts `file` into each IRP just before the router gets it.
fn send_everything_on(rig: &Rig, file: u64) -> Hook {
    const CURRENT_STACK_LOCATION: u64 = 0xB8;
    const FILE_OBJECT: u64 = 0x30;
    let sim = rig.sim;
    (rig.driver).hook("EvtDeviceWdmIrpDispatch", When::Before, move |call| {
        let location = sim.read_memory(call.arguments[5] + CURRENT_STACK_LOCATION, 8);
        let location = u64::from_le_bytes(location.try_into().unwrap());
        sim.write_memory(location + FILE_OBJECT, &file.to_le_bytes());
    })
}

#[test]
fn a_request_sent_during_the_close_of_its_file_cannot_revive_it() {
    run(|rig| {
        let stack = rig.start(&[]);
        let file = stack.open().unwrap();
        let id = file.address();
        rig.lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        rig.lines();
        let on_file = send_everything_on(rig, id);
        rig.driver.hook("EvtFileClose", When::Before, move |_| {
            for command in [Command::ShowFile, Command::PinAndPass] {
                stack.submit(request(command, 0)).wait();
            }
        });
        file.close();
        on_file.remove();
        assert_eq!(
            rig.lines()[1..],
            ["file None", &format!("passed Some({id})")]
        );
        let nothing_pinned = stack.submit(request(Command::LookUpPinned, 0)).wait();
        assert_eq!(nothing_pinned.status, Status::INVALID_DEVICE_STATE);
        stack.remove();
    });
}
