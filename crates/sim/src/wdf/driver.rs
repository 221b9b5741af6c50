//! Binding to the framework, the WDFDRIVER, and loading and unloading.

use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::control::devices_of;
use super::framework;
use super::handle::Typed;
use super::layout::{
    AttributesPtr, BindInfo, DriverConfig, DriverGlobals, VersionParams, check_size,
};
use super::object::{Account, HandleOut, Header, NewObject, Object};
use crate::abi::{Table, WDF_FUNCTIONS};
use crate::boundary::{Callback, Routine, caller};
use crate::kernel::cpu::PASSIVE;
use crate::kernel::layout::{DriverObject, Field, UnicodeString, copy, set_optional};
use crate::kernel::pool::{self, Use};
use crate::kernel::thread;
use crate::machine::{machine, unmodelled};
use crate::module::Module;
use crate::status::NtResult;
use crate::verifier::{self, misuse, violation};
use crate::{Fatal, Rule, Status};

const VERSION: (u32, u32) = (1, 33);

const OLDEST_MINOR_VERSION: u32 = 9;

/// The function tables of the releases from 1.9 on. Each begins with the one before.
const TABLE_SIZES: [usize; 10] = [396, 432, 438, 444, 446, 448, 451, 453, 454, WDF_FUNCTIONS];

/// Up to 1.13 a driver has room for a copy of the table. Later ones hold a pointer to it.
const LARGEST_COPIED_TABLE: usize = 438;

const INIT_NON_PNP_DRIVER: u32 = 1;

pub struct WdfDriver {
    header: Header,
    pub device_add: Routine,
    unload: Routine,
    is_pnp: bool,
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
    let mut arguments = vec![module.object.0, registry_path.0];
    if module.image.0.is_umdf {
        arguments.splice(..0, crate::umdf::loader_arguments(module));
    }
    let status = Status(module.invoke(Callback::DriverEntry, entry, &arguments) as u32);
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
    // The I/O manager does this for the devices that `DriverEntry` has created.
    for device in devices_of(module) {
        device.finish_initializing();
    }
    status.ok()
}

pub fn unload(module: &'static Module) {
    let devices = devices_of(module);
    assert!(
        !module.unloaded.get(),
        "{} has been unloaded already",
        module.name
    );
    assert!(
        devices.iter().all(|device| device.settings.is_control),
        "{} still has a device: remove its stacks first",
        module.name
    );
    let is_pnp = (module.framework_driver.get()).is_some_and(|driver| driver.is_pnp);
    if is_pnp && devices.iter().any(|device| !device.is_delete_pending()) {
        let what = "a control device, which keeps a PnP driver from unloading,";
        return verifier::leak(module, what.to_owned());
    }
    thread::wait_for("a control device's files to be closed", || {
        devices.iter().all(|device| device.node.files.is_zero())
    });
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
    machine().names.report_leaks(module);
    if framework().device_inits.any(|init| init.module.is(module)) {
        verifier::leak(module, "a control device's WDFDEVICE_INIT".to_owned());
    }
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

/// `FxLibraryCommonRegisterClient`
fn bind(
    _: DriverObject,
    _: UnicodeString,
    info: BindInfo,
    globals: Field<DriverGlobals>,
) -> NtResult {
    let (major, minor) = (info.major().get(), info.minor().get());
    if major != VERSION.0 || !(OLDEST_MINOR_VERSION..=VERSION.1).contains(&minor) {
        unmodelled(format!("KMDF {major}.{minor}"));
    }
    let (count, table) = (
        info.function_count().get() as usize,
        caller().mapping().wdf_table(),
    );
    Status::INVALID_PARAMETER.unless(TABLE_SIZES.contains(&count))?;
    if count <= LARGEST_COPIED_TABLE {
        copy(info.table().get(), table, count * 8);
    } else {
        Field::at(info.table().get()).set(table);
    }
    if info.size().get() as usize >= BindInfo::SIZE {
        Field::<u32>::at(info.count_variable().get()).set(count as u32);
    }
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
        is_pnp: config.flags().get() & INIT_NON_PNP_DRIVER == 0,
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
