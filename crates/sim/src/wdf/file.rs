//! WDFFILEOBJECTs, and a device's handling of create, cleanup and close.

use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::device::Device;
use super::handle::Typed;
use super::layout::{AttributesPtr, FileConfigPtr, check_size};
use super::object::{Header, NewObject, Object};
use super::queue::Queue;
use super::request::Request;
use crate::abi::{Arg, Table};
use crate::boundary::{Callback, Routine};
use crate::cells::{Counter, List, Slot};
use crate::kernel::cpu::{DISPATCH, PASSIVE};
use crate::kernel::layout::{FilePtr, IrpPtr, Major};
use crate::status::NtResult;
use crate::verifier::{kmdf_break, violation};
use crate::{Rule, Status};

const CLASS_NOT_REQUIRED: u32 = 1;
const CLASS_CANNOT_USE_FS_CONTEXTS: u32 = 4;
const CLASS_CAN_BE_OPTIONAL: u32 = 1 << 31;
const FILE_DEVICE_SERIAL_PORT: u32 = 0x1B;

#[derive(Clone, Copy, Default)]
pub struct FileConfig {
    create: Routine,
    cleanup: Routine,
    close: Routine,
    auto_forward: Option<bool>,
    /// The `WDF_FILEOBJECT_CLASS`, if the driver wants file objects at all.
    class: Option<u32>,
    is_optional: bool,
    attributes: Attributes,
}

impl FileConfig {
    pub fn makes_file_objects(&self) -> bool {
        self.class.is_some()
    }

    pub fn read(config: FileConfigPtr, attributes: Option<AttributesPtr>) -> NtResult<Self> {
        check_size(config.size().get(), FileConfigPtr::SIZE)?;
        let class = config.class().get() & !CLASS_CAN_BE_OPTIONAL;
        Status::INVALID_PARAMETER
            .unless((CLASS_NOT_REQUIRED..=CLASS_CANNOT_USE_FS_CONTEXTS).contains(&class))?;
        Ok(Self {
            create: config.create().get(),
            cleanup: config.cleanup().get(),
            close: config.close().get(),
            auto_forward: config.auto_forward().get().get(),
            class: (class != CLASS_NOT_REQUIRED).then_some(class),
            is_optional: config.class().get() & CLASS_CAN_BE_OPTIONAL != 0,
            attributes: Attributes::read(attributes, Allowed::ROOT)?,
        })
    }
}

pub struct FileObject {
    header: Header,
    device: Rc<Device>,
    pub wdm: FilePtr,
}

impl Object for FileObject {
    fn header(&self) -> &Header {
        &self.header
    }
}

impl Typed for FileObject {
    const TYPE: (&'static str, u64) = ("WDFFILEOBJECT", 0x1018);
}

#[derive(Default)]
pub struct Files {
    open: List<Rc<FileObject>>,
    pub count: Counter,
    /// Owns the requests that `EvtDeviceFileCreate` is given.
    create_queue: Slot<Rc<Queue>>,
}

impl Files {
    pub fn sever(&self) {
        self.open.clear();
        self.create_queue.clear();
    }
}

fn handle_of(file: Option<Rc<FileObject>>) -> u64 {
    file.map_or(0, |file| file.header.handle.0)
}

impl Device {
    pub fn prepare_for_creates(self: &Rc<Self>) -> NtResult {
        if self.settings.files.create.is_set() {
            self.files.create_queue.set(Queue::for_creates(self)?);
        }
        Ok(())
    }

    fn forwards_files(&self) -> bool {
        self.settings
            .files
            .auto_forward
            .unwrap_or(self.settings.is_filter)
    }

    /// Only then does the framework take a null `FILE_OBJECT` to mean the one open file.
    fn has_one_file(&self) -> bool {
        self.settings.files.class == Some(CLASS_CANNOT_USE_FS_CONTEXTS)
            && self.settings.is_exclusive
    }

    pub fn file_object(&self, wdm: FilePtr) -> Option<Rc<FileObject>> {
        self.find_file(wdm, self.settings.files.is_optional)
    }

    /// `FxFileObject::_GetFileObjectFromWdm`
    fn find_file(&self, wdm: FilePtr, is_optional: bool) -> Option<Rc<FileObject>> {
        self.settings.files.class?;
        let open = &self.files.open;
        if self.has_one_file() && wdm.0 == 0 && open.is_empty() {
            let message = "there is no file object and no handle is open, so on this exclusive \
                           device the framework takes the head of its empty list for a file";
            violation(Rule::InvalidHandle, message)
                .by(self.header.module)
                .report();
            return None;
        }
        let any_will_do = self.has_one_file()
            && (wdm.0 == 0 || self.object.device_type().get() == FILE_DEVICE_SERIAL_PORT);
        let file = open.find(|file| any_will_do || file.wdm == wdm);
        if file.is_none() && !is_optional {
            kmdf_break("the request carries no file object that this device has opened");
        }
        file
    }

    pub fn on_create(self: &Rc<Self>, irp: IrpPtr) {
        let wdm = irp.current().file().get();
        if self.files.count.add(1) > 1 && self.settings.is_exclusive {
            self.files.count.sub(1);
            return irp.finish(Status::ACCESS_DENIED);
        }
        let dispatched = self.create_file_object(wdm).and_then(|file| {
            self.dispatch_create(irp, file)
                .inspect_err(|_| self.destroy_file_object(wdm))
        });
        if let Err(status) = dispatched {
            self.count_closed();
            irp.finish(status);
        }
    }

    /// `FxFileObject::_CreateFileObject`, which ignores `WdfFileObjectCanBeOptional`.
    fn create_file_object(self: &Rc<Self>, wdm: FilePtr) -> NtResult<Option<Rc<FileObject>>> {
        let config = &self.settings.files;
        if config.class.is_none() {
            return Ok(None);
        }
        if wdm.0 == 0 && !self.has_one_file() {
            kmdf_break("the create carries no file object");
            return Err(Status::DEVICE_CONFIGURATION_ERROR);
        }
        let new = NewObject::under(self.clone(), config.attributes);
        let file = new.create(|header| FileObject {
            header,
            device: self.clone(),
            wdm,
        })?;
        file.header.is_framework_owned.set(true);
        self.files.open.push_front(file.clone());
        Ok(Some(file))
    }

    fn dispatch_create(self: &Rc<Self>, irp: IrpPtr, file: Option<Rc<FileObject>>) -> NtResult {
        if let Some(queue) = self.routed_queue(Major::Create) {
            queue.accept(Request::incoming(self, irp)?);
        } else if let Some(queue) = self.files.create_queue.get() {
            let request = Request::incoming(self, irp)?;
            queue.hand_to_driver(&request);
            let arguments = [
                self.header.handle.0,
                request.header.handle.0,
                handle_of(file),
            ];
            request.present(
                Callback::EvtDeviceFileCreate,
                self.settings.files.create,
                &arguments,
                None,
            );
        } else if self.forwards_files() {
            irp.copy_to_next(irp.current());
            irp.set_completion_routine(forwarded_create_done, self.header.handle.0);
            irp.send(self.lower);
        } else {
            irp.finish(Status::SUCCESS);
        }
        Ok(())
    }

    /// A create that fails is followed by no cleanup and no close.
    pub fn create_completed(&self, irp: IrpPtr) {
        if !irp.status().get().is_success() {
            self.destroy_file_object(irp.current().file().get());
            self.count_closed();
        }
    }

    /// `FxFileObject::_DestroyFileObject`
    fn destroy_file_object(&self, wdm: FilePtr) {
        let is_in_list = self.settings.files.class == Some(CLASS_CANNOT_USE_FS_CONTEXTS);
        if let Some(file) = self.find_file(wdm, !is_in_list && wdm.0 != 0) {
            self.files.open.remove(&file);
            file.header.delete();
        }
    }

    fn count_closed(&self) {
        self.files.count.sub(1);
        self.delete_if_unused();
    }

    pub fn on_cleanup(&self, irp: IrpPtr) {
        let wdm = irp.current().file().get();
        let file = handle_of(self.file_object(wdm));
        self.header.module.invoke(
            Callback::EvtFileCleanup,
            self.settings.files.cleanup,
            &[file],
        );
        if wdm.0 != 0 {
            self.queues
                .to_vec()
                .iter()
                .for_each(|queue| queue.flush_file(wdm));
        }
        self.forward_or_succeed(irp);
    }

    pub fn on_close(&self, irp: IrpPtr) {
        let wdm = irp.current().file().get();
        let file = handle_of(self.file_object(wdm));
        self.header
            .module
            .invoke(Callback::EvtFileClose, self.settings.files.close, &[file]);
        self.destroy_file_object(wdm);
        self.forward_or_succeed(irp);
        self.count_closed();
    }

    fn forward_or_succeed(&self, irp: IrpPtr) {
        if self.forwards_files() {
            irp.pass_down(self.lower);
        } else {
            irp.finish(Status::SUCCESS);
        }
    }
}

fn forwarded_create_done(irp: IrpPtr, device: u64) -> Status {
    Rc::<Device>::decode(device).create_completed(irp);
    Status::SUCCESS
}

pub fn register(table: &mut Table) {
    table.add(
        "WdfFileObjectGetDevice",
        DISPATCH,
        |file: Rc<FileObject>| file.device.clone(),
    );
    table.add(
        "WdfFileObjectWdmGetFileObject",
        DISPATCH,
        |file: Rc<FileObject>| file.wdm,
    );
    table.add(
        "WdfFileObjectGetFileName",
        PASSIVE,
        |file: Rc<FileObject>| (file.wdm.0 != 0).then(|| file.wdm.name().0),
    );
    table.add(
        "WdfDeviceGetFileObject",
        DISPATCH,
        |device: Rc<Device>, wdm: u64| device.file_object(FilePtr(wdm)),
    );
}
