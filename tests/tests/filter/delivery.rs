//! What the owner's reads get: order, back-pressure, errors, time-outs and framing.

use kmdf_sim::{Major, Status, When};
use readahead_tests::rig::{brought, empty, ended, ms, pattern, read_exactly, scripted};

#[test]
fn bytes_come_in_the_order_of_sending_whatever_the_order_of_completion() {
    let orders = (0..256).map(|digits: usize| [0, 2, 4, 6].map(|shift| digits >> shift & 3));
    let permutations = orders.filter(|order| (0..4).all(|index| order.contains(&index)));
    scripted(&[("PoolSize", 4)], |rig, lower| {
        let file = rig.owner();
        for order in permutations {
            let (reads, first) = (lower.reads(), rig.read(file, 1));
            for index in order {
                assert_eq!(first.is_done(), reads[0].is_completed());
                reads[index].complete(Status::SUCCESS, &[b"abcd"[index]]);
            }
            assert_eq!(ended(&first), brought(b"a"), "{order:?}");
            assert_eq!(file.read(9).data, b"bcd", "{order:?}");
        }
    });
}

/// A second sender could reach the device first, and its later place would hold the earlier bytes.
#[test]
fn there_is_one_sender_at_a_time() {
    scripted(&[("PoolSize", 2)], |rig, lower| {
        let (file, device) = (rig.owner(), lower.clone());
        rig.stall(When::Before, "WdfRequestSend");
        let held_up = rig.sim.spawn(move || device.give(b"a"));
        rig.sim.settle();
        lower.give(b"b");
        assert_eq!(lower.reads().len(), 0);
        held_up.join();
        lower.give(b"c");
        lower.give(b"d");
        assert_eq!(file.read(9).data, b"abcd");
    });
}

#[test]
fn a_read_that_comes_just_after_the_routine_has_looked_for_one_is_served() {
    scripted(&[], |rig, lower| {
        let (file, device) = (rig.owner(), lower.clone());
        let stalled = rig.stall(When::After, "WdfIoQueueRetrieveRequestByFileObject");
        let held_up = rig.sim.spawn(move || device.give(b"data"));
        rig.sim.settle();
        assert!(stalled.get());
        let read = rig.read(file, 9);
        held_up.join();
        assert_eq!(ended(&read), brought(b"data"));
    });
}

#[test]
fn waiting_reads_are_served_oldest_first_and_a_cancelled_one_takes_nothing() {
    scripted(&[], |rig, lower| {
        let file = rig.open();
        let reads = [2, 2, 3, 9, 9].map(|length| rig.read(file, length));
        reads[1].cancel();
        lower.give(b"abcdef");
        assert_eq!(ended(&reads[0]), brought(b"ab"));
        assert_eq!(ended(&reads[1]), empty(Status::CANCELLED));
        assert_eq!(ended(&reads[2]), brought(b"cde"));
        assert_eq!(ended(&reads[3]), brought(b"f"));
        assert!(!reads[4].is_done());
        assert_eq!(rig.depth(), 8);
    });
}

#[test]
fn with_the_buffer_full_requests_wait_at_home_until_the_client_makes_room() {
    let values = [("PoolSize", 3), ("ReadSize", 10), ("BufferSize", 20)];
    scripted(&values, |rig, lower| {
        let (file, data) = (rig.owner(), pattern(1, 50));
        data.chunks(10).for_each(|chunk| lower.give(chunk));
        rig.sim.sleep(ms(1000));
        assert_eq!((rig.depth(), rig.statistics().buffered_bytes), (0, 20));

        let mut received = file.read(9).data;
        assert_eq!(rig.depth(), 0);
        received.extend(file.read(1).data);
        assert_eq!(rig.depth(), 1);
        received.extend(read_exactly(file, 40, 7));
        assert_eq!((received, rig.depth()), (data, 3));
    });
}

#[test]
fn an_error_reaches_the_client_in_its_place() {
    for error in [Status::DATA_ERROR, Status::DEVICE_BUSY] {
        scripted(&[], |rig, lower| {
            let file = rig.owner();
            let reads = lower.reads();
            reads[2].complete(Status::SUCCESS, b"after");
            reads[1].complete(error, &[]);
            reads[0].complete(Status::SUCCESS, b"before");
            for expected in [brought(b"before"), empty(error), brought(b"after")] {
                assert_eq!(ended(&rig.read(file, 99)), expected);
            }
        });
    }
}

#[test]
fn an_error_ends_one_waiting_read_and_not_the_next() {
    scripted(&[], |rig, lower| {
        let file = rig.open();
        let reads = [rig.read(file, 9), rig.read(file, 9)];
        lower.end(Major::Read, Status::DATA_ERROR, &[]);
        assert_eq!(ended(&reads[0]), empty(Status::DATA_ERROR));
        lower.give(b"next");
        assert_eq!(ended(&reads[1]), brought(b"next"));
    });
}

#[test]
fn an_error_that_repeats_unread_is_told_once() {
    scripted(&[], |rig, lower| {
        let file = rig.owner();
        let (one, other) = (Status::DATA_ERROR, Status::DEVICE_NOT_READY);
        for error in [one, one, one, other, one] {
            lower.end(Major::Read, error, &[]);
        }
        for error in [one, other, one] {
            assert_eq!(ended(&rig.read(file, 9)), empty(error));
        }
        assert!(!rig.read(file, 9).is_done());
    });
}

#[test]
fn more_errors_than_the_buffer_can_note_hold_the_pool_back_and_are_all_told() {
    scripted(&[("PoolSize", 2)], |rig, lower| {
        let file = rig.owner();
        let mut results = Vec::new();
        while !lower.reads().is_empty() {
            let (status, data) = match results.len() % 2 {
                0 => brought(&results.len().to_le_bytes()),
                _ => empty(Status::DATA_ERROR),
            };
            lower.end(Major::Read, status, &data);
            results.push((status, data));
            rig.sim.sleep(ms(2));
        }
        assert!(results.len() > 100);
        for expected in results {
            assert_eq!(ended(&rig.read(file, 99)), expected);
        }
    });
}

#[test]
fn an_empty_or_cancelled_lower_read_does_not_reach_the_client_while_others_are_below() {
    scripted(&[], |rig, lower| {
        let read = rig.read(rig.open(), 9);
        lower.give(&[]);
        lower.end(Major::Read, Status::CANCELLED, &[]);
        lower.give(b"data");
        assert_eq!(ended(&read), brought(b"data"));
    });
}

#[test]
fn a_time_out_reaches_a_waiting_read_and_no_later_one() {
    for time_out in [Status::TIMEOUT, Status::IO_TIMEOUT] {
        scripted(&[], |rig, lower| {
            let file = rig.owner();
            lower.end(Major::Read, time_out, &[]);
            let read = rig.read(file, 9);
            assert!(!read.is_done());
            lower.end(Major::Read, time_out, &[]);
            assert_eq!(ended(&read), empty(time_out));
        });
    }
}

#[test]
fn a_time_out_with_data_reaches_a_waiting_read_and_loses_nothing() {
    scripted(&[], |rig, lower| {
        let file = rig.open();
        let read = rig.read(file, 9);
        lower.end(Major::Read, Status::TIMEOUT, b"short");
        assert_eq!(ended(&read), (Status::TIMEOUT, b"short".to_vec()));

        let read = rig.read(file, 2);
        lower.end(Major::Read, Status::TIMEOUT, b"fills");
        assert_eq!(ended(&read).1, b"fi");
        assert_eq!(ended(&rig.read(file, 9)), brought(b"lls"));
    });
}

#[test]
fn data_that_comes_with_a_warning_is_kept() {
    scripted(&[], |rig, lower| {
        let file = rig.open();
        let read = rig.read(file, 9);
        lower.end(Major::Read, Status::BUFFER_OVERFLOW, b"direct");
        lower.end(Major::Read, Status::BUFFER_OVERFLOW, b"buffered");
        assert_eq!(ended(&read), brought(b"direct"));
        assert_eq!(ended(&rig.read(file, 9)), brought(b"buffered"));
    });
}

#[test]
fn framing_decides_whether_lower_reads_merge() {
    let stream: &[&[u8]] = &[b"onetw", b"oa lo", b"ng on", b"e!"];
    let messages: &[&[u8]] = &[b"one", b"two", b"a lon", b"g one", b"!"];
    for (framing, expected) in [(0, stream), (1, messages)] {
        scripted(&[("Framing", framing)], |rig, lower| {
            let file = rig.owner();
            for message in ["one", "two", "a long one", "!"] {
                lower.give(message.as_bytes());
            }
            for bytes in expected {
                assert_eq!(ended(&rig.read(file, 5)), brought(bytes));
            }
        });
    }
}
