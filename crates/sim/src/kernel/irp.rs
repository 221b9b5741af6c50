//! The I/O manager: allocating, sending, cancelling and completing IRPs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::layout::{DeviceObject, IoType, IrpPtr, Major, StackLocation, copy, fill};
use super::pool::{self, Options, Use};
use super::sync::SpinLock;
use super::thread;
use crate::boundary::{Callback, Routine};
use crate::cells::Slot;
use crate::machine::machine;
use crate::module::{self, Module};
use crate::status::NtResult;
use crate::verifier::violation;
use crate::{Rule, Status};

const NO_MORE_IRP_STACK_LOCATIONS: u32 = 0x35;
const MULTIPLE_IRP_COMPLETE_REQUESTS: u32 = 0x44;

const SL_PENDING_RETURNED: u8 = 0x01;
const SL_INVOKE_ON_CANCEL: u8 = 0x20;
const SL_INVOKE_ON_SUCCESS: u8 = 0x40;
const SL_INVOKE_ON_ERROR: u8 = 0x80;

/// Stands in an IRP's `CancelRoutine` for the closure in its [`Packet`].
const MODEL_CANCEL_ROUTINE: Routine = Routine(1);

/// A completion routine of the model's. `MORE_PROCESSING_REQUIRED` keeps the IRP.
pub type ModelRoutine = fn(IrpPtr, u64) -> Status;

type Dispatcher = Rc<dyn Fn(IrpPtr)>;

/// What the model keeps beside a live IRP.
#[derive(Default)]
struct Packet {
    on_cancel: Slot<Box<dyn FnOnce()>>,
    on_done: Slot<Box<dyn FnOnce()>>,
}

#[derive(Default)]
pub struct IoManager {
    packets: RefCell<FxHashMap<IrpPtr, Rc<Packet>>>,
    dispatchers: RefCell<FxHashMap<DeviceObject, Dispatcher>>,
    cancel_lock: Cell<u64>,
}

pub fn cancel_lock() -> SpinLock {
    SpinLock::of(&machine().io.cancel_lock)
}

/// Where one of an IRP's buffers is. `address` is zero if the sender gave none.
#[derive(Clone, Copy, Default)]
pub struct Buffer {
    pub address: u64,
    pub len: usize,
    pub io_type: IoType,
}

impl DeviceObject {
    pub fn create() -> Self {
        let device = Self(pool::system(Self::SIZE, Use::System));
        device.kind().set(3);
        device.stack_size().set(1);
        device
    }

    pub fn exists(self) -> bool {
        machine().io.dispatchers.borrow().contains_key(&self)
    }

    pub fn set_dispatcher(self, dispatch: impl Fn(IrpPtr) + 'static) {
        machine()
            .io
            .dispatchers
            .borrow_mut()
            .insert(self, Rc::new(dispatch));
    }

    /// The memory stays, since those above may still hold a reference.
    pub fn delete(self) {
        self.set_dispatcher(|irp| irp.finish(Status::NO_SUCH_DEVICE));
    }

    pub fn top_of_stack(self) -> Self {
        match self.attached().get() {
            Self(0) => self,
            above => above.top_of_stack(),
        }
    }
}

impl IrpPtr {
    /// With an owner, the IRP is on that driver's account.
    pub fn allocate(owner: Option<&'static Module>, stack_count: u8) -> NtResult<Self> {
        let size = Self::size_for(stack_count);
        let irp = Self(match owner {
            Some(owner) => pool::allocate(owner, size, Use::Irp, Options::default())?,
            None => pool::system(size, Use::Irp),
        });
        irp.initialize(stack_count);
        machine().io.packets.borrow_mut().insert(irp, Rc::default());
        Ok(irp)
    }

    fn size_for(stack_count: u8) -> usize {
        Self::SIZE + usize::from(stack_count) * StackLocation::SIZE
    }

    fn initialize(self, stack_count: u8) {
        let size = Self::size_for(stack_count);
        fill(self.0, 0, size);
        self.kind().set(6);
        self.size().set(size as u16);
        self.stack_count().set(stack_count);
        self.location_number().set(stack_count.wrapping_add(1));
        self.location().set(StackLocation(self.0 + size as u64));
    }

    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    pub fn is_live(self) -> bool {
        machine().io.packets.borrow().contains_key(&self)
    }

    fn packet(self) -> Rc<Packet> {
        let packet = machine().io.packets.borrow().get(&self).cloned();
        packet.unwrap_or_else(|| {
            violation(Rule::IrpMisuse, "this is no IRP, or it has been freed").fault(self.0)
        })
    }

    pub fn free(self) {
        self.packet();
        let packet = machine().io.packets.borrow_mut().remove(&self);
        drop(packet);
        pool::free(self.0);
    }

    pub fn reuse(self, status: Status) {
        self.packet();
        self.initialize(self.stack_count().get());
        self.status().set(status);
    }

    /// Some driver has been called with it, and has not completed it.
    pub fn has_current_location(self) -> bool {
        self.location_number().get() <= self.stack_count().get()
    }

    pub fn locations_left(self) -> u8 {
        self.location_number().get().saturating_sub(1)
    }

    pub fn current(self) -> StackLocation {
        self.location().get()
    }

    pub fn next(self) -> StackLocation {
        StackLocation(self.current().0.wrapping_sub(StackLocation::SIZE as u64))
    }

    /// `IoSetNextIrpStackLocation`
    pub fn push_location(self) {
        if self.locations_left() == 0 {
            violation(Rule::IrpMisuse, "the IRP has no stack location left")
                .bug_check(NO_MORE_IRP_STACK_LOCATIONS, [self.0, 0, 0, 0]);
        }
        self.location().set(self.next());
        self.location_number().set(self.locations_left());
    }

    /// `IoSkipCurrentIrpStackLocation`
    pub fn pop_location(self) {
        self.location()
            .set(StackLocation(self.current().0 + StackLocation::SIZE as u64));
        self.location_number()
            .set(self.location_number().get().wrapping_add(1));
    }

    /// Copies all but the completion routine.
    pub fn copy_to_next(self, from: StackLocation) {
        copy(self.next().0, from.0, (from.routine().0 - from.0) as usize);
        self.next().control().set(0);
    }

    pub fn set_completion_routine(self, routine: ModelRoutine, context: u64) {
        let next = self.next();
        next.routine().set(Routine(routine as usize as u64));
        next.context().set(context);
        next.control()
            .set(SL_INVOKE_ON_SUCCESS | SL_INVOKE_ON_ERROR | SL_INVOKE_ON_CANCEL);
    }

    /// Runs when completion has passed the last stack location.
    pub fn on_done(self, done: impl FnOnce() + 'static) {
        self.packet().on_done.set(Box::new(done));
    }

    /// A write's data or a control request's input, for a device that uses `io_type`.
    pub fn input(self, io_type: IoType) -> Buffer {
        let location = self.current();
        if !location.major().is_control() {
            return self.output(io_type);
        }
        let len = location.input_length().get() as usize;
        match location.control_code().get().io_type() {
            IoType::Neither => Buffer {
                address: location.type3_input().get(),
                len,
                io_type: IoType::Neither,
            },
            _ => Buffer {
                address: self.system_buffer().get(),
                len,
                io_type: IoType::Buffered,
            },
        }
    }

    /// A read's buffer or a control request's output, for a device that uses `io_type`.
    pub fn output(self, io_type: IoType) -> Buffer {
        let location = self.current();
        let io_type = match location.major() {
            Major::Read | Major::Write => io_type,
            major if major.is_control() => location.control_code().get().io_type(),
            _ => return Buffer::default(),
        };
        let address = match io_type {
            IoType::Buffered => self.system_buffer().get(),
            IoType::Direct => self.mdl().get().buffer(),
            IoType::Neither => self.user_buffer().get(),
        };
        Buffer {
            address,
            len: location.length().get() as usize,
            io_type,
        }
    }

    /// `IoCallDriver`. Every device here may pend.
    pub fn send(self, device: DeviceObject) {
        let dispatch = machine().io.dispatchers.borrow().get(&device).cloned();
        let dispatch = dispatch.unwrap_or_else(|| {
            violation(Rule::InvalidParameter, "this is no device object").fault(device.0)
        });
        self.packet();
        self.enter_next_location();
        self.current().device().set(device);
        dispatch(self);
    }

    /// Makes the next stack location the current one, and marks it pending.
    pub fn enter_next_location(self) {
        self.push_location();
        let control = self.current().control();
        control.set(control.get() | SL_PENDING_RETURNED);
    }

    /// Hands the IRP to the device below as it is.
    pub fn pass_down(self, device: DeviceObject) {
        self.pop_location();
        self.send(device);
    }

    pub fn is_cancelled(self) -> bool {
        self.cancel().get() != 0
    }

    /// Sets a cancel routine, which runs without the cancel spin lock. Sets none, and returns
    /// false, if the IRP is cancelled already.
    pub fn arm_cancel(self, routine: impl FnOnce() + 'static) -> bool {
        if self.is_cancelled() {
            return false;
        }
        self.packet().on_cancel.set(Box::new(routine));
        self.cancel_routine().set(MODEL_CANCEL_ROUTINE);
        true
    }

    /// Withdraws the cancel routine. Returns false if a cancel has taken it and is about to run it.
    pub fn disarm_cancel(self) -> bool {
        let was_armed = self.packet().on_cancel.take().is_some();
        self.cancel_routine().set(Routine(0));
        was_armed
    }

    /// `IoCancelIrp`
    pub fn request_cancel(self) -> bool {
        let irql = cancel_lock().acquire();
        let packet = self.packet();
        self.cancel().set(1);
        let routine = self.cancel_routine().replace(Routine(0));
        if let Some(module) = module::containing(routine.0) {
            self.cancel_irql().set(irql);
            module.invoke(
                Callback::CancelRoutine,
                routine,
                &[self.current().device().get().0, self.0],
            );
            return true;
        }
        let ours = (routine == MODEL_CANCEL_ROUTINE)
            .then(|| packet.on_cancel.take())
            .flatten();
        cancel_lock().release(irql);
        thread::switch_point();
        ours.map(|routine| routine()).is_some()
    }

    /// Completes with a status and no data.
    pub fn finish(self, status: Status) {
        self.status().set(status);
        self.information().set(0);
        self.complete();
    }

    pub fn check_completable(self) {
        if !self.is_live() || self.locations_left() > self.stack_count().get() {
            violation(
                Rule::DoubleCompletion,
                "the IRP has already been completed or freed",
            )
            .bug_check(MULTIPLE_IRP_COMPLETE_REQUESTS, [self.0, 0, 0, 0]);
        }
    }

    /// `IoCompleteRequest`
    pub fn complete(self) {
        self.check_completable();
        while self.has_current_location() {
            let location = self.current();
            self.pop_location();
            let control = location.control().replace(0);
            self.pending_returned().set(control & SL_PENDING_RETURNED);
            // The major function survives, which is why an unformatted resend looks like an empty read.
            location.minor().set(0);
            location.flags().set(0);
            location.parameters().set([0; 4]);
            location.file().set(Default::default());
            let outcome = if self.status().get().is_success() {
                SL_INVOKE_ON_SUCCESS
            } else {
                SL_INVOKE_ON_ERROR
            };
            let cancelled = if self.is_cancelled() {
                SL_INVOKE_ON_CANCEL
            } else {
                0
            };
            if control & (outcome | cancelled) != 0
                && self.call_routine(location) == Status::MORE_PROCESSING_REQUIRED
            {
                return;
            }
        }
        if let Some(done) = self.packet().on_done.take() {
            done();
        }
    }

    fn call_routine(self, location: StackLocation) -> Status {
        let (routine, context) = (location.routine().get(), location.context().get());
        if let Some(module) = module::containing(routine.0) {
            let device = if self.has_current_location() {
                self.current().device().get().0
            } else {
                0
            };
            return Status(
                module.invoke(Callback::IoCompletion, routine, &[device, self.0, context]) as u32,
            );
        }
        if !routine.is_set() {
            violation(
                Rule::IrpMisuse,
                "the IRP asks for a completion routine and has none",
            )
            .fault(0);
        }
        thread::switch_point();
        // SAFETY: outside the drivers' images only `set_completion_routine` puts an address here.
        // If a driver has overwritten it, the call faults as it would on Windows.
        let routine = unsafe { std::mem::transmute::<usize, ModelRoutine>(routine.0 as usize) };
        routine(self, context)
    }
}
