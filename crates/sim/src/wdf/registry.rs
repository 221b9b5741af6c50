//! WDFKEY and WDFSTRING.

use std::rc::Rc;

use super::attributes::Allowed;
use super::device::Device;
use super::device_init::Init;
use super::driver::{self, WdfDriver};
use super::handle::Typed;
use super::layout::AttributesPtr;
use super::object::{HandleOut, Header, NewObject, Object};
use crate::Status;
use crate::abi::Table;
use crate::kernel::cpu::PASSIVE;
use crate::kernel::layout::{Field, UnicodeString};
use crate::kernel::node::{Node, RegistryValue, Values};
use crate::kernel::pool::{self, Use};
use crate::status::NtResult;

const PLUGPLAY_REGKEY_DEVICE: u32 = 1;
const PLUGPLAY_REGKEY_DRIVER: u32 = 2;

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
