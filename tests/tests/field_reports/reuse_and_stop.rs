//! Reuse, stop and teardown.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use kmdf_sim::{Config, Faults, File, Major, Request, Status, When};
use readahead_protocol::control::{SERIAL_PURGE_RXABORT, SERIAL_PURGE_RXCLEAR};
use readahead_tests::rig::{
    Rig, brought, empty, ended, ms, pattern, purge, raced, read_exactly, scripted, scripted_in,
    staged,
};

use crate::{STACK_BUDGET, give_from_dpc};

const DISPATCH_LEVEL: u8 = 2;

/// <https://github.com/imbushuo/mac-precision-touchpad/issues/99>
#[test]
fn a_hundred_thousand_completions_inside_the_send_keep_the_stack_flat() {
    const READS: usize = 100_000;
    let config = Config {
        max_steps: Some(50_000_000),
        ..staged()
    };
    scripted_in(config, &[("ReadSize", 1), ("PoolSize", 1)], |rig, lower| {
        let (file, data) = (rig.owner(), pattern(1, READS));
        let (sim, bytes, count) = (rig.sim, data.clone(), Rc::new(Cell::new(1)));
        let (sent, raised) = (count.clone(), Cell::new(0));
        lower.on(Major::Read, move |read| {
            raised.update(|in_a_row| if sim.irql() == 0 { 0 } else { in_a_row + 1 });
            let index = sent.replace(sent.get() + 1);
            match bytes.get(index..=index) {
                Some(byte) => {
                    assert!(raised.get() <= 20, "the CPU is not given back");
                    read.complete(Status::SUCCESS, byte)
                }
                None => read.complete(Status::DATA_ERROR, &[]),
            };
        });
        rig.filter.reset_peaks();
        sim.at_irql(DISPATCH_LEVEL, || lower.give(&data[..1]));
        assert!(read_exactly(file, READS, 4096) == data);

        // Simulated time passes only while every CPU is idle.
        sim.sleep(ms(17) * READS as u32);
        assert!((2 * READS..3 * READS).contains(&count.get()));
        assert_eq!(file.read(1).status, Status::DATA_ERROR);
        let seen = rig.filter.stats();
        assert!(
            seen.max_nesting <= 2 && seen.max_own_stack <= STACK_BUDGET,
            "{seen:?}"
        );
    });
}

/// Holds a completion routine at `function`, and closes the handle meanwhile, which is the stop that
/// recalls the pool.
fn stop_while_a_routine_is_at(when: When, function: &'static str) {
    scripted(&[("PoolSize", 3)], |rig, lower| {
        let file = rig.owner();
        let stalled = rig.stall(when, function);
        give_from_dpc(rig, lower, b"late");
        assert!(stalled.get());
        file.close();
        let sent = lower.count(Major::Read);
        assert_eq!(lower.reads().len(), 0, "{function}");
        rig.sim.sleep(ms(1000));
        assert_eq!(lower.count(Major::Read), sent, "{function}");
        rig.owner();
        assert_eq!(rig.depth(), 3);
    });
}

/// <https://github.com/microsoft/DMF/pull/196>
#[test]
fn a_resend_decided_before_a_stop_is_not_left_below() {
    for function in [
        "WdfIoTargetFormatRequestForRead",
        "WdfRequestSetCompletionRoutine",
        "WdfRequestSend",
    ] {
        stop_while_a_routine_is_at(When::Before, function);
    }
    stop_while_a_routine_is_at(When::After, "WdfRequestSend");
}

/// <https://github.com/microsoft/DMF/pull/86>
#[test]
fn a_stop_between_completion_and_reuse_is_not_forgotten() {
    stop_while_a_routine_is_at(When::Before, "CompletionRoutine");
    stop_while_a_routine_is_at(When::Before, "WdfRequestReuse");
}

/// <https://github.com/microsoft/DMF/pull/163>
#[test]
fn a_format_or_send_that_fails_at_any_place_loses_no_request() {
    for function in ["WdfIoTargetFormatRequestForRead", "WdfRequestSend"] {
        for k in 0..8 {
            scripted(&[("PoolSize", 4)], |rig, lower| {
                rig.filter.inject(Faults::Named(function, k));
                let file = rig.open();
                let first = rig.read(file, 1);
                for byte in b"abcdefgh" {
                    rig.sim.sleep(ms(20));
                    lower.give(&[*byte]);
                }
                assert_eq!(rig.filter.stats().faults_injected, 1);
                let mut results = vec![first.wait()];
                results.extend((0..8).map(|_| file.read(1)));
                assert_eq!(results.iter().filter(|it| it.status.is_error()).count(), 1);
                assert_eq!(
                    Vec::from_iter(results.into_iter().flat_map(|it| it.data)),
                    b"abcdefgh"
                );
                assert_eq!(rig.stack.rebalance(), Status::SUCCESS);
                assert_eq!(rig.depth(), 4, "{function} {k}");
            });
        }
    }
}

/// <https://github.com/microsoft/DMF/pull/59>
#[test]
fn removal_frees_nothing_under_the_last_completion_routine() {
    // The routine is held after each of its locked sections in turn, the last one among them.
    let mut held_at = 0;
    for release in 0..8 {
        let config = Config {
            protect_freed_io: true,
            ..staged()
        };
        scripted_in(config, &[("PoolSize", 1)], |rig, lower| {
            lower.on(Major::Read, |_| {});
            let file = rig.owner();
            let (sim, stack, device) = (rig.sim, rig.stack, lower.clone());
            let unplugger = sim.spawn(move || {
                stack.surprise_remove();
                file.close();
            });
            sim.settle();
            let releases = Rc::new(Cell::new(0));
            let count = releases.clone();
            rig.filter
                .hook("KeReleaseSpinLock", When::After, move |call| {
                    if call.irql == DISPATCH_LEVEL && count.replace(count.get() + 1) == release {
                        sim.sleep(Rig::STALL);
                    }
                });
            sim.dpc_after(ms(0), move || device.give(b"last"));
            unplugger.join();
            rig.remove();
            held_at += usize::from(releases.get() > release);
        });
    }
    assert!(
        (1..8).contains(&held_at),
        "the routine has {held_at} locked sections"
    );
}

/// <https://github.com/microsoft/DMF/pull/117> and <https://github.com/microsoft/DMF/pull/120>
#[test]
fn a_use_that_ends_before_its_send_returns_is_not_confused_with_the_next() {
    scripted(&[("PoolSize", 1)], |rig, lower| {
        let file = rig.owner();
        let stalled = rig.stall(When::After, "WdfRequestSend");
        give_from_dpc(rig, lower, b"one ");
        assert!(stalled.get());
        lower.give(b"two ");
        rig.sim.sleep(2 * Rig::STALL);
        assert!(!lower.reads()[0].is_cancelled());
        lower.give(b"three");
        assert_eq!(file.read(99).data, b"one two three");
        assert_eq!((rig.depth(), rig.statistics().in_flight), (1, 1));
    });
}

/// <https://github.com/microsoft/DMF/pull/117>
#[test]
fn a_cancel_meant_for_one_use_does_not_hit_the_next() {
    scripted(&[("PoolSize", 1)], |rig, lower| {
        let (first, second) = (rig.owner(), rig.open());
        let stalled = rig.stall(When::Before, "WdfRequestCancelSentRequest");
        let closer = rig.sim.spawn(move || first.close());
        rig.sim.settle();
        assert!(stalled.get());
        lower.give(b"the first handle's");
        let early = rig.read(second, 99);
        closer.join();
        let late = rig.read(second, 99);
        lower.give(b"early");
        lower.give(b"late");
        assert_eq!(
            [ended(&early), ended(&late)],
            [brought(b"early"), brought(b"late")]
        );
    });
}

/// <https://github.com/microsoft/DMF/pull/61>. The simulator takes paged memory away at
/// `DISPATCH_LEVEL`.
#[test]
fn a_read_sent_at_passive_level_completes_at_dispatch_level() {
    scripted(&[], |rig, lower| {
        let events = rig.record();
        let file = rig.open();
        let read = rig.read(file, 4);
        give_from_dpc(rig, lower, b"highlow");
        assert_eq!(
            (ended(&read), file.read(9).data),
            (brought(b"high"), b"low".to_vec())
        );
        let irql_of = |name| {
            events
                .borrow()
                .iter()
                .find(|it| it.name == name)
                .unwrap()
                .irql
        };
        assert_eq!(
            (irql_of("WdfRequestSend"), irql_of("CompletionRoutine")),
            (0, DISPATCH_LEVEL)
        );
    });
}

fn read_on(file: File, received: Rc<RefCell<Vec<u8>>>) {
    file.submit(Request::read(1).on_complete(move |done| {
        if done.status.is_success() {
            received.borrow_mut().extend(&done.data);
            read_on(file, received);
        }
    }));
}

/// <https://github.com/microsoft/DMF/pull/217>
#[test]
fn a_client_reads_again_from_inside_its_completion() {
    scripted(&[], |rig, lower| {
        let (file, data, received) = (rig.owner(), pattern(1, 6000), Rc::default());
        lower.give(&data[..3000]);
        read_on(file, Rc::clone(&received));
        rig.sim.settle();
        rig.sim
            .at_irql(DISPATCH_LEVEL, || lower.give(&data[3000..]));
        rig.sim.settle();
        assert!(received.take() == data);
        assert!(rig.filter.stats().max_kernel_stack < 8 << 10);
    });
}

/// <https://github.com/virtio-win/kvm-guest-drivers-windows/pull/1419>
#[test]
fn a_read_taken_for_delivery_completes_once_whatever_arrives_meanwhile() {
    for (cancels, stops) in [(true, false), (false, true), (true, true)] {
        scripted(&[], |rig, lower| {
            let read = rig.read(rig.open(), 9);
            let stalled = rig.stall(When::After, "WdfIoQueueRetrieveRequestByFileObject");
            give_from_dpc(rig, lower, b"once");
            assert!(stalled.get() && !read.is_done());
            if cancels {
                read.cancel();
            }
            if stops {
                assert_eq!(rig.stack.rebalance(), Status::SUCCESS);
            }
            read.wait();
            assert_eq!(ended(&read), brought(b"once"));
            assert_eq!(rig.statistics().buffered_bytes, 0);
        });
    }
}

/// <https://github.com/vadimgrn/usbip-win2/pull/182>. The read's buffer is unmapped when it
/// completes, so a late write would fault.
#[test]
fn data_a_cancel_and_a_purge_race_for_one_read() {
    let mut endings = Vec::new();
    for config in raced(600) {
        let config = Config {
            protect_freed_io: true,
            ..config
        };
        scripted_in(
            config,
            &[("PoolSize", 2), ("BufferSize", 4096)],
            |rig, lower| {
                lower.end_at_once(Major::DeviceControl, Status::SUCCESS);
                let (sim, file) = (rig.sim, rig.open());
                let read = rig.read(file, 9);
                let (below, cancelled) = (lower.reads().remove(0), read.clone());
                let racers = [
                    sim.spawn(move || _ = below.complete(Status::SUCCESS, b"data")),
                    sim.spawn(move || _ = cancelled.cancel()),
                    sim.spawn(move || {
                        let both = purge(SERIAL_PURGE_RXABORT | SERIAL_PURGE_RXCLEAR);
                        assert_eq!(file.submit(both).wait().status, Status::SUCCESS);
                    }),
                ];
                racers.into_iter().for_each(|racer| racer.join());
                sim.sleep(ms(50));
                endings.push(ended(&read));
                assert_eq!((rig.statistics().buffered_bytes, rig.depth()), (0, 2));
            },
        );
    }
    endings.sort();
    endings.dedup();
    assert_eq!(endings, [brought(b"data"), empty(Status::CANCELLED)]);
}
