//! The calls with which a driver names a device by itself: symbolic links and the device map.

use super::cpu::PASSIVE;
use super::exports::length_of;
use super::layout::{UnicodeString, read_wide};
use super::node::RegistryValue;
use crate::Status;
use crate::abi::{Table, non_null};
use crate::boundary::caller;
use crate::machine::{machine, unmodelled};
use crate::status::NtResult;

const RTL_REGISTRY_DEVICEMAP: u32 = 4;
const REG_SZ: u32 = 1;

pub fn register(table: &mut Table) {
    table.fallible(
        "IoCreateSymbolicLink",
        PASSIVE,
        |link: UnicodeString, target: UnicodeString| {
            (machine().names).add_link(caller(), &link.validated()?, &target.validated()?)
        },
    );
    table.add("IoDeleteSymbolicLink", PASSIVE, |link: UnicodeString| {
        Status::OBJECT_NAME_NOT_FOUND.unless(machine().names.remove_link(&link.validated()?))
    });
    table.fallible("RtlWriteRegistryValue", PASSIVE, write_value);
    table.add(
        "RtlDeleteRegistryValue",
        PASSIVE,
        |root: u32, path: u64, name: u64| {
            let key = machine().device_map.key(&device_map_key(root, path));
            Status::OBJECT_NAME_NOT_FOUND.unless(key.remove(&terminated(name)))
        },
    );
}

fn terminated(text: u64) -> String {
    read_wide(text, length_of::<u16>(non_null(text)))
}

fn device_map_key(root: u32, path: u64) -> String {
    if root != RTL_REGISTRY_DEVICEMAP {
        unmodelled("registry paths other than RTL_REGISTRY_DEVICEMAP");
    }
    terminated(path)
}

fn write_value(root: u32, path: u64, name: u64, kind: u32, data: u64, len: u32) -> NtResult {
    if kind != REG_SZ {
        unmodelled("device map values other than REG_SZ");
    }
    let text = read_wide(data, len as usize / 2);
    let value = RegistryValue::String(text.strip_suffix('\0').unwrap_or(&text).to_owned());
    let key = machine().device_map.key(&device_map_key(root, path));
    key.set(&terminated(name), value);
    Ok(())
}
