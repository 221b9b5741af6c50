//! The driver's control device.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use kmdf_sim::{Bottom, Call, File, Request, StackConfig, Status, When};

use crate::commands::{CONTROL_NAME, setting};
use crate::rig::run;

const PATH: &str = r"\\.\Wrappers";

fn query(instance_id: &str) -> Request {
    let id: Vec<u8> = (instance_id.encode_utf16().flat_map(u16::to_le_bytes)).collect();
    Request::ioctl(0x22_0000, &id, 4)
}

fn number_of(control: File, instance_id: &str) -> Result<u8, Status> {
    let ended = control.submit(query(instance_id)).wait();
    ended.data.first().copied().ok_or(ended.status)
}

#[test]
fn it_finds_each_live_device_by_its_instance_id_in_any_case() {
    run(|rig| {
        let stacks = [2, 3, 4].map(|number| rig.start(&[(setting::NUMBER, number)]));
        let ids = stacks.map(|stack| stack.instance_id().to_lowercase());
        let control = rig.sim.open(PATH).unwrap();
        let numbers = || ids.each_ref().map(|id| number_of(control, id).ok());
        assert_eq!(numbers(), [Some(2), Some(3), Some(4)]);
        assert_eq!(number_of(control, ""), Ok(3));
        let prefix = number_of(control, &ids[0][..ids[0].len() - 1]);
        assert_eq!(prefix, Err(Status::OBJECT_NAME_NOT_FOUND));
        stacks[1].remove();
        assert_eq!(numbers(), [Some(2), None, Some(4)]);
        stacks[2].remove();
        assert_eq!(numbers(), [Some(2), None, None]);
        control.close();
        stacks[0].remove();
    });
}

#[test]
fn only_administrators_can_open_it_and_it_asks_for_secure_open() {
    const FILE_DEVICE_SECURE_OPEN: u32 = 0x100;
    run(|rig| {
        let characteristics = Rc::new(Cell::new(0));
        let seen = characteristics.clone();
        let note = move |call: &Call| seen.set(call.arguments[1] as u32);
        (rig.driver).hook("WdfDeviceInitSetCharacteristics", When::Before, note);
        let stack = rig.start(&[]);
        assert_eq!(characteristics.get(), FILE_DEVICE_SECURE_OPEN);
        let refusal = rig.sim.open_as_user(PATH).err();
        assert_eq!(refusal, Some(Status::ACCESS_DENIED));
        stack.remove();
    });
}

#[test]
fn it_comes_with_the_first_device_and_goes_with_the_last() {
    run(|rig| {
        for _ in 0..2 {
            assert!(rig.sim.open(PATH).is_err());
            let never_started = rig.sim.add_stack(rig.config(&[]));
            rig.start(&[]).remove();
            rig.sim.open(PATH).unwrap().close();
            never_started.remove();
        }
    });
}

#[test]
fn a_handle_that_outlives_it_neither_blocks_nor_takes_away_the_next_one() {
    run(|rig| {
        let first = rig.start(&[]);
        let (old, gone) = (rig.sim.open(PATH).unwrap(), first.instance_id());
        first.remove();
        assert_eq!(number_of(old, &gone), Err(Status::OBJECT_NAME_NOT_FOUND));
        let second = rig.start(&[(setting::NUMBER, 5)]);
        old.close();
        let new = rig.sim.open(PATH).unwrap();
        assert_eq!(number_of(new, &second.instance_id()), Ok(5));
        new.close();
        second.remove();
    });
}

#[test]
fn a_name_that_is_taken_does_not_fail_device_add_and_is_tried_again() {
    run(|rig| {
        let named = Bottom {
            name: Some(CONTROL_NAME.into()),
            ..Bottom::default()
        };
        let squatter = rig.sim.add_stack(StackConfig::new(&[]).bottom(named));
        let first = rig.start(&[(setting::NUMBER, 1)]);
        assert!(rig.sim.symbolic_links().is_empty());
        squatter.remove();
        let second = rig.start(&[]);
        let control = rig.sim.open(PATH).unwrap();
        assert_eq!(number_of(control, &first.instance_id()), Ok(1));
        control.close();
        first.remove();
        second.remove();
    });
}

#[test]
fn removal_waits_for_a_visit() {
    run(|rig| {
        let (sim, stack) = (rig.sim, rig.start(&[(setting::NUMBER, 9)]));
        let (control, id) = (sim.open(PATH).unwrap(), stack.instance_id());
        rig.driver
            .hook("WdfDeviceQueryPropertyEx", When::Before, move |_| {
                sim.sleep(Duration::from_millis(50));
            });
        let visitor = sim.spawn(move || number_of(control, &id));
        sim.sleep(Duration::from_millis(1));
        stack.remove();
        assert_eq!(visitor.join(), Ok(9));
        control.close();
    });
}
