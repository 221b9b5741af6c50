//! `WDFDEVICE_INIT`: what a driver says about a device before it creates it.

use std::cell::Cell;
use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::device::Device;
use super::dispatch::Preprocessor;
use super::file::FileConfig;
use super::framework;
use super::layout::{
    AttributesPtr, FileConfigPtr, OLD_PNP_CALLBACKS_SIZE, PnpCallbacks, PnpCallbacksPtr,
    RemoveLockOptions, check_either_size, check_size,
};
use super::object::Object;
use crate::abi::{Arg, Table, non_null};
use crate::boundary::Callback;
use crate::cells::{Counter, List, Slot};
use crate::kernel::cpu::{DISPATCH, PASSIVE};
use crate::kernel::node::Node;
use crate::kernel::pool::{self, Use};
use crate::module::{Module, Resource};
use crate::status::NtResult;
use crate::verifier::{misuse, violation};
use crate::{IoType, Rule, Status};

const FILE_DEVICE_UNKNOWN: u32 = 0x22;
const FILE_DEVICE_SECURE_OPEN: u32 = 0x100;

const REMOVE_LOCK_ACQUIRE_FOR_IO: u32 = 1;

#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub is_filter: bool,
    pub is_control: bool,
    /// Every IRP holds the remove lock until it completes.
    pub locks_for_io: bool,
    pub is_exclusive: bool,
    pub io_type: IoType,
    pub device_type: u32,
    pub characteristics: u32,
    pub pnp: PnpCallbacks,
    pub files: FileConfig,
    pub request_attributes: Attributes,
}

impl Settings {
    pub fn initial() -> Self {
        Self {
            device_type: FILE_DEVICE_UNKNOWN,
            characteristics: FILE_DEVICE_SECURE_OPEN,
            ..Self::default()
        }
    }
}

pub struct DeviceInit {
    pub address: u64,
    pub module: &'static Module,
    pub node: Rc<Node>,
    pub settings: Cell<Settings>,
    pub name: Slot<String>,
    pub sddl: Slot<String>,
    pub preprocessors: List<Preprocessor>,
    /// Pool blocks that the real framework would hold for it.
    pub blocks: Counter,
    pub created: Slot<Rc<Device>>,
}

impl DeviceInit {
    pub fn new(module: &'static Module, node: &Rc<Node>, settings: Settings) -> Rc<Self> {
        let init = Rc::new(Self {
            address: pool::system(8, Use::System),
            module,
            node: node.clone(),
            settings: Cell::new(settings),
            name: Slot::default(),
            sddl: Slot::default(),
            preprocessors: List::default(),
            blocks: Counter::default(),
            created: Slot::default(),
        });
        framework().device_inits.push(init.clone());
        init
    }

    pub fn allocate_block(&self) -> NtResult {
        self.module.allocate(Resource::Pool)?;
        self.blocks.add(1);
        Ok(())
    }

    pub fn free(&self) {
        self.module.free(Resource::Pool, self.blocks.set(0));
        pool::free(self.address);
        framework().device_inits.remove(self);
    }
}

/// A `WDFDEVICE_INIT` that has not been used up.
pub struct Init(pub Rc<DeviceInit>);

impl Arg for Init {
    fn decode(raw: u64) -> Self {
        let address = non_null(raw);
        let init = framework()
            .device_inits
            .find(|init| init.address == address && !init.created.is_some());
        Self(init.unwrap_or_else(|| {
            let message =
                "the WDFDEVICE_INIT is gone once it is used up or freed, or EvtDriverDeviceAdd returns";
            violation(Rule::InvalidParameter, message).fault(raw)
        }))
    }
}

impl Init {
    fn change(self, change: impl FnOnce(&mut Settings) -> NtResult) {
        let mut settings = self.0.settings.get();
        match change(&mut settings) {
            Ok(()) => self.0.settings.set(settings),
            Err(status) => misuse(
                Rule::InvalidParameter,
                &format!("the setting is ignored: {status}"),
            ),
        }
    }

    fn set(self, set: impl FnOnce(&mut Settings)) {
        self.change(|settings| {
            set(settings);
            Ok(())
        });
    }
}

/// The driver's `AddDevice`. A filter that fails is left out, and the stack goes on without it.
pub fn add_device(module: &'static Module, node: &Rc<Node>) -> (Status, Option<Rc<Device>>) {
    let Some(driver) = module
        .framework_driver
        .get()
        .filter(|driver| driver.device_add.is_set())
    else {
        return (Status::UNSUCCESSFUL, None);
    };
    let init = DeviceInit::new(module, node, Settings::initial());
    let arguments = [driver.header().handle.0, init.address];
    let status =
        Status(module.invoke(Callback::EvtDriverDeviceAdd, driver.device_add, &arguments) as u32);
    init.free();
    if status.is_success() {
        return (status, init.created.take());
    }
    if let Some(device) = init.created.take() {
        device.tear_down();
        device.detach_and_delete();
    }
    (
        if init.settings.get().is_filter {
            Status::SUCCESS
        } else {
            status
        },
        None,
    )
}

pub fn register(table: &mut Table) {
    table.add("WdfFdoInitSetFilter", PASSIVE, |init: Init| {
        init.set(|settings| settings.is_filter = true)
    });
    table.add("WdfFdoInitWdmGetPhysicalDevice", DISPATCH, |init: Init| {
        init.0.node.bottom
    });
    table.add(
        "WdfDeviceInitSetExclusive",
        DISPATCH,
        |init: Init, exclusive: bool| {
            init.set(|settings| settings.is_exclusive = exclusive);
        },
    );
    table.add(
        "WdfDeviceInitSetDeviceType",
        DISPATCH,
        |init: Init, device_type: u32| {
            init.set(|settings| settings.device_type = device_type);
        },
    );
    table.add(
        "WdfDeviceInitSetCharacteristics",
        DISPATCH,
        |init: Init, bits: u32, add: bool| {
            init.set(|settings| {
                settings.characteristics = bits
                    | if add {
                        settings.characteristics
                    } else {
                        FILE_DEVICE_SECURE_OPEN
                    }
            });
        },
    );
    table.add(
        "WdfDeviceInitSetIoType",
        DISPATCH,
        |init: Init, io_type: u32| {
            init.change(|settings| {
                settings.io_type = match io_type {
                    1 => IoType::Neither,
                    2 => IoType::Buffered,
                    3 => IoType::Direct,
                    _ => return Err(Status::INVALID_PARAMETER),
                };
                Ok(())
            });
        },
    );
    table.add(
        "WdfDeviceInitSetPnpPowerEventCallbacks",
        DISPATCH,
        |init: Init, given: PnpCallbacksPtr| {
            init.change(|settings| {
                check_either_size(
                    given.size().get(),
                    PnpCallbacksPtr::SIZE,
                    OLD_PNP_CALLBACKS_SIZE,
                )
                .map(|()| settings.pnp = given.callbacks().get())
            });
        },
    );
    table.add(
        "WdfDeviceInitSetRemoveLockOptions",
        DISPATCH,
        |init: Init, options: RemoveLockOptions| {
            init.change(|settings| {
                check_size(options.size().get(), RemoveLockOptions::SIZE)?;
                let flags = options.flags().get();
                Status::INVALID_PARAMETER
                    .unless(flags & !REMOVE_LOCK_ACQUIRE_FOR_IO == 0 && !settings.is_control)?;
                settings.locks_for_io = flags != 0;
                Ok(())
            });
        },
    );
    table.add(
        "WdfDeviceInitSetRequestAttributes",
        DISPATCH,
        |init: Init, given: AttributesPtr| {
            init.change(|settings| {
                Attributes::read(Some(given), Allowed::NO_PARENT)
                    .map(|read| settings.request_attributes = read)
            });
        },
    );
    table.add(
        "WdfDeviceInitSetFileObjectConfig",
        DISPATCH,
        |init: Init, config: FileConfigPtr, attributes: Option<AttributesPtr>| {
            init.change(|settings| {
                FileConfig::read(config, attributes).map(|read| settings.files = read)
            });
        },
    );
}
