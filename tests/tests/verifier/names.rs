//! Control devices, names and links, the registry and device properties.

use kmdf_sim::{RegistryValue, Rule, StackConfig, Status};

use crate::probe::Handle;
use crate::puppet::*;
use crate::rules::assert_caught;

const ADMINISTRATORS: &str = "D:P(A;;GA;;;SY)(A;;GA;;;BA)";
const NAME: &str = r"\Device\Control";
const LINK: &str = r"\DosDevices\Control";

fn control_init(puppet: &Puppet, sddl: &str) -> u64 {
    let driver = puppet.probe.wdf("WdfDeviceGetDriver", &[puppet.device()]);
    (puppet.probe).wdf("WdfControlDeviceInitAllocate", &[driver, counted(sddl)])
}

/// A control device that has yet to finish initializing.
fn control_device(puppet: &Puppet, sddl: &str) -> Result<Handle, Status> {
    let (probe, init) = (puppet.probe, control_init(puppet, sddl));
    probe.wdf("WdfDeviceInitAssignName", &[init, counted(NAME)]);
    probe
        .create("control", "create_device", &[init, 0, NO_FILES])
        .inspect_err(|_| _ = probe.wdf("WdfDeviceInitFree", &[init]))
}

fn link(puppet: &Puppet, device: Handle, name: &str) -> Status {
    puppet.status("WdfDeviceCreateSymbolicLink", &[device, counted(name)])
}

#[test]
fn a_control_device_opens_by_any_of_its_names_once_it_is_ready() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (sim, probe) = (puppet.sim, puppet.probe);
        let control = control_device(puppet, ADMINISTRATORS).unwrap();
        probe.create("queue", "create_queue", &[control]).unwrap();
        probe.on("Read", |[request, _]| {
            probe.wdf("WdfRequestCompleteWithInformation", &[request, 0, 2]);
        });
        assert_eq!(link(puppet, control, LINK), Status::SUCCESS);
        assert_eq!(sim.open(NAME), Err(Status::NO_SUCH_DEVICE));
        probe.wdf("WdfControlFinishInitializing", &[control]);
        for name in [NAME, LINK, r"\\.\CONTROL", r"\??\control"] {
            let file = sim.open(name).unwrap();
            assert_eq!(file.read(4).information, 2);
            file.close();
        }
        assert_eq!(sim.open(r"\\.\Other"), Err(Status::OBJECT_NAME_NOT_FOUND));
        assert!(puppet.arrivals().is_empty());
        probe.delete(control);
    }));
}

#[test]
fn the_sddl_decides_who_may_open() {
    let denied = Err(Status::ACCESS_DENIED);
    for (sddl, expected) in [
        ("D:P(A;;GA;;;SY)", [denied, denied]),
        (ADMINISTRATORS, [Ok(()), denied]),
        ("D:P(A;;GA;;;BA)(A;;GR;;;WD)", [Ok(()), Ok(())]),
    ] {
        assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
            let control = control_device(puppet, sddl).unwrap();
            puppet.probe.wdf("WdfControlFinishInitializing", &[control]);
            let opens = [puppet.sim.open(NAME), puppet.sim.open_as_user(NAME)];
            assert_eq!(opens.map(|open| open.map(|file| file.close())), expected);
            puppet.probe.delete(control);
        }));
    }
}

#[test]
fn a_deleted_control_device_loses_its_name_at_once_and_its_link_at_the_last_close() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (sim, probe) = (puppet.sim, puppet.probe);
        let old = control_device(puppet, ADMINISTRATORS).unwrap();
        link(puppet, old, LINK);
        probe.wdf("WdfControlFinishInitializing", &[old]);
        let collision = Status::OBJECT_NAME_COLLISION;
        assert_eq!(control_device(puppet, ADMINISTRATORS), Err(collision));

        let file = sim.open(LINK).unwrap();
        probe.log();
        probe.delete(old);
        assert_eq!(sim.open(LINK), Err(Status::OBJECT_NAME_NOT_FOUND));
        let new = control_device(puppet, ADMINISTRATORS).unwrap();
        assert_eq!(link(puppet, new, LINK), collision);
        assert_eq!(probe.log(), "");
        file.close();
        assert_eq!(probe.log(), "control cleanup, control destroy");
        assert!(sim.symbolic_links().is_empty());
        probe.delete(new);
    }));
}

#[test]
fn a_control_device_that_is_never_deleted_keeps_the_driver_loaded() {
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        control_device(puppet, ADMINISTRATORS).unwrap();
    });
    assert_caught(&report, Rule::Leak, "unload", "a control device");
    assert!(!report.drivers[0].callbacks.contains_key("DriverUnload"));
}

#[test]
fn a_control_device_deleted_at_dispatch_level_is_caught() {
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        let control = control_device(puppet, ADMINISTRATORS).unwrap();
        puppet.sim.at_irql(2, || puppet.probe.delete(control));
    });
    assert_caught(
        &report,
        Rule::KmdfIrqlExplicit,
        "WdfObjectDelete",
        "control device",
    );
}

#[test]
fn a_device_init_or_a_link_left_at_unload_is_a_leak() {
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        control_init(puppet, ADMINISTRATORS);
    });
    assert_caught(&report, Rule::Leak, "unload", "WDFDEVICE_INIT");
    let report = with_probe(NO_FILES, as_it_is, |puppet| {
        (puppet.probe).wdf("IoCreateSymbolicLink", &[counted(LINK), counted(NAME)]);
    });
    assert_caught(&report, Rule::Leak, "unload", LINK);
}

#[test]
fn a_link_of_the_drivers_own_is_created_and_deleted_once() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let create = || puppet.status("IoCreateSymbolicLink", &[counted(LINK), counted(NAME)]);
        let delete = || puppet.status("IoDeleteSymbolicLink", &[counted(r"\??\Control")]);
        assert_eq!(
            [create(), create()],
            [Status::SUCCESS, Status::OBJECT_NAME_COLLISION]
        );
        assert_eq!(
            [delete(), delete()],
            [Status::SUCCESS, Status::OBJECT_NAME_NOT_FOUND]
        );
    }));
}

#[test]
fn a_pnp_devices_link_leads_to_its_stack_until_it_is_unplugged() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (sim, name) = (puppet.sim, r"\DosDevices\COM3");
        assert_eq!(link(puppet, puppet.device(), name), Status::SUCCESS);
        assert_eq!(
            link(puppet, puppet.device(), LINK),
            Status::INVALID_DEVICE_REQUEST
        );
        puppet.start();
        sim.open_as_user(r"\\.\com3").unwrap().close();
        assert_eq!(puppet.arrivals().len(), 3);
        assert_eq!(sim.symbolic_links(), [name]);
        puppet.stack.surprise_remove();
        assert!(sim.symbolic_links().is_empty());
    }));
}

#[test]
fn the_device_map_takes_the_bottom_devices_name() {
    const DEVICEMAP: u64 = 4;
    const PDO_NAME: u64 = 11;
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (sim, name, needed) = (puppet.sim, words(&[0; 8]), words(&[0]));
        let query = [puppet.device(), PDO_NAME, 64, name, needed];
        assert_eq!(
            puppet.status("WdfDeviceQueryProperty", &query),
            Status::SUCCESS
        );
        let value = [DEVICEMAP, wide("SERIALCOMM"), name, 1, wide("COM3"), 10];
        assert_eq!(
            puppet.status("RtlWriteRegistryValue", &value),
            Status::SUCCESS
        );

        let [(device, port)] = sim.device_map("SerialComm").try_into().unwrap();
        assert_eq!(port, RegistryValue::String("COM3".into()));
        puppet.start();
        sim.open(device).unwrap().close();
        assert_eq!(
            puppet.status("RtlDeleteRegistryValue", &value),
            Status::SUCCESS
        );
        assert!(sim.device_map("SERIALCOMM").is_empty());
    }));
}

#[test]
fn a_registry_string_needs_room_for_its_terminator() {
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (sim, stack) = (puppet.sim, puppet.stack);
        stack.set_value("PortName", RegistryValue::String("COM3".into()));
        stack.set_value("Number", RegistryValue::Dword(3));
        let open = [puppet.device(), 1, 0, 0];
        let key = puppet
            .probe
            .create("key", "CallWdfDeviceOpenRegistryKey", &open);
        let query = |name, out| {
            let arguments = [key.unwrap(), counted(name), 0, out];
            puppet.status("WdfRegistryQueryUnicodeString", &arguments)
        };
        let (out, buffer) = room_for(10);
        assert_eq!(query("PortName", room_for(8).0), Status::BUFFER_OVERFLOW);
        assert_eq!(query("Number", out), Status::OBJECT_TYPE_MISMATCH);
        assert_eq!(query("Missing", out), Status::OBJECT_NAME_NOT_FOUND);
        assert_eq!(query("PortName", out), Status::SUCCESS);
        assert_eq!(word_at(sim, out) as u16, 8);
        assert_eq!(sim.read_memory(buffer, 10), wide_bytes("COM3"));
    }));
}

#[test]
fn each_stack_has_an_instance_id_that_its_drivers_can_read() {
    const ID: &str = r"USB\VID_1\2";
    assert_clean(&with_probe(NO_FILES, as_it_is, |puppet| {
        let (sim, stack) = (puppet.sim, puppet.stack);
        let other = sim.add_stack(StackConfig::default());
        assert_ne!(other.instance_id(), stack.instance_id());
        assert_eq!(
            sim.add_stack_as("X", StackConfig::default()).instance_id(),
            "X"
        );
        stack.set_instance_id(ID);

        let key = words(&[0x4ACA_104A_78C3_4FC8, 0x576E_9952_4D52_A49E, 256]);
        let (data, buffer) = (words(&[24, key, 0]), words(&[0; 4]));
        let (needed, kind) = (words(&[0]), words(&[0]));
        let query = |len| {
            let arguments = [puppet.device(), data, len, buffer, needed, kind];
            puppet.status("WdfDeviceQueryPropertyEx", &arguments)
        };
        assert_eq!(query(22), Status::BUFFER_TOO_SMALL);
        assert_eq!(query(word_at(sim, needed)), Status::SUCCESS);
        assert_eq!(sim.read_memory(buffer, 24), wide_bytes(ID));
        assert_eq!(word_at(sim, kind), 0x12);
    }));
}
