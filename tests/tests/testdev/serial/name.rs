//! The COM name.

use kmdf_sim::{Config, Driver, RegistryValue, Sim, Stack, Status};
use readahead_protocol::testdev::{INTERFACE, PORT_NAME};

use crate::{IMAGE, stack_config};

const COM_PORT: u128 = 0x86e0d1e0_8089_11d0_9ce4_08003e301f73;

fn with_driver(scenario: impl FnOnce(Sim, Driver)) {
    kmdf_sim::run(Config::default(), |sim| {
        let driver = sim.load(&IMAGE).unwrap();
        scenario(sim, driver);
        driver.unload();
    })
    .expect_clean();
}

fn add(sim: Sim, driver: Driver, options: &str, name: RegistryValue) -> Stack {
    sim.add_stack(stack_config(driver, options).value(PORT_NAME, name))
}

fn com9() -> RegistryValue {
    RegistryValue::String("COM9".into())
}

fn listed(sim: Sim) -> Vec<RegistryValue> {
    let entries = sim.device_map("SERIALCOMM").into_iter();
    entries.map(|(_, port)| port).collect()
}

#[test]
fn a_port_has_its_name_until_it_is_removed_and_no_other_can_take_it() {
    with_driver(|sim, driver| {
        let [first, second] = [0; 2].map(|_| add(sim, driver, "personality=serial", com9()));
        assert_eq!(first.start(), Status::SUCCESS);
        assert!(!second.start().is_success());
        second.remove();
        assert_eq!(first.rebalance(), Status::SUCCESS);
        assert_eq!(
            (listed(sim), first.interfaces()),
            (vec![com9()], vec![INTERFACE, COM_PORT])
        );
        let file = sim.open(r"\\.\COM9").unwrap();
        file.write(b"hello");
        assert_eq!(file.read(9).data, b"hello");
        file.close();
        first.remove();
        assert!(listed(sim).is_empty() && sim.symbolic_links().is_empty());
    });
}

#[test]
fn only_a_serial_port_with_a_string_has_a_name() {
    for (options, name) in [
        ("", com9()),
        ("personality=serial", RegistryValue::Dword(9)),
        ("personality=serial", RegistryValue::String(String::new())),
    ] {
        with_driver(|sim, driver| {
            let stack = add(sim, driver, options, name);
            assert_eq!(stack.start(), Status::SUCCESS);
            assert!(listed(sim).is_empty() && sim.symbolic_links().is_empty());
            assert_eq!(stack.interfaces(), [INTERFACE]);
            stack.remove();
        });
    }
}
