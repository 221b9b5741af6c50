//! The pool's requests: made once, reused for ever, and counted truthfully.

use std::collections::BTreeSet;

use kmdf_sim::{EventKind, Major, Status};
use readahead_protocol::testdev::{COMPLETE, IO};
use readahead_tests::rig::{choice, ms, on_testdev, pattern, read_exactly, scripted, staged};

#[test]
fn device_add_creates_and_formats_each_request_and_sends_none() {
    scripted(&[("PoolSize", 5)], |rig, lower| {
        rig.open();
        rig.sim.sleep(ms(100));
        let seen = rig.filter.stats();
        assert_eq!(seen.calls_to("WdfRequestCreate"), 5);
        assert_eq!(seen.calls_to("WdfIoTargetFormatRequestForRead"), 5);
        assert_eq!(lower.count(Major::Read), 0);
    });
}

#[test]
fn the_completion_routine_takes_the_data_then_reuses_formats_arms_and_sends() {
    scripted(&[], |rig, lower| {
        let read = rig.read(rig.open(), 16);
        let events = rig.record();
        lower.give(b"data");
        assert!(read.is_done());

        let events = events.borrow();
        let (entry, exit) = (events.first().unwrap(), events.last().unwrap());
        assert_eq!(
            (entry.kind, entry.name),
            (EventKind::Callback, "CompletionRoutine")
        );
        assert_eq!(
            (exit.kind, exit.name),
            (EventKind::CallbackReturn, "CompletionRoutine")
        );
        let calls: Vec<&str> = (events.iter())
            .filter(|event| event.kind == EventKind::Call)
            .filter(|event| event.request == entry.request || event.name.contains("Complete"))
            .map(|event| event.name)
            .collect();
        let expected = [
            "WdfRequestCompleteWithInformation",
            "WdfRequestReuse",
            "WdfIoTargetFormatRequestForRead",
            "WdfRequestSetCompletionRoutine",
            "WdfRequestSend",
        ];
        assert_eq!(calls, expected);
    });
}

#[test]
fn each_reuse_is_given_what_params_init_makes() {
    scripted(&[], |rig, lower| {
        let sim = rig.sim;
        rig.filter
            .hook("WdfRequestReuse", kmdf_sim::When::Before, move |call| {
                let params = sim.read_memory(call.arguments[1], 24);
                let (size_flags_status, new_irp) = (&params[..12], &params[16..]);
                assert_eq!(size_flags_status, [24, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
                assert_eq!(new_irp, [0; 8]);
            });
        rig.owner();
        lower.give(b"data");
        assert_eq!(rig.filter.stats().calls_to("WdfRequestReuse"), 9);
    });
}

#[test]
fn the_same_requests_serve_the_whole_stream_and_nothing_is_allocated() {
    for io in IO.words {
        for complete in COMPLETE.words {
            let values = [
                ("ReadSize", 64),
                ("BufferSize", 512),
                choice(IO, io),
                choice(COMPLETE, complete),
            ];
            on_testdev(staged(), &values, |rig| {
                let (file, data) = (rig.open(), pattern(1, 20_000));
                let (before, events) = (rig.filter.stats(), rig.record());
                assert_eq!(file.write(&data).status, Status::SUCCESS);
                assert!(read_exactly(file, data.len(), 100) == data);
                rig.stack.sleep();
                rig.stack.resume();

                assert_eq!(rig.filter.stats().allocations, before.allocations);
                let requests = events.take().into_iter().filter_map(|event| event.request);
                let created: BTreeSet<_> = requests.filter(|request| request.created).collect();
                assert_eq!(created.len(), 8);
            });
        }
    }
}

#[test]
fn the_statistics_agree_with_the_simulator() {
    scripted(&[("PoolSize", 3)], |rig, lower| {
        let state = || {
            let now = rig.statistics();
            assert_eq!(now.in_flight, rig.depth() as u64);
            (
                now.streaming,
                now.paused,
                now.backing_off,
                now.in_flight,
                now.buffered_bytes,
            )
        };
        assert_eq!(state(), (0, 0, 0, 0, 0));
        let file = rig.owner();
        lower.give(b"abcde");
        lower.give(b"fg");
        assert_eq!(state(), (1, 0, 0, 3, 7));
        lower.end(Major::Read, Status::DATA_ERROR, &[]);
        assert_eq!(state(), (1, 0, 1, 2, 7));
        rig.stack.sleep();
        file.read(3);
        assert_eq!(state(), (1, 1, 0, 2, 4));
        rig.stack.resume();
        assert_eq!(state(), (1, 0, 0, 3, 4));
        rig.close(file);
        assert_eq!(state(), (0, 0, 0, 0, 0));

        let (said, seen) = (rig.statistics(), rig.filter.stats());
        assert_eq!(said.requests_created, seen.calls_to("WdfRequestCreate"));
        assert_eq!(said.reuses, seen.calls_to("WdfRequestReuse"));
        assert_eq!(said.lower_reads, lower.count(Major::Read) as u64);
        assert_eq!(
            (said.lower_reads, said.bytes_read, said.failed_reads),
            (6, 7, 1)
        );
    });
}
