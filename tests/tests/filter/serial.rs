//! What the serial profile does that no run without the filter can be compared with, or that needs
//! the filter held up at one place. `clients/` and `differential.rs` have the rest.

use kmdf_sim::{Faults, Request, StackConfig, Status, When};
use readahead_tests::rig::{Rig, Value, brought, empty, ended, ms, purge, staged, with_values};
use readahead_tests::serial::codes::*;
use readahead_tests::serial::{Device, Port, Quirks};

fn on_a_port(values: &[Value], scenario: impl FnOnce(&Rig, &Port)) {
    let port = std::cell::OnceCell::new();
    let below = |sim| {
        let port = port.get_or_init(|| Port::new(sim, Quirks::default()));
        with_values(StackConfig::default().bottom(port.bottom()), values)
    };
    Rig::run(staged(), below, |rig| scenario(rig, port.get().unwrap()));
}

fn control(code: u32, words: &[u32]) -> Request {
    Request::ioctl(code, &to_bytes(words), 20)
}

#[test]
fn the_pool_fills_the_buffer_while_the_work_item_is_held_up() {
    on_a_port(&[], |rig, port| {
        let file = rig.open();
        rig.stall(When::Before, "EvtWorkItem");
        let read = file.submit(Request::read(8000));
        port.send(1, [7; 8000], 2000);
        rig.sim.sleep(Rig::STALL / 2);
        assert_eq!(rig.statistics().buffered_bytes, 8000);
        assert_eq!((read.wait().data.len(), port.log().lost), (8000, 0));
    });
}

#[test]
fn a_cancel_that_is_noticed_late_drops_only_the_bytes_that_came_before_it() {
    on_a_port(&[], |rig, port| {
        let file = rig.open();
        let read = rig.read(file, 9);
        port.send(1, b"old", 3);
        rig.sim.sleep(ms(2));
        rig.stall(When::Before, "EvtWorkItem");
        read.cancel();
        assert_eq!(ended(&read), empty(Status::CANCELLED));
        port.send(1, b"new", 3);
        rig.sim.sleep(2 * Rig::STALL);
        assert_eq!(ended(&rig.read(file, 3)), brought(b"new"));
    });
}

#[test]
fn a_read_that_returns_at_once_cannot_be_cancelled_with_bytes_in_it() {
    let values = [("PoolSize", 1), ("ReadSize", 2), ("BufferSize", 2)];
    for sends_before_the_cancel in 0..4 {
        on_a_port(&values, |rig, port| {
            let file = rig.open();
            file.submit(control(SET_TIMEOUTS, &[MAX, 0, 0, 0, 0]))
                .wait();
            port.send(1, b"0123456789", 10);
            rig.sim.sleep(ms(2));
            let (read, sends) = (file.submit(Request::read(99)), std::cell::Cell::new(0));
            let cancelled = read.clone();
            rig.filter.hook("WdfRequestSend", When::After, move |_| {
                if sends.replace(sends.get() + 1) == sends_before_the_cancel {
                    cancelled.cancel();
                }
            });
            let bytes = [read.wait().data, file.read(99).data].concat();
            assert_eq!(bytes, b"0123456789");
        });
    }
}

#[test]
fn framing_keeps_the_lower_reads_apart() {
    on_a_port(&[("Framing", 1)], |rig, port| {
        let file = rig.open();
        port.send(1, b"first", 5);
        rig.sim.sleep(ms(2));
        assert_eq!([file.read(9).data, file.read(9).data], [&b"f"[..], b"irst"]);
    });
}

#[test]
fn a_purge_of_both_directions_ends_the_writes_that_wait_to_be_sent() {
    on_a_port(&[("WriteRetries", 1)], |rig, port| {
        let file = rig.open();
        let held_up = rig.stall(When::Before, "WdfRequestFormatRequestUsingCurrentType");
        let writes = [b"a", b"b"].map(|bytes| rig.submit(file, Request::write(bytes)));
        assert!(held_up.get());
        assert_eq!(file.submit(purge(PURGE_ALL)).wait().status, Status::SUCCESS);
        assert_eq!(ended(&writes[1]), empty(Status::CANCELLED));
        file.write(b"c");
        let written = port.log().writes.into_iter().flat_map(|write| write.0);
        assert_eq!(Vec::from_iter(written), b"ac");
    });
}

#[test]
fn an_open_port_works_with_every_allocation_failing() {
    on_a_port(&[], |rig, port| {
        let file = rig.open();
        rig.filter.inject(Faults::AllAllocations);
        for _ in 0..20 {
            file.submit(control(SET_WAIT_MASK, &[EV_RXCHAR])).wait();
            port.send(1, b"x", 1);
            let event = file.submit(control(WAIT_ON_MASK, &[])).wait();
            let status = file.submit(control(GET_COMMSTATUS, &[])).wait();
            assert_eq!(
                (word(&event.data, 0), word(&status.data, 2)),
                (EV_RXCHAR, 1)
            );
            assert_eq!(file.read(1).data, b"x");
        }
        assert!(rig.filter.stats().faults_injected >= 80);
    });
}

/// This port keeps the read that it has when it is unplugged, and a close waits for that.
#[test]
fn a_client_that_is_reading_when_the_port_is_unplugged_is_told_and_can_close() {
    on_a_port(&[], |rig, port| {
        port.join(rig.stack);
        let file = rig.open();
        file.submit(control(SET_TIMEOUTS, &[0, 0, 200, 0, 0]))
            .wait();
        let reads = [rig.read(file, 9), rig.read(file, 9)];
        rig.stack.surprise_remove();
        rig.sim.sleep(ms(5));
        assert_eq!(
            reads.map(|read| ended(&read)),
            [0; 2].map(|_| empty(Status::INVALID_DEVICE_STATE))
        );
        rig.close(file);
        assert!(file.is_closed());
    });
}
