//! Filters on real stacks.

use std::cell::Cell;
use std::rc::Rc;

use kmdf_sim::{Major, Request, Status};
use readahead_tests::rig::{brought, ended, ms, scripted};

/// <https://github.com/forderud/HidBattery/issues/55>
#[test]
fn a_device_that_refuses_reads_without_an_open_file_is_neither_spun_on_nor_hidden() {
    const PRIVILEGE_NOT_HELD: Status = Status(0xC000_0061);
    scripted(&[], |rig, lower| {
        let accepted = Rc::new(Cell::new(None));
        let open_file = accepted.clone();
        lower.on(Major::Read, move |read| match open_file.get() {
            Some(file) if file == read.file_object() => read.cancellable(),
            _ => _ = read.complete(PRIVILEGE_NOT_HELD, &[]),
        });
        assert_eq!(
            rig.stack.submit(Request::read(9)).wait().status,
            PRIVILEGE_NOT_HELD
        );
        let refused = rig.open();
        assert_eq!(refused.read(9).status, PRIVILEGE_NOT_HELD);
        rig.sim.sleep(ms(1000));
        assert!(lower.count(Major::Read) <= 100);
        rig.close(refused);

        let file = rig.open();
        accepted.set(Some(file.address()));
        let read = rig.read(file, 9);
        lower.give(b"report");
        assert_eq!((ended(&read), rig.depth()), (brought(b"report"), 8));
    });
}

/// <https://github.com/daynix/UsbDk/issues/115>
#[test]
fn the_filter_follows_a_device_that_powers_down_and_up_by_itself() {
    scripted(&[], |rig, lower| {
        let file = rig.owner();
        for _ in 0..3 {
            rig.stack.idle();
            (0..8).for_each(|_| lower.end(Major::Read, Status::CANCELLED, &[]));
            // The device cannot wake for a read that the filter keeps from it.
            let read = rig.read(file, 9);
            assert_eq!(lower.reads().len(), 1);
            rig.stack.resume();
            lower.give(b"awake");
            assert_eq!((ended(&read), rig.depth()), (brought(b"awake"), 8));
        }
        let seen = rig.filter.stats();
        assert_eq!(seen.calls_to("WdfFdoInitSetFilter"), 1);
        let is_policy = |name: &&&str| {
            ["PowerPolicy", "Idle", "Wake"]
                .iter()
                .any(|it| name.contains(it))
        };
        assert_eq!(seen.calls.keys().find(is_policy), None);
    });
}
