//! Binding to the framework, the WDFDRIVER, and loading and unloading.

use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::framework;
use super::handle::Typed;
use super::layout::{
    AttributesPtr, BindInfo, DriverConfig, DriverGlobals, VersionParams, check_size,
};
use super::object::{Account, HandleOut, Header, NewObject, Object};
use crate::abi::{Table, WDF_FUNCTIONS};
use crate::boundary::{Callback, Routine, caller};
use crate::kernel::cpu::PASSIVE;
use crate::kernel::layout::{DriverObject, Field, UnicodeString, set_optional};
use crate::kernel::pool::{self, Use};
use crate::kernel::thread;
use crate::machine::{machine, unmodelled};
use crate::module::Module;
use crate::status::NtResult;
use crate::verifier::{self, misuse, violation};
use crate::{Fatal, Rule, Status};

const VERSION: (u32, u32) = (1, 33);

pub struct WdfDriver {
    header: Header,
    pub device_add: Routine,
    unload: Routine,
}

impl Object for WdfDriver {
    fn header(&self) -> &Header {
        &self.header
    }
}

impl Typed for WdfDriver {
    const TYPE: (&'static str, u64) = ("WDFDRIVER", 0x1001);
}

pub fn of_caller() -> Rc<WdfDriver> {
    caller().framework_driver.get().unwrap_or_else(|| {
        violation(Rule::DriverCreate, "WdfDriverCreate has not been called").fatal(Fatal::Violation)
    })
}

/// Runs the image's entry point. If that fails, the driver is gone again.
pub fn load(module: &'static Module) -> NtResult {
    let code = module.code();
    module.object.kind().set(4);
    module.object.start().set(code.start);
    module
        .object
        .image_size()
        .set((code.end - code.start) as u32);
    let registry_path = UnicodeString(pool::system(UnicodeString::SIZE, Use::System));
    registry_path.assign(&format!(
        r"\REGISTRY\MACHINE\SYSTEM\CurrentControlSet\Services\{}",
        module.name
    ));

    let entry = Routine(code.start + module.image.0.entry as u64);
    module.in_driver_entry.set(true);
    let status = Status(module.invoke(
        Callback::DriverEntry,
        entry,
        &[module.object.0, registry_path.0],
    ) as u32);
    module.in_driver_entry.set(false);
    if !status.is_success() {
        discard_image(module);
    } else if !module.framework_driver.is_some() {
        let message = "DriverEntry succeeded without calling WdfDriverCreate";
        violation(Rule::DriverCreate, message)
            .by(module)
            .at("DriverEntry")
            .report();
    }
    status.ok()
}

pub fn unload(module: &'static Module) {
    let is_its_device = |object: &Rc<dyn Object>| {
        let header = object.header();
        header.module.is(module)
            && header.is_alive()
            && header.type_name == super::device::Device::TYPE.0
    };
    assert!(
        !module.unloaded.get(),
        "{} has been unloaded already",
        module.name
    );
    assert!(
        !framework().handles.live().iter().any(is_its_device),
        "{} still has a device: remove its stacks first",
        module.name
    );
    module.invoke(
        Callback::DriverUnload,
        module.object.unload().get(),
        &[module.object.0],
    );
    discard_image(module);
}

fn discard_image(module: &'static Module) {
    delete_driver_object(module);
    thread::wait_for("the driver's work items", || module.pending_work.is_zero());
    module.unloaded.set(true);
    machine().pool.report_leaks(module);
    for object in framework().handles.live() {
        if let Some(what) = object
            .header()
            .leak()
            .filter(|_| object.header().module.is(module))
        {
            verifier::leak(module, what);
        }
    }
}

fn delete_driver_object(module: &Module) {
    if let Some(driver) = module.framework_driver.get() {
        driver.header.delete();
        module.framework_driver.clear();
    }
}

/// Stands for the framework's `DriverUnload`, which the image's stub calls before it unbinds.
const FRAMEWORK_UNLOAD: &str = "FxDriver::Unload";

pub fn register(table: &mut Table) {
    table.add("WdfVersionBind", PASSIVE, bind);
    table.add("WdfVersionUnbind", PASSIVE, || {
        delete_driver_object(caller());
        Status::SUCCESS
    });
    table.add(FRAMEWORK_UNLOAD, PASSIVE, || {
        let driver = of_caller();
        caller().invoke(
            Callback::EvtDriverUnload,
            driver.unload,
            &[driver.header.handle.0],
        );
        delete_driver_object(caller());
    });
    table.fallible("WdfDriverCreate", PASSIVE, create);
    table.add(
        "WdfDriverWdmGetDriverObject",
        crate::kernel::cpu::DISPATCH,
        |driver: Rc<WdfDriver>| driver.header.module.object,
    );
    table.add(
        "WdfDriverIsVersionAvailable",
        PASSIVE,
        |_: Rc<WdfDriver>, wanted: VersionParams| {
            wanted.major().get() == VERSION.0 && wanted.minor().get() <= VERSION.1
        },
    );
}

pub fn version_text() -> String {
    format!(
        "Kernel Mode Driver Framework version {}.{}.000",
        VERSION.0, VERSION.1
    )
}

fn bind(
    _: DriverObject,
    _: UnicodeString,
    info: BindInfo,
    globals: Field<DriverGlobals>,
) -> NtResult {
    let (major, minor) = (info.major().get(), info.minor().get());
    if major != VERSION.0 || !matches!(minor, 31 | 33) {
        unmodelled(format!("KMDF {major}.{minor}"));
    }
    Status::INVALID_PARAMETER.unless(info.function_count().get() as usize == WDF_FUNCTIONS)?;
    Field::at(info.table().get()).set(caller().mapping().wdf_table());
    globals.set(caller().globals);
    Ok(())
}

fn create(
    object: DriverObject,
    _: UnicodeString,
    attributes: Option<AttributesPtr>,
    config: DriverConfig,
    out: Option<HandleOut>,
) -> NtResult {
    let module = caller();
    if !module.in_driver_entry.get() || module.framework_driver.is_some() {
        misuse(
            Rule::DriverCreate,
            "it may be called only once, from DriverEntry",
        );
        return Err(Status::DRIVER_INTERNAL_ERROR);
    }
    check_size(config.size().get(), DriverConfig::SIZE)?;
    let attributes = Attributes::read(attributes, Allowed::ROOT)?;
    let (device_add, unload) = (config.device_add().get(), config.unload().get());
    let new = NewObject {
        module,
        attributes,
        parent: None,
        account: Account::Driver,
    };
    let driver = new.create(|header| WdfDriver {
        header,
        device_add,
        unload,
    })?;
    driver.header.is_framework_owned.set(true);
    module.globals.driver().set(driver.header.handle);
    module.globals.displace_unload().set(1);
    object
        .unload()
        .set(Routine(module.mapping().thunk_of(FRAMEWORK_UNLOAD)));
    set_optional(out, driver.header.handle);
    module.framework_driver.set(driver);
    Ok(())
}
