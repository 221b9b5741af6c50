//! Requests and locks in the hands of safe code that is wrong.

use std::time::Duration;

use kmdf_sim::{Config, Fatal, Major, Request, Status};

use crate::commands::{Command, DEPTH, Step, setting, write};
use crate::rig::{DRIVER_INTERNAL_ERROR, command, outcome, run, run_open, sequential, try_command};

#[test]
fn a_write_is_never_completed_with_more_than_its_length() {
    run_open(|_, file| {
        let ended = file.write(&[write::CLAIM_TOO_MUCH; 3]);
        assert_eq!((ended.status, ended.information), (Status::SUCCESS, 3));
    });
}

#[test]
fn completing_as_pending_fails_the_request() {
    run_open(|_, file| {
        let ended = file.write(&[write::COMPLETE_AS_PENDING]);
        assert_eq!(ended.status, DRIVER_INTERNAL_ERROR);
    });
}

#[test]
fn requeueing_a_request_from_a_parallel_queue_fails_it_without_a_break() {
    run_open(|_, file| {
        let status = try_command(file, Command::Requeue, 0);
        assert_eq!(status, Status::INVALID_DEVICE_REQUEST);
    });
}

#[test]
fn a_request_that_came_back_can_wait_and_go_down_again_either_way() {
    run_open(|rig, file| {
        let write = file.submit(Request::write(b"again"));
        for next in [Command::Resend, Command::Resend, Command::PassDown] {
            rig.lower.take().complete_with(Status::DEVICE_BUSY, 2, &[]);
            assert!(!write.is_done());
            command(file, next, 0);
        }
        let irp = rig.lower.take();
        let seen = (irp.major(), irp.input(), irp.file_object());
        assert_eq!(seen, (Major::Write, b"again".into(), file.address()));
        irp.complete_with(Status::SUCCESS, 5, &[]);
        assert_eq!(write.wait().information, 5);
    });
}

#[test]
fn a_request_that_came_back_can_be_cancelled_while_it_waits() {
    run_open(|rig, file| {
        let write = file.submit(Request::write(b"again"));
        rig.lower.take().complete(Status::DEVICE_BUSY, &[]);
        write.cancel();
        assert_eq!(write.wait().status, Status::CANCELLED);
    });
}

#[test]
fn an_abandoned_routine_does_not_get_a_request_that_is_sent_synchronously() {
    run_open(|rig, file| {
        rig.lower.end_at_once(Major::Write, Status::SUCCESS);
        assert_eq!(file.write(&[write::ARM_THEN_WAIT]).status, Status::SUCCESS);
        assert!(rig.lines().is_empty());
    });
}

#[test]
fn a_created_request_is_sent_synchronously_with_or_without_a_time_out() {
    run_open(|rig, file| {
        let began = rig.sim.now();
        let status = try_command(file, Command::SendAndWait, 20);
        assert_eq!(status, Status::IO_TIMEOUT);
        assert!(rig.sim.now() - began >= Duration::from_millis(20));
        rig.lower.on(Major::Read, |irp| {
            irp.complete(Status::SUCCESS, &[1, 2]);
        });
        command(file, Command::SendAndWait, 0);
        rig.lower.on(Major::Read, |irp| {
            irp.complete_with(Status::SUCCESS, 1000, &[1]);
        });
        let status = try_command(file, Command::SendAndWait, 0);
        assert_eq!(status, Status::DEVICE_PROTOCOL_ERROR);
        assert_eq!(rig.lines(), ["read []", "read [1, 2]", "read []"]);
    });
}

#[test]
fn a_request_goes_home_from_any_state_and_after_a_question_mark() {
    run_open(|rig, file| {
        for _ in 0..=DEPTH {
            let status = try_command(file, Command::FormatTooLong, 0);
            assert_eq!(status, Status::INVALID_BUFFER_SIZE);
            command(file, Command::DropRequests, 0);
            assert_eq!(rig.lines(), [format!("{DEPTH} out, more false")]);
        }
    });
}

#[test]
fn routines_of_requests_that_complete_during_device_add_run_after_it_in_order() {
    run(|rig| {
        let count = std::cell::Cell::new(0);
        rig.lower.on(Major::Read, move |irp| {
            irp.complete(Status::SUCCESS, &[count.replace(count.get() + 1)]);
        });
        let stack = rig.sim.add_stack(rig.config(&[(setting::SEND_AT_ADD, 3)]));
        assert_eq!(rig.lines(), ["read [0]", "read [1]", "read [2]"]);
        stack.remove();
    });
}

#[test]
fn requests_sent_by_a_device_add_that_fails_are_dropped() {
    for completes_at_once in [true, false] {
        run(|rig| {
            if completes_at_once {
                rig.lower.answer_at_once(Major::Read, Status::SUCCESS);
            }
            let settings = [(setting::SEND_AT_ADD, 2), (setting::FAIL, Step::Add as u32)];
            let stack = rig.sim.add_stack(rig.config(&settings));
            assert!(!stack.has_device(rig.driver));
            assert_eq!((rig.lower.count(Major::Read), rig.lower.pending()), (2, 0));
            assert_eq!(rig.lines(), ["dropped"]);
            stack.remove();
        });
    }
}

#[test]
fn try_with_refuses_a_lock_that_its_thread_holds() {
    run_open(|_, file| {
        const POSSIBLE_DEADLOCK: Status = Status(0xC000_0194);
        assert_eq!(
            try_command(file, Command::NestTryWith, 0),
            POSSIBLE_DEADLOCK
        );
        command(file, Command::DropRequests, 0);
    });
}

#[test]
fn a_nested_with_stops_as_a_recursive_lock_even_without_the_verifier() {
    let config = Config {
        kmdf_verifier: false,
        ..sequential()
    };
    let nest = outcome(config, |rig| {
        try_command(rig.start(&[]).open().unwrap(), Command::NestWith, 0)
    });
    let Some(Fatal::BugCheck { code, parameters }) = nest.report.fatal else {
        panic!("{:?}", nest.report.fatal);
    };
    assert_eq!((code, parameters[0]), (0x10D, 2));
    let driver = nest.report.driver("wrappers").unwrap();
    assert_eq!(driver.calls_to("KeBugCheckEx"), 1);
}
