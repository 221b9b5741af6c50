//! The commands on the model.

mod mishaps;

use readahead_protocol::testdev::HARDWARE_ID;
use serde_json::json;

use super::device::{Device, State};
use super::model::{Model, Node, WithFilter};
use super::refusal::{DISK_CLASS, HID_CLASS, KEYBOARD_CLASS, MOUSE_CLASS, SYSTEM_CLASS};
use super::registry::Value;
use super::{Inspect, change, find, list, plan};
use crate::values;

const COM3: &str = r"FTDIBUS\VID_0403+PID_6001+A1\0000";
const COM12: &str = r"USB\VID_2341&PID_0043\7";
const SCALE: &str = r"HID\VID_0922&PID_8003\1";
const DISK: &str = r"SCSI\DISK\0";

fn node(id: &str, name: &str, describe: impl FnOnce(&mut Device)) -> Node {
    let mut node = Node::default();
    (node.device.id, node.device.name) = (id.into(), name.into());
    describe(&mut node.device);
    node
}

fn port(id: &str, port: &str) -> Node {
    let name = format!("USB Serial Port ({port})");
    node(id, &name, |it| it.port = Some(port.into()))
}

fn machine() -> Model {
    let mut com3 = port(COM3, "COM3");
    com3.entries.upper_filters = vec!["serenum".into(), "sniffer".into()];
    let mut long_gone = port(r"USB\OLD\1", "COM3");
    long_gone.device.state = State::Unplugged;
    let mut scale = node(SCALE, "Waage für Briefe", |it| {
        (it.class, it.parent) = (HID_CLASS, Some(r"USB\SCALE\1".into()));
    });
    scale.report_length = 7;
    Model::new(vec![
        com3,
        long_gone,
        port(COM12, "COM12"),
        scale,
        node(r"USB\SCALE\1", "USB Input Device", |it| {
            it.class = HID_CLASS
        }),
        node(DISK, "Some Disk", |it| it.class = DISK_CLASS),
        node(r"USB\HUB\1", "Generic Hub", |_| {}),
        node(r"USB\KEYS\1", "Composite", |it| {
            it.parent = Some(r"usb\hub\1".into())
        }),
        node(r"HID\KEYS\1", "Some Keyboard", |it| {
            (it.class, it.parent) = (KEYBOARD_CLASS, Some(r"USB\KEYS\1".into()));
        }),
        node(r"ACPI\PNP0F03\0", "Some Mouse", |it| it.class = MOUSE_CLASS),
        node(r"HID\TOUCH\1", "Touch Screen", |it| {
            it.hardware_ids = vec!["HID_DEVICE_UP:000D_U:0004".into()];
        }),
        node(r"ACPI\PNP0A08\0", "PCI Root", |it| it.class = SYSTEM_CLASS),
        node(r"PCI\NIC\1", "Boot Network", |it| it.is_essential = true),
        node(r"ROOT\TEST\0", "Test Device", |it| {
            (it.class, it.hardware_ids) = (SYSTEM_CLASS, vec![HARDWARE_ID.into()]);
        }),
    ])
}

/// Runs `attach NAME SETTING...` or `detach NAME`, whose words are separated by commas.
fn run(model: &Model, command: &str) -> Result<String, String> {
    let words: Vec<&str> = command.split(',').collect();
    let given: Vec<_> = (words[2..]
        .iter()
        .map(|it| values::filter_setting(it).unwrap()))
    .collect();
    let plan = || {
        let devices = model.devices()?;
        let device = find::device(&devices, words[1])?;
        match words[0] {
            "attach" => plan::attach(model, &devices, device, &given),
            _ => plan::detach(model, device),
        }
    };
    change::perform(model, plan).map_err(|error| format!("{error:#}"))
}

#[track_caller]
fn assert_says(text: &str, words: &[&str]) {
    assert!(words.iter().all(|it| text.contains(it)), "{text}");
}

fn number(model: &Model, id: &str, name: &str) -> Option<u32> {
    match model.node(id).entries.values.get(name)? {
        Value::Number(number) => Some(*number),
        Value::Other { .. } => None,
    }
}

#[test]
fn other_filters_keep_their_order_and_detach_leaves_no_trace() {
    let model = machine();
    let before = model.node(COM3).clone();
    assert_says(
        &run(&model, "attach,com3").unwrap(),
        &["COM3", "serial profile"],
    );
    assert_eq!(
        model.node(COM3).entries.upper_filters,
        ["serenum", "sniffer", "readahead"]
    );
    run(&model, "detach,COM3").unwrap();
    assert_eq!(*model.node(COM3), before);

    run(&model, "attach,COM3").unwrap();
    model.node(COM3).entries.upper_filters.push("later".into());
    run(&model, "attach,COM3,PoolSize=2").unwrap();
    assert_eq!(
        model.node(COM3).entries.upper_filters[2..],
        ["readahead", "later"]
    );
    run(&model, "detach,COM3").unwrap();
    assert_eq!(
        model.node(COM3).entries.upper_filters,
        ["serenum", "sniffer", "later"]
    );
}

#[test]
fn a_second_run_changes_nothing_even_on_a_port_in_use() {
    let model = machine();
    for (first, second) in [
        ("attach,COM3,Profile=stream", "attach,COM3,Profile=stream"),
        ("attach,COM3,PoolSize=3", "attach,COM3"),
        ("detach,COM3", "detach,COM3"),
    ] {
        run(&model, first).unwrap();
        model.node(COM3).is_open = true;
        model.changes.set(0);
        run(&model, second).unwrap();
        assert_eq!(model.changes.get(), 0, "{second}");
        model.node(COM3).is_open = false;
    }
}

#[test]
fn a_collection_gets_its_report_length() {
    let model = machine();
    assert_says(
        &run(&model, "attach,FÜR,ReadSize=64").unwrap_err(),
        &["must be 7"],
    );
    assert_says(
        &run(&model, "attach,FÜR,BufferSize=700").unwrap(),
        &["hid profile"],
    );
    assert_eq!(number(&model, SCALE, "ReadSize"), Some(7));

    let model = machine();
    model.node(SCALE).report_length = 0;
    assert_says(
        &run(&model, "attach,Waage").unwrap_err(),
        &["no input report"],
    );
}

#[test]
fn settings_are_checked_together_with_those_stored() {
    let model = machine();
    run(&model, "attach,COM3,ReadSize=64k").unwrap();
    let error = run(&model, "attach,COM3,BufferSize=8k").unwrap_err();
    assert_says(&error, &["BufferSize", "65536 to"]);
}

#[test]
fn a_devices_own_value_of_the_same_name_comes_back() {
    let model = machine();
    let theirs = Value::Other {
        kind: 1,
        bytes: b"f\0\0\0".into(),
    };
    model
        .node(COM3)
        .entries
        .values
        .insert("Profile".into(), theirs);
    let before = model.node(COM3).clone();
    assert_says(
        &run(&model, "attach,COM3").unwrap(),
        &["its own value named Profile"],
    );
    run(&model, "attach,COM3,Profile=stream").unwrap();
    run(&model, "detach,COM3").unwrap();
    assert_eq!(*model.node(COM3), before);
}

#[test]
fn what_windows_cannot_do_without_is_refused() {
    let model = machine();
    for (name, why) in [
        ("Some Disk", "storage"),
        ("Some Keyboard", "a keyboard"),
        ("Some Mouse", "a mouse"),
        ("Touch Screen", "touch"),
        ("PCI Root", "to boot"),
        ("Boot Network", "to boot"),
        ("Generic Hub", "carries Some Keyboard"),
        ("USB Input Device", "one of those\n  Waage"),
    ] {
        let error = run(&model, &format!("attach,{name}")).unwrap_err();
        assert_says(&error, &["must not go on", name, why]);
    }
    assert_eq!(model.changes.get(), 0);
    run(&model, "attach,Test Device").unwrap();
}

#[test]
fn a_name_that_finds_no_one_device_lists_the_candidates() {
    let model = machine();
    let unknown = run(&model, "attach,COM1").unwrap_err();
    assert_says(&unknown, &["no device matches", COM3, COM12, SCALE]);
    let ambiguous = run(&model, "attach,serial port").unwrap_err();
    assert_says(&ambiguous, &["matches 2 devices", COM3, COM12]);
    assert!(!ambiguous.contains(SCALE) && !ambiguous.contains("OLD"));
    run(&model, &format!("attach,{}", COM12.to_lowercase())).unwrap();
}

#[test]
fn a_port_name_means_the_port_that_is_plugged_in() {
    let (model, old) = (machine(), r"USB\OLD\1");
    model
        .node(old)
        .entries
        .upper_filters
        .push("readahead".into());
    run(&model, "attach,COM3").unwrap();
    assert!(model.node(COM3).stack.is_some());
    run(&model, &format!("detach,{old}")).unwrap();
    assert!(model.node(old).entries.upper_filters.is_empty());
}

#[test]
fn a_device_in_use_is_named_and_left_as_it_was() {
    for (id, name) in [(COM3, "COM3"), (SCALE, "Waage")] {
        let model = machine();
        model.node(id).is_open = true;
        let before = model.node(id).clone();
        let error = run(&model, &format!("attach,{name}")).unwrap_err();
        assert_says(&error, &[name, "is in use", "close the program"]);
        assert_eq!(*model.node(id), before);
        assert!(id != COM3 || model.changes.get() == 0);
    }
}

#[test]
fn a_device_that_does_not_come_up_with_the_filter_is_put_back() {
    for (with_filter, why) in [
        (WithFilter::Fails, "problem code 10"),
        (WithFilter::NeverFinishes, "not started"),
        (WithFilter::FilterStaysOut, "storage stack"),
        (WithFilter::FilterIsOld, "an older one"),
        (WithFilter::NothingHappens, "not in the device's stack"),
    ] {
        let model = machine();
        model.node(COM3).with_filter = with_filter;
        let before = model.node(COM3).clone();
        assert_says(
            &run(&model, "attach,COM3").unwrap_err(),
            &[why, "as it was"],
        );
        assert_eq!(*model.node(COM3), before);
    }
}

#[test]
fn a_restart_that_did_not_happen_is_noticed() {
    let model = machine();
    run(&model, "attach,COM3").unwrap();
    model.node(COM3).with_filter = WithFilter::NothingHappens;
    let before = model.node(COM3).clone();
    for command in ["attach,COM3,PoolSize=2", "detach,COM3"] {
        assert_says(&run(&model, command).unwrap_err(), &["in use", "as it was"]);
        assert_eq!(*model.node(COM3), before);
    }
}

#[test]
fn a_filter_that_is_missing_is_never_named_and_can_be_taken_off() {
    let model = machine();
    run(&model, "attach,COM3").unwrap();
    model.is_filter_missing.set(true);
    assert_says(
        &run(&model, "attach,COM12").unwrap_err(),
        &["not installed"],
    );

    model.start(&mut model.node(COM3));
    let error = list::reading(&model, COM3).unwrap_err().to_string();
    assert_says(&error, &["names the filter", "not installed"]);
    run(&model, "detach,COM3").unwrap();
    assert_eq!(*model.node(COM3), *machine().node(COM3));
}

#[test]
fn an_unplugged_or_disabled_device_is_detached_but_not_attached() {
    for state in [State::Unplugged, State::DISABLED] {
        let model = machine();
        run(&model, "attach,COM12").unwrap();
        model.node(COM12).device.state = state;
        run(&model, "detach,COM12").unwrap();
        assert_eq!(model.node(COM12).entries, machine().node(COM12).entries);
        assert_says(
            &run(&model, "attach,COM12").unwrap_err(),
            &[&state.to_string()],
        );
    }
}

#[test]
fn a_filter_from_an_inf_is_not_named_a_second_time() {
    let model = machine();
    model.node(COM12).device.inf_adds_filter = true;
    assert_says(
        &run(&model, "detach,COM12").unwrap_err(),
        &["extension INF"],
    );
    run(&model, "attach,COM12").unwrap();
    assert!(model.node(COM12).entries.upper_filters.is_empty());
}

#[test]
fn devices_gives_each_one_its_state() {
    let model = machine();
    run(&model, "attach,COM3").unwrap();
    run(&model, "attach,COM12").unwrap();
    model.node(COM12).device.state = State::Unplugged;
    model
        .node(DISK)
        .entries
        .upper_filters
        .push("ReadAhead".into());

    let rows: Vec<serde_json::Value> =
        serde_json::from_str(&list::show(&model, true).unwrap()).unwrap();
    let brief = |row: &serde_json::Value| {
        json!([row["instance_id"], row["kind"], row["state"], row["filter"]])
    };
    let expected = [
        json!([COM3, "serial", "running", "on"]),
        json!([COM12, "serial", "unplugged", "attached"]),
        json!([r"HID\KEYS\1", "hid", "running", "refused"]),
        json!([r"HID\TOUCH\1", "hid", "running", "refused"]),
        json!([SCALE, "hid", "running", "off"]),
        json!([r"ROOT\TEST\0", "other", "running", "off"]),
        json!([DISK, "other", "running", "not in the stack"]),
    ];
    assert_eq!(rows.iter().map(brief).collect::<Vec<_>>(), expected);
    assert_says(&list::show(&model, false).unwrap(), &["on, serial", SCALE]);

    let status = |id| list::reading(&model, id).unwrap_err().to_string();
    assert_says(
        &status(DISK),
        &["not in the device's stack", "it is storage"],
    );
    assert_says(&status(SCALE), &["readaheadctl attach"]);
}
