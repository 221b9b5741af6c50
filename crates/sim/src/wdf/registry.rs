//! WDFKEY, WDFSTRING and a device's properties.

use std::rc::Rc;

use super::attributes::Allowed;
use super::device::Device;
use super::device_init::Init;
use super::driver::{self, WdfDriver};
use super::handle::Typed;
use super::layout::{AttributesPtr, PropertyData, check_size};
use super::object::{HandleOut, Header, NewObject, Object};
use crate::Status;
use crate::abi::Table;
use crate::kernel::cpu::{APC, PASSIVE};
use crate::kernel::layout::{Field, UnicodeString, set_optional, wide_bytes, write_bytes};
use crate::kernel::node::{Node, RegistryValue, Values};
use crate::kernel::pool::{self, Use};
use crate::machine::unmodelled;
use crate::status::NtResult;

const PLUGPLAY_REGKEY_DEVICE: u32 = 1;
const PLUGPLAY_REGKEY_DRIVER: u32 = 2;

const DEVICE_PROPERTY_PHYSICAL_DEVICE_OBJECT_NAME: u32 = 11;
const DEVPKEY_DEVICE_INSTANCE_ID: (u128, u32) = (0x78C34FC8_104A_4ACA_9EA4_524D52996E57, 256);
const DEVPROP_TYPE_STRING: u32 = 0x12;

struct Key {
    header: Header,
    values: Rc<Values>,
}

impl Object for Key {
    fn header(&self) -> &Header {
        &self.header
    }
}

impl Typed for Key {
    const TYPE: (&'static str, u64) = ("WDFKEY", 0x1006);
}

struct WdfString {
    header: Header,
    text: UnicodeString,
}

impl Object for WdfString {
    fn header(&self) -> &Header {
        &self.header
    }
}

impl Typed for WdfString {
    const TYPE: (&'static str, u64) = ("WDFSTRING", 0x1007);
}

fn open(values: Rc<Values>, attributes: Option<AttributesPtr>, out: HandleOut) -> NtResult {
    out.receive(
        NewObject::for_caller(attributes, Allowed::PLAIN)?.create(|header| Key { header, values }),
    )
}

/// Only the device's own key has values.
fn open_for_device(
    node: &Node,
    which: u32,
    attributes: Option<AttributesPtr>,
    out: HandleOut,
) -> NtResult {
    match which & (PLUGPLAY_REGKEY_DEVICE | PLUGPLAY_REGKEY_DRIVER) {
        PLUGPLAY_REGKEY_DEVICE => open(node.registry.clone(), attributes, out),
        PLUGPLAY_REGKEY_DRIVER => open(Rc::default(), attributes, out),
        _ => Err(Status::INVALID_PARAMETER),
    }
}

pub fn register(table: &mut Table) {
    type Attrs = Option<AttributesPtr>;
    table.fallible(
        "WdfFdoInitOpenRegistryKey",
        PASSIVE,
        |init: Init, which: u32, _access: u32, attributes: Attrs, out: HandleOut| {
            open_for_device(&init.0.node, which, attributes, out)
        },
    );
    table.fallible(
        "WdfDeviceOpenRegistryKey",
        PASSIVE,
        |device: Rc<Device>, which: u32, _access: u32, attributes: Attrs, out: HandleOut| {
            open_for_device(&device.node, which, attributes, out)
        },
    );
    table.fallible(
        "WdfDriverOpenParametersRegistryKey",
        PASSIVE,
        |_: Rc<WdfDriver>, _access: u32, attributes: Attrs, out: HandleOut| {
            open(Rc::default(), attributes, out)
        },
    );
    table.add("WdfRegistryClose", PASSIVE, |key: Rc<Key>| {
        key.header.delete()
    });
    table.fallible(
        "WdfRegistryQueryULong",
        PASSIVE,
        |key: Rc<Key>, name: UnicodeString, out: Field<u32>| match key.values.get(&name.text()) {
            Some(RegistryValue::Dword(value)) => {
                out.set(value);
                Status::SUCCESS
            }
            Some(_) => Status::OBJECT_TYPE_MISMATCH,
            None => Status::OBJECT_NAME_NOT_FOUND,
        },
    );
    table.fallible(
        "WdfRegistryAssignULong",
        PASSIVE,
        |key: Rc<Key>, name: UnicodeString, value: u32| {
            key.values.set(&name.text(), RegistryValue::Dword(value));
            Status::SUCCESS
        },
    );
    table.fallible("WdfRegistryQueryUnicodeString", PASSIVE, query_string);
    table.fallible("WdfDeviceQueryProperty", PASSIVE, query_legacy_property);
    table.fallible("WdfDeviceQueryPropertyEx", APC, query_property);

    table.fallible(
        "WdfStringCreate",
        PASSIVE,
        |initial: Option<UnicodeString>, attributes: Attrs, out: HandleOut| {
            let text = UnicodeString(pool::system(UnicodeString::SIZE, Use::System));
            initial.inspect(|initial| text.assign(&initial.text()));
            out.receive(
                NewObject::for_caller(attributes, Allowed::PLAIN)?
                    .create(|header| WdfString { header, text }),
            )
        },
    );
    table.add(
        "WdfStringGetUnicodeString",
        PASSIVE,
        |string: Rc<WdfString>, out: UnicodeString| {
            crate::kernel::layout::copy(out.0, string.text.0, UnicodeString::SIZE);
        },
    );
    table.fallible(
        "WdfDriverRetrieveVersionString",
        PASSIVE,
        |_: Rc<WdfDriver>, string: Rc<WdfString>| {
            string.text.assign(&driver::version_text());
            Status::SUCCESS
        },
    );
}

/// The stored terminator needs room too, and is left out of the string's length.
fn query_string(
    key: Rc<Key>,
    name: UnicodeString,
    needed: Option<Field<u16>>,
    out: Option<UnicodeString>,
) -> NtResult {
    let name = name.validated()?;
    if let Some(out) = out {
        out.validated()?;
        Status::INVALID_PARAMETER.unless(out.capacity().get() > 0)?;
    }
    let value = key.values.get(&name);
    let RegistryValue::String(text) = value.ok_or(Status::OBJECT_NAME_NOT_FOUND)? else {
        return Err(Status::OBJECT_TYPE_MISMATCH);
    };
    let bytes = wide_bytes(&text);
    set_optional(needed, bytes.len() as u16);
    let out = out
        .filter(|out| usize::from(out.capacity().get()) >= bytes.len())
        .ok_or(Status::BUFFER_OVERFLOW)?;
    write_bytes(out.buffer().get(), &bytes);
    out.length().set(bytes.len() as u16 - 2);
    Ok(())
}

fn query_property(
    device: Rc<Device>,
    property: PropertyData,
    len: u32,
    buffer: u64,
    needed: Field<u32>,
    kind: Field<u32>,
) -> NtResult {
    check_size(property.size().get(), PropertyData::SIZE)?;
    Status::INVALID_PARAMETER.unless((len == 0) == (buffer == 0))?;
    Status::INVALID_DEVICE_REQUEST.unless(!device.settings.is_control)?;
    let key = property.key().get();
    if (key.category().get().as_written(), key.id().get()) != DEVPKEY_DEVICE_INSTANCE_ID {
        unmodelled("a device property other than DEVPKEY_Device_InstanceId");
    }
    kind.set(DEVPROP_TYPE_STRING);
    let instance_id = device.node.instance_id.borrow().clone();
    return_text(&instance_id, buffer, len, needed)
}

fn query_legacy_property(
    device: Rc<Device>,
    property: u32,
    len: u32,
    buffer: u64,
    needed: Field<u32>,
) -> NtResult {
    Status::INVALID_DEVICE_REQUEST.unless(!device.settings.is_control)?;
    if property != DEVICE_PROPERTY_PHYSICAL_DEVICE_OBJECT_NAME {
        unmodelled("a device property other than DevicePropertyPhysicalDeviceObjectName");
    }
    return_text(&device.node.name, buffer, len, needed)
}

fn return_text(text: &str, buffer: u64, len: u32, needed: Field<u32>) -> NtResult {
    let bytes = wide_bytes(text);
    needed.set(bytes.len() as u32);
    Status::BUFFER_TOO_SMALL.unless(bytes.len() <= len as usize)?;
    write_bytes(buffer, &bytes);
    Ok(())
}
