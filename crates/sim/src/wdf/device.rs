//! The WDFDEVICE: its creation, and its place in a stack.

use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::control::Naming;
use super::device_init::{DeviceInit, Init, Settings};
use super::dispatch::Intake;
use super::driver;
use super::file::Files;
use super::handle::Typed;
use super::layout::{AttributesPtr, Guid};
use super::object::{General, HandleOut, Header, NewObject, Object};
use super::pnp::PnpState;
use super::queue::Queue;
use super::target::{Route, Target};
use crate::Status;
use crate::abi::{Arg, Table};
use crate::cells::{Counter, List, Slot};
use crate::kernel::cpu::{DISPATCH, PASSIVE};
use crate::kernel::layout::{DO_EXCLUSIVE, DeviceObject, Field, FilePtr, Major};
use crate::kernel::node::Node;
use crate::kernel::thread;
use crate::status::NtResult;
use crate::verifier::kmdf_break;

pub use super::device_init::add_device;

/// Pool blocks behind a device besides its own: its packages and its dispose list.
const INTERNAL_BLOCKS: usize = 4;

pub struct Device {
    pub header: Header,
    pub node: Rc<Node>,
    pub object: DeviceObject,
    /// Null for a control device.
    pub lower: DeviceObject,
    pub settings: Settings,
    /// The default parent of queues. As the first child, it has them cleaned up before the target.
    pub io_package: Slot<Rc<General>>,
    target: Slot<Rc<Target>>,
    pub queues: List<Rc<Queue>>,
    pub default_queue: Slot<Rc<Queue>>,
    pub routes: List<(Major, Rc<Queue>)>,
    pub intake: Intake,
    pub naming: Naming,
    pub files: Files,
    pub pnp: PnpState,
    pub interfaces: List<u128>,
    /// Objects beneath it that were deleted above `PASSIVE_LEVEL`, and wait for a worker thread.
    pub deferred_deletions: Counter,
}

impl Object for Device {
    fn header(&self) -> &Header {
        &self.header
    }

    fn delete_for_driver(&self) {
        self.delete_control_device();
    }

    fn dispose(self: Rc<Self>) {
        self.header.call_cleanup();
        if self.settings.is_control {
            self.delete_device_object();
        }
    }

    fn destroy(&self) {
        if let Some(target) = self.target.take() {
            target.header.release();
        }
    }

    fn sever(&self) {
        self.io_package.clear();
        self.target.clear();
        self.queues.clear();
        self.default_queue.clear();
        self.routes.clear();
        self.files.sever();
    }
}

impl Typed for Device {
    const TYPE: (&'static str, u64) = ("WDFDEVICE", 0x1002);
}

impl Device {
    fn initialize(self: &Rc<Self>, init: &DeviceInit) -> NtResult {
        self.take_name(init)?;
        let (object, lower, settings) = (self.object, self.lower, &self.settings);
        // A filter takes after the device below, whatever it has asked for.
        let (io_type, device_type, characteristics) = if settings.is_filter {
            (
                lower.io_type(),
                lower.device_type().get(),
                lower.characteristics().get(),
            )
        } else {
            (
                settings.io_type,
                settings.device_type,
                settings.characteristics,
            )
        };
        object.flags().set(
            io_type.device_flags()
                | if settings.is_exclusive {
                    DO_EXCLUSIVE
                } else {
                    0
                },
        );
        object.device_type().set(device_type);
        object.characteristics().set(characteristics);
        object.driver().set(self.header.module.object);
        let own_locations =
            1 + u8::from(!init.preprocessors.is_empty()) + u8::from(settings.locks_for_io);
        object.stack_size().set(own_locations);

        (0..INTERNAL_BLOCKS).try_for_each(|_| self.header.allocate_block())?;
        self.io_package
            .set(NewObject::part_of(self.clone()).create(General)?);
        if !settings.is_control {
            self.attach()?;
        }
        let device = self.clone();
        object.set_dispatcher(move |irp| device.dispatch(irp));
        self.prepare_for_creates()?;
        for preprocessor in init.preprocessors.take_all() {
            self.intake.preprocessors.push(preprocessor);
        }
        self.header.adopt_blocks(init.blocks.set(0));
        Ok(())
    }

    fn attach(self: &Rc<Self>) -> NtResult {
        let (object, lower) = (self.object, self.lower);
        let stack_size = object.stack_size();
        stack_size.set(stack_size.get() + lower.stack_size().get());
        let new = NewObject::under(self.clone(), Attributes::default());
        let target = Target::create(new, self, Route::Below)?;
        target.header.is_framework_owned.set(true);
        // Its handle stays good for as long as the device's does.
        target.header.reference();
        target.connect(lower, FilePtr(0));
        self.target.set(target);
        lower.attached().set(object);
        Ok(())
    }

    /// `SetFilterIoType`, at each start: some devices choose their I/O type only when they start.
    pub fn follow_io_type_below(&self) {
        if let Some(target) = self.target.get().filter(|_| self.settings.is_filter) {
            self.object.set_io_type(self.lower.io_type());
            target.update_io_type();
        }
    }

    /// Cleans up the device and all beneath it, and destroys all but the device itself.
    pub fn tear_down(&self) {
        self.header.dispose();
        self.header.delete_children();
        thread::wait_for("deferred deletions", || self.deferred_deletions.is_zero());
    }

    pub fn detach_and_delete(&self) {
        self.delete_device_object();
        self.header.delete();
    }

    /// `FxDevice::Destroy`
    fn delete_device_object(&self) {
        if !self.settings.is_control {
            self.lower.attached().set(DeviceObject(0));
        }
        self.drop_link();
        self.drop_name();
        self.object.delete();
    }

    pub fn routed_queue(&self, major: Major) -> Option<Rc<Queue>> {
        self.routes
            .find(|(routed, _)| *routed == major)
            .map(|(_, queue)| queue)
    }

    pub fn forget_queue(&self, queue: &Rc<Queue>) {
        self.queues.remove(queue);
        while self
            .routes
            .remove_first(|(_, routed)| Rc::ptr_eq(routed, queue))
            .is_some()
        {}
        if self
            .default_queue
            .get()
            .is_some_and(|default| Rc::ptr_eq(&default, queue))
        {
            self.default_queue.clear();
        }
    }
}

pub fn register(table: &mut Table) {
    type Dev = Rc<Device>;
    table.fallible("WdfDeviceCreate", PASSIVE, create);
    table.fallible("WdfDeviceCreateDeviceInterface", PASSIVE, create_interface);
    table.fallible(
        "WdfDeviceConfigureRequestDispatching",
        DISPATCH,
        configure_dispatching,
    );
    table.add("WdfDeviceGetDriver", DISPATCH, |device: Dev| {
        device.header.module.framework_driver.get()
    });
    table.add("WdfDeviceGetIoTarget", DISPATCH, |device: Dev| {
        device.target.get()
    });
    table.add("WdfDeviceGetDefaultQueue", DISPATCH, |device: Dev| {
        device.default_queue.get()
    });
    table.add("WdfDeviceGetCharacteristics", DISPATCH, |device: Dev| {
        device.object.characteristics().get()
    });
    table.add("WdfDeviceGetSystemPowerAction", DISPATCH, |device: Dev| {
        const POWER_ACTION_SLEEP: u32 = 2;
        device
            .node
            .system_asleep
            .get()
            .then_some(POWER_ACTION_SLEEP)
    });
    table.add("WdfDeviceWdmGetDeviceObject", DISPATCH, |device: Dev| {
        device.object
    });
    table.add("WdfDeviceWdmGetAttachedDevice", DISPATCH, |device: Dev| {
        device.lower
    });
    table.add("WdfDeviceWdmGetPhysicalDevice", DISPATCH, |device: Dev| {
        (!device.settings.is_control).then_some(device.node.bottom)
    });
}

fn create(init_pointer: Field<u64>, attributes: Option<AttributesPtr>, out: HandleOut) -> NtResult {
    let Init(init) = Init::decode(init_pointer.get());
    let new = NewObject::under(
        driver::of_caller(),
        Attributes::read(attributes, Allowed::ROOT)?,
    );
    let settings = init.settings.get();
    let (object, lower) = if settings.is_control {
        (init.node.bottom, DeviceObject(0))
    } else {
        (DeviceObject::create(), init.node.bottom.top_of_stack())
    };
    let device = new.create(|header| Device {
        header,
        node: init.node.clone(),
        object,
        lower,
        settings,
        io_package: Slot::default(),
        target: Slot::default(),
        queues: List::default(),
        default_queue: Slot::default(),
        routes: List::default(),
        intake: Intake::default(),
        naming: Naming::default(),
        files: Files::default(),
        pnp: PnpState::default(),
        interfaces: List::default(),
        deferred_deletions: Counter::default(),
    })?;
    device.header.is_framework_owned.set(!settings.is_control);
    let initialized = device.initialize(&init);
    device
        .header
        .or_discard(initialized.inspect_err(|_| device.delete_device_object()))?;
    init_pointer.set(0);
    out.set(device.header.handle);
    if settings.is_control {
        init.free();
    } else {
        init.created.set(device);
    }
    Ok(())
}

fn create_interface(device: Rc<Device>, guid: Field<Guid>) -> NtResult {
    Status::INVALID_DEVICE_REQUEST.unless(!device.settings.is_control)?;
    device.header.allocate_block()?;
    device.interfaces.push(guid.get().as_written());
    Ok(())
}

fn configure_dispatching(device: Rc<Device>, queue: Rc<Queue>, major: u8) -> NtResult {
    let major = Major::from_code(major);
    Status::INVALID_PARAMETER
        .unless(major == Major::Create || major.is_transfer() || major.is_control())?;
    let is_default = device
        .default_queue
        .get()
        .is_some_and(|default| Rc::ptr_eq(&default, &queue));
    if !Rc::ptr_eq(&queue.device, &device) || !queue.handles(major) || is_default {
        kmdf_break("the queue is the default one, or cannot take this type of request");
        return Err(Status::INVALID_DEVICE_REQUEST);
    }
    if device.routed_queue(major).is_some() {
        kmdf_break("this type of request has a queue already");
        return Err(Status::WDF_BUSY);
    }
    queue.header.is_framework_owned.set(true);
    device.routes.push((major, queue));
    Ok(())
}
