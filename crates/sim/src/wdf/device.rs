//! The WDFDEVICE: its place in a stack, and the routing of the IRPs that reach it.

use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::device_init::{Init, Settings};
use super::driver;
use super::file::Files;
use super::handle::Typed;
use super::layout::AttributesPtr;
use super::object::{General, HandleOut, Header, NewObject, Object};
use super::pnp::PnpState;
use super::queue::Queue;
use super::target::{Route, Target};
use crate::Status;
use crate::abi::{Arg, Table};
use crate::cells::{Counter, List, Slot};
use crate::kernel::cpu::{DISPATCH, PASSIVE};
use crate::kernel::layout::{DO_EXCLUSIVE, DeviceObject, Field, FilePtr, IrpPtr, Major};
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
    pub lower: DeviceObject,
    pub settings: Settings,
    /// The default parent of queues. As the first child, it has them cleaned up before the target.
    pub io_package: Slot<Rc<General>>,
    target: Slot<Rc<Target>>,
    pub queues: List<Rc<Queue>>,
    pub default_queue: Slot<Rc<Queue>>,
    pub routes: List<(Major, Rc<Queue>)>,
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
    fn attach(self: &Rc<Self>) -> NtResult {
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
        object.stack_size().set(lower.stack_size().get() + 1);

        (0..INTERNAL_BLOCKS).try_for_each(|_| self.header.allocate_block())?;
        self.io_package
            .set(NewObject::part_of(self.clone()).create(General)?);
        let new = NewObject::under(self.clone(), Attributes::default());
        let target = Target::create(new, self, Route::Below)?;
        target.header.is_framework_owned.set(true);
        // Its handle stays good for as long as the device's does.
        target.header.reference();
        target.connect(lower, FilePtr(0));
        self.target.set(target);
        let device = self.clone();
        object.set_dispatcher(move |irp| device.dispatch(irp));
        lower.attached().set(object);
        Ok(())
    }

    /// Cleans up the device and all beneath it, and destroys all but the device itself.
    pub fn tear_down(&self) {
        self.header.dispose();
        self.header.delete_children();
        thread::wait_for("deferred deletions", || self.deferred_deletions.is_zero());
    }

    pub fn detach_and_delete(&self) {
        self.lower.attached().set(DeviceObject(0));
        self.object.delete();
        self.header.delete();
    }

    fn dispatch(self: &Rc<Self>, irp: IrpPtr) {
        match irp.current().major() {
            Major::Create => self.on_create(irp),
            Major::Cleanup => self.on_cleanup(irp),
            Major::Close => self.on_close(irp),
            Major::Other(_) => self.unhandled(irp),
            major => match self.queue_for(major) {
                Some(queue) if queue.handles(major) || !self.settings.is_filter => {
                    queue.receive(irp)
                }
                _ => self.unhandled(irp),
            },
        }
    }

    fn unhandled(&self, irp: IrpPtr) {
        if self.settings.is_filter {
            irp.pass_down(self.lower);
        } else {
            irp.finish(Status::INVALID_DEVICE_REQUEST);
        }
    }

    pub fn routed_queue(&self, major: Major) -> Option<Rc<Queue>> {
        self.routes
            .find(|(routed, _)| *routed == major)
            .map(|(_, queue)| queue)
    }

    fn queue_for(&self, major: Major) -> Option<Rc<Queue>> {
        self.routed_queue(major)
            .or_else(|| self.default_queue.get())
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
        device.node.bottom
    });
}

fn create(init_pointer: Field<u64>, attributes: Option<AttributesPtr>, out: HandleOut) -> NtResult {
    let Init(init) = Init::decode(init_pointer.get());
    let new = NewObject::under(
        driver::of_caller(),
        Attributes::read(attributes, Allowed::ROOT)?,
    );
    let device = new.create(|header| Device {
        header,
        node: init.node.clone(),
        object: DeviceObject::create(),
        lower: init.node.bottom.top_of_stack(),
        settings: init.settings.get(),
        io_package: Slot::default(),
        target: Slot::default(),
        queues: List::default(),
        default_queue: Slot::default(),
        routes: List::default(),
        files: Files::default(),
        pnp: PnpState::default(),
        interfaces: List::default(),
        deferred_deletions: Counter::default(),
    })?;
    device.header.is_framework_owned.set(true);
    device
        .header
        .or_discard(device.attach().and_then(|()| device.prepare_for_creates()))?;
    init_pointer.set(0);
    out.set(device.header.handle);
    init.created.set(device);
    Ok(())
}

fn create_interface(device: Rc<Device>, guid: Field<[u8; 16]>) -> NtResult {
    device.header.allocate_block()?;
    // The first three parts of a GUID are little-endian.
    let mut bytes = guid.get();
    for part in [0..4, 4..6, 6..8] {
        bytes[part].reverse();
    }
    device.interfaces.push(u128::from_be_bytes(bytes));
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
