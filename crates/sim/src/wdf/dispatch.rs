//! An IRP's way into a device: the remove lock, the preprocess and dispatch callbacks, the queue.

use std::cell::Cell;
use std::rc::Rc;

use super::device::Device;
use super::device_init::Init;
use super::queue::Queue;
use crate::abi::{Arg, Table, non_null};
use crate::boundary::{Callback, Routine};
use crate::cells::{Counter, List};
use crate::kernel::cpu::DISPATCH;
use crate::kernel::layout::{IrpPtr, Major, read_bytes};
use crate::kernel::thread;
use crate::machine::unmodelled;
use crate::status::NtResult;
use crate::verifier::{kmdf_verifier_on, misuse, violation};
use crate::{Rule, Status};

const IRP_MJ_POWER: u8 = 0x16;
const IRP_MJ_PNP: u8 = 0x1B;

const INVOKE_IN_CALLER_CONTEXT_CALLBACK: u32 = 1;
const PREPROCESSED_IRP: u32 = 2;

/// What a dispatch callback is given to pass back. The real one is a list entry with bit 0 set.
const DISPATCH_CONTEXT: u64 = 0x5DF0_D15C_0000_0001;

#[derive(Clone)]
pub struct Preprocessor {
    major: u8,
    /// Empty for all of them.
    minors: Vec<u8>,
    routine: Routine,
}

#[derive(Default)]
pub struct Intake {
    pub preprocessors: List<Preprocessor>,
    /// The dispatch callbacks, each with the driver's context.
    dispatchers: List<(Major, Routine, u64)>,
    /// IRPs that hold the remove lock, and whether it takes no more.
    locked_irps: Counter,
    is_removed: Cell<bool>,
}

impl Device {
    /// `FxDevice::DispatchWithLock`
    pub fn dispatch(self: &Rc<Self>, irp: IrpPtr) {
        if self.settings.locks_for_io {
            if self.intake.is_removed.get() {
                return irp.finish(Status::DELETE_PENDING);
            }
            self.intake.locked_irps.add(1);
            irp.copy_to_next(irp.current());
            irp.set_completion_routine(release_remove_lock, self.header.handle.0);
            irp.enter_next_location();
        }
        let (major, minor) = (
            irp.current().major_code().get(),
            irp.current().minor().get(),
        );
        let preprocessor = self.intake.preprocessors.find(|each| {
            each.major == major && (each.minors.is_empty() || each.minors.contains(&minor))
        });
        match preprocessor {
            Some(Preprocessor { routine, .. }) => {
                self.header.module.invoke(
                    Callback::EvtDeviceWdmIrpPreprocess,
                    routine,
                    &[self.header.handle.0, irp.0],
                );
            }
            None => self.dispatch_to_package(irp),
        }
    }

    /// `IoReleaseRemoveLockAndWait`, which comes before the devices below hear of the removal.
    pub fn drain_remove_lock(&self) {
        self.intake.is_removed.set(true);
        thread::wait_for("the IRPs that hold a device's remove lock", || {
            self.intake.locked_irps.is_zero()
        });
    }

    fn dispatch_to_package(self: &Rc<Self>, irp: IrpPtr) {
        match irp.current().major() {
            Major::Create => self.on_create(irp),
            Major::Cleanup => self.on_cleanup(irp),
            Major::Close => self.on_close(irp),
            Major::Other(_) => self.unhandled(irp),
            major => match self.intake.dispatchers.find(|each| each.0 == major) {
                Some((_, routine, context)) => self.call_dispatcher(irp, routine, context),
                None => self.dispatch_by_type(irp),
            },
        }
    }

    fn call_dispatcher(&self, irp: IrpPtr, routine: Routine, context: u64) {
        let location = irp.current();
        let arguments = [
            self.header.handle.0,
            location.major_code().get().into(),
            location.minor().get().into(),
            // For a read or a write, this is the low half of the byte offset.
            location.control_code().get().0.into(),
            context,
            irp.0,
            DISPATCH_CONTEXT,
        ];
        self.header
            .module
            .invoke(Callback::EvtDeviceWdmIrpDispatch, routine, &arguments);
    }

    /// `FxPkgIo::DispatchStep1`, after the callbacks.
    fn dispatch_by_type(&self, irp: IrpPtr) {
        let major = irp.current().major();
        let queue = self.routed_queue(major);
        match queue.or_else(|| self.default_queue.get()) {
            Some(queue) if queue.handles(major) || !self.settings.is_filter => queue.receive(irp),
            _ => self.unhandled(irp),
        }
    }

    fn unhandled(&self, irp: IrpPtr) {
        if self.settings.is_filter {
            irp.pass_down(self.lower);
        } else {
            irp.finish(Status::INVALID_DEVICE_REQUEST);
        }
    }

    /// The real framework would go on with somebody else's stack location, or with freed memory.
    fn check_holds(&self, irp: IrpPtr) {
        if !(irp.is_live()
            && irp.has_current_location()
            && irp.current().device().get() == self.object)
        {
            let message = "the IRP's current stack location is not this device's: it has been \
                           sent on or completed, or was not skipped or copied after preprocessing";
            violation(Rule::IrpMisuse, message).fault(irp.0);
        }
    }

    fn reenter_preprocessed(&self, irp: IrpPtr) {
        if irp.is_live() {
            irp.enter_next_location();
        }
    }
}

fn release_remove_lock(_: IrpPtr, device: u64) -> Status {
    Rc::<Device>::decode(device).intake.locked_irps.sub(1);
    Status::SUCCESS
}

/// The calls that take an IRP return `STATUS_PENDING`, as every device here may.
pub fn register(table: &mut Table) {
    table.fallible(
        "WdfDeviceInitAssignWdmIrpPreprocessCallback",
        DISPATCH,
        assign_preprocessor,
    );
    table.fallible(
        "WdfDeviceConfigureWdmIrpDispatchCallback",
        DISPATCH,
        configure_dispatcher,
    );
    table.add(
        "WdfDeviceWdmDispatchPreprocessedIrp",
        DISPATCH,
        |device: Rc<Device>, irp: IrpPtr| {
            device.reenter_preprocessed(irp);
            device.check_holds(irp);
            device.dispatch_to_package(irp);
            Status::PENDING
        },
    );
    table.add(
        "WdfDeviceWdmDispatchIrp",
        DISPATCH,
        |device: Rc<Device>, irp: IrpPtr, context: u64| {
            if non_null(context) != DISPATCH_CONTEXT {
                let message = "this is not the context that the dispatch callback was given";
                violation(Rule::InvalidParameter, message).fault(context);
            }
            device.check_holds(irp);
            device.dispatch_by_type(irp);
            Status::PENDING
        },
    );
    table.add(
        "WdfDeviceWdmDispatchIrpToIoQueue",
        DISPATCH,
        dispatch_to_queue,
    );
}

fn assign_preprocessor(
    Init(init): Init,
    routine: Routine,
    major: u8,
    minors: u64,
    count: u32,
) -> NtResult {
    non_null(routine.0);
    Status::INVALID_PARAMETER.unless(major <= IRP_MJ_PNP)?;
    if matches!(major, IRP_MJ_POWER | IRP_MJ_PNP) {
        unmodelled("preprocessing PnP and power IRPs");
    }
    if init.preprocessors.is_empty() {
        init.allocate_block()?;
    }
    let is_same = |earlier: &Preprocessor| earlier.major == major;
    let earlier = init.preprocessors.find(is_same);
    let mut chosen = earlier.map(|earlier| earlier.minors).unwrap_or_default();
    if count > 0 {
        Status::INVALID_DEVICE_REQUEST.unless(chosen.is_empty())?;
        init.allocate_block()?;
        chosen = read_bytes(non_null(minors), count as usize);
    }
    init.preprocessors.remove_first(is_same);
    init.preprocessors.push(Preprocessor {
        major,
        minors: chosen,
        routine,
    });
    Ok(())
}

fn configure_dispatcher(
    device: Rc<Device>,
    _driver: u64,
    major: u8,
    routine: Routine,
    context: u64,
) -> NtResult {
    let (major, dispatchers) = (Major::from_code(major), &device.intake.dispatchers);
    Status::INVALID_PARAMETER.unless(major.is_transfer() || major.is_control())?;
    non_null(routine.0);
    Status::INVALID_DEVICE_STATE.unless(device.is_initializing())?;
    Status::INVALID_PARAMETER.unless(!dispatchers.any(|each| each.0 == major))?;
    if dispatchers.is_empty() {
        device.header.allocate_block()?;
    }
    dispatchers.push((major, routine, context));
    Ok(())
}

fn dispatch_to_queue(device: Rc<Device>, irp: IrpPtr, queue: Rc<Queue>, flags: u32) -> Status {
    if flags & PREPROCESSED_IRP != 0 {
        device.reenter_preprocessed(irp);
    }
    device.check_holds(irp);
    let major = irp.current().major();
    let is_valid = flags & !(INVOKE_IN_CALLER_CONTEXT_CALLBACK | PREPROCESSED_IRP) == 0
        && (major.is_transfer() || major.is_control())
        && queue.handles(major);
    if !is_valid {
        misuse(
            Rule::InvalidParameter,
            "the flags are unknown, or the queue cannot take this type of request",
        );
        if kmdf_verifier_on() {
            irp.finish(Status::INVALID_PARAMETER);
            return Status::INVALID_PARAMETER;
        }
    }
    if !Rc::ptr_eq(&queue.device, &device) {
        violation(Rule::InvalidParameter, "the queue is another device's").report();
    }
    queue.receive(irp);
    Status::PENDING
}
