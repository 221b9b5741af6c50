//! Routers, the queues that they fill, and the reply slot.

use std::time::Duration;

use kmdf_sim::{Faults, Major, Request, Status, When};

use crate::commands::Command;
use crate::rig::{DRIVER_INTERNAL_ERROR, command, request, run, run_open, try_command};

const METHOD_IN_DIRECT: u32 = 1;
const METHOD_NEITHER: u32 = 3;

#[test]
fn what_passes_down_keeps_its_thread_and_irql_and_needs_no_memory() {
    run_open(|rig, file| {
        rig.driver.inject(Faults::AllAllocations);
        let before = rig.driver.stats();
        for irql in [0, 2] {
            for request in [Request::ioctl(0x22_0003, b"in", 4), Request::read(0)] {
                let io = rig.sim.at_irql(irql, || file.submit(request));
                let irp = rig.lower.take();
                assert_eq!((irp.thread(), irp.irql()), (rig.sim.thread(), irql));
                irp.complete(Status::SUCCESS, &[]);
                assert_eq!(io.wait().status, Status::SUCCESS);
            }
        }
        let sends = |stats: &kmdf_sim::DriverStats| stats.calls_to("WdfRequestSend");
        assert_eq!(sends(&rig.driver.stats()), sends(&before));
        rig.driver.inject(Faults::None);
    });
}

#[test]
fn a_router_peeks_only_at_a_whole_buffered_word() {
    run_open(|_, file| {
        let (code, word) = (Command::CompleteOnArrival.code(), 0xC000_0185_u32);
        let status = |code, input: &[u8]| file.ioctl(code, input, 8).status;
        assert_eq!(status(code, &word.to_le_bytes()), Status(word));
        assert_eq!(status(code, &[1, 2, 3]), Status::BUFFER_TOO_SMALL);
        assert_eq!(status(code, &[]), Status::BUFFER_TOO_SMALL);
        let neither = status(code | METHOD_NEITHER, &word.to_le_bytes());
        assert_eq!(neither, Status::BUFFER_TOO_SMALL);
    });
}

#[test]
fn a_router_cannot_complete_with_a_status_that_is_not_final() {
    run_open(|_, file| {
        for status in [Status::PENDING.0, u32::MAX] {
            let ended = try_command(file, Command::CompleteOnArrival, status);
            assert_eq!(ended, DRIVER_INTERNAL_ERROR);
        }
    });
}

#[test]
fn removal_waits_for_a_router_whose_irp_has_gone() {
    run(|rig| {
        let (sim, stack) = (rig.sim, rig.start(&[]));
        rig.lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
        rig.driver
            .hook("WdfDeviceWdmDispatchIrp", When::After, move |_| {
                sim.sleep(Duration::from_millis(50));
            });
        let sender = sim.spawn(move || stack.submit(request(Command::PinAndPass, 0)).wait());
        sim.sleep(Duration::from_millis(1));
        stack.remove();
        assert_eq!(sender.join().status, Status::SUCCESS);
        assert!(
            rig.lines()
                .ends_with(&["passed None".into(), "dropped".into()])
        );
    });
}

#[test]
fn a_reply_is_parked_again_and_again_and_keeps_its_bytes() {
    for faults in [Faults::None, Faults::AllIncomingRequests] {
        run_open(|rig, file| {
            rig.driver.inject(faults);
            // More than the reserve, so that each reserved request is used twice.
            for _ in 0..20 {
                let reads = [4, 2].map(|length| file.submit(Request::read(length)));
                command(file, Command::PopAndPush, 0);
                for byte in *b"abcdef" {
                    command(file, Command::Feed, byte.into());
                }
                assert_eq!(reads.map(|read| read.wait().data), [&b"abcd"[..], b"ef"]);
            }
        });
    }
}

#[test]
fn a_parked_reply_can_be_cancelled_and_the_next_starts_empty() {
    run_open(|rig, file| {
        let [first, second] = [4, 2].map(|length| file.submit(Request::read(length)));
        command(file, Command::Feed, b'a'.into());
        command(file, Command::Count, 0);
        first.cancel();
        command(file, Command::Count, 0);
        let expected = [
            "1 waiting, parked true",
            "cancelled a read of 4",
            "1 waiting, parked false",
        ];
        assert_eq!(rig.lines(), expected);
        assert_eq!(first.wait().information, 0);
        command(file, Command::Feed, b'b'.into());
        command(file, Command::Feed, b'c'.into());
        assert_eq!(second.wait().data, b"bc");
    });
}

#[test]
fn parking_over_a_reply_fails_that_one_and_lends_none_of_its_count() {
    run_open(|_, file| {
        let [first, second] = [4, 2].map(|length| file.submit(Request::read(length)));
        command(file, Command::Feed, b'a'.into());
        command(file, Command::ParkAnother, 0);
        assert_eq!(first.wait().status, Status::UNSUCCESSFUL);
        command(file, Command::Feed, b'b'.into());
        command(file, Command::Feed, b'c'.into());
        assert_eq!(second.wait().data, b"bc");
    });
}

#[test]
fn a_control_request_waits_among_reads_unless_its_buffer_may_be_read_only() {
    run_open(|rig, file| {
        let code = Command::WaitAmongReads.code();
        let refused = file.ioctl(code | METHOD_IN_DIRECT, b"in", 2);
        assert_eq!(refused.status, Status::NOT_SUPPORTED);
        let [first, second] = [1, 2].map(|room| file.submit(Request::ioctl(code, b"abc", room)));
        command(file, Command::Feed, b'x'.into());
        assert_eq!(first.wait().data, b"x");
        command(file, Command::Feed, b'y'.into());
        second.cancel();
        assert_eq!(rig.lines(), ["cancelled a control request of 3"]);
    });
}

#[test]
fn a_reply_that_cannot_be_parked_comes_back_with_its_bytes() {
    run_open(|rig, file| {
        let read = file.submit(Request::read(4));
        (rig.driver).inject(Faults::Named("WdfRequestForwardToIoQueue", 0));
        command(file, Command::Feed, b'a'.into());
        let ended = read.wait();
        assert_eq!(
            (ended.status, ended.data),
            (Status::BUFFER_OVERFLOW, b"a".into())
        );
    });
}
