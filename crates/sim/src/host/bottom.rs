//! The WDM device at the bottom of a stack, which the scenario scripts.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;

use crate::cells::Counter;
use crate::kernel::irp::Buffer;
use crate::kernel::layout::{self, DO_EXCLUSIVE, DeviceObject, IrpPtr};
use crate::kernel::{cpu, thread};
use crate::{IoType, Major, Status};

/// The device beneath a stack's drivers. PnP and power requests are answered for it.
#[derive(Clone)]
pub struct Bottom {
    /// Its `FILE_DEVICE_` type, which filters inherit.
    pub device_type: u32,
    /// How its reads and writes travel, which filters inherit.
    pub io: IoType,
    /// Its characteristics.
    pub characteristics: u32,
    /// The I/O manager allows only one open file.
    pub exclusive: bool,
    /// The name by which `WdfIoTargetOpen` and [`Sim::open`](crate::Sim::open) find the stack.
    pub name: Option<String>,
    /// Gets every IRP, and completes or keeps it. Without one, create, cleanup and close succeed
    /// and the rest fail.
    pub handler: Option<Rc<dyn Fn(Irp)>>,
}

impl Default for Bottom {
    fn default() -> Self {
        const FILE_DEVICE_UNKNOWN: u32 = 0x22;
        Self {
            device_type: FILE_DEVICE_UNKNOWN,
            io: IoType::Buffered,
            characteristics: 0,
            exclusive: false,
            name: None,
            handler: None,
        }
    }
}

impl Bottom {
    /// A buffered device with this handler.
    pub fn new(handler: impl Fn(Irp) + 'static) -> Self {
        Self {
            handler: Some(Rc::new(handler)),
            ..Self::default()
        }
    }

    pub(super) fn create(self) -> DeviceObject {
        let device = DeviceObject::create();
        device.device_type().set(self.device_type);
        device.characteristics().set(self.characteristics);
        device
            .flags()
            .set(self.io.device_flags() | if self.exclusive { DO_EXCLUSIVE } else { 0 });
        let handler = self.handler.unwrap_or_else(|| Rc::new(do_nothing));
        let arrivals = Counter::default();
        device.set_dispatcher(move |irp| {
            handler(Irp::arrived(irp, device.io_type(), arrivals.add(1) - 1));
        });
        device
    }
}

fn do_nothing(irp: Irp) {
    let is_about_a_file = matches!(irp.major(), Major::Create | Major::Cleanup | Major::Close);
    irp.complete(
        if is_about_a_file {
            Status::SUCCESS
        } else {
            Status::INVALID_DEVICE_REQUEST
        },
        &[],
    );
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Pending,
    Cancellable,
    Completed,
}

/// What the IRP said when it arrived. The same memory may come again as another arrival.
struct Arrival {
    irp: IrpPtr,
    sequence: u64,
    thread: u32,
    irql: u8,
    major: Major,
    control_code: u32,
    file: u64,
    input: Buffer,
    output: Buffer,
    state: Cell<State>,
    was_cancelled: Cell<bool>,
}

/// One arrival of an IRP at the bottom device.
#[derive(Clone)]
pub struct Irp(Rc<Arrival>);

impl PartialEq for Irp {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for Irp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "IRP #{} ({:?}, {} bytes)",
            self.sequence(),
            self.major(),
            self.length()
        )
    }
}

impl Irp {
    fn arrived(irp: IrpPtr, io_type: IoType, sequence: u64) -> Self {
        let location = irp.current();
        let major = location.major();
        Self(Rc::new(Arrival {
            irp,
            sequence,
            thread: thread::current().id,
            irql: cpu::irql(),
            major,
            control_code: if major.is_control() {
                location.control_code().get().0
            } else {
                0
            },
            file: location.file().get().0,
            input: if major == Major::Read {
                Buffer::default()
            } else {
                irp.input(io_type)
            },
            output: irp.output(io_type),
            state: Cell::new(State::Pending),
            was_cancelled: Cell::new(false),
        }))
    }

    /// Its major function.
    pub fn major(&self) -> Major {
        self.0.major
    }

    /// The length of a read, of a write, or of a control request's output.
    pub fn length(&self) -> usize {
        self.0.output.len
    }

    /// A control request's code.
    pub fn control_code(&self) -> u32 {
        self.0.control_code
    }

    /// A write's data, or a control request's input. Nothing once it has been completed.
    pub fn input(&self) -> Vec<u8> {
        let Buffer { address, len, .. } = self.0.input;
        if address == 0 || self.is_completed() {
            Vec::new()
        } else {
            layout::read_bytes(address, len)
        }
    }

    /// Whether it came with the buffer that [`length`](Self::length) speaks of.
    pub fn has_buffer(&self) -> bool {
        self.0.output.address != 0
    }

    /// The address of its `FILE_OBJECT`, or zero.
    pub fn file_object(&self) -> u64 {
        self.0.file
    }

    /// Its place in the order of arrival, from zero.
    pub fn sequence(&self) -> u64 {
        self.0.sequence
    }

    /// The thread that it arrived on; see [`Sim::thread`](crate::Sim::thread).
    pub fn thread(&self) -> u32 {
        self.0.thread
    }

    /// The IRQL that it arrived at.
    pub fn irql(&self) -> u8 {
        self.0.irql
    }

    /// The IRP's address.
    pub fn address(&self) -> u64 {
        self.0.irp.0
    }

    /// Its cancel flag: now, or when it was completed.
    pub fn is_cancelled(&self) -> bool {
        if !self.is_completed() && self.0.irp.is_live() {
            self.0.was_cancelled.set(self.0.irp.is_cancelled());
        }
        self.0.was_cancelled.get()
    }

    /// Whether the device has completed it.
    pub fn is_completed(&self) -> bool {
        self.0.state.get() == State::Completed
    }

    /// Sets a cancel routine, or runs it now if the IRP is cancelled already. The routine need not
    /// complete the IRP at once. Without one, a cancel only sets the flag.
    pub fn on_cancel(&self, routine: impl FnOnce(Self) + 'static) {
        if !self.claim() {
            return;
        }
        if self.is_cancelled() {
            return routine(self.clone());
        }
        self.0.state.set(State::Cancellable);
        let irp = self.clone();
        self.0.irp.arm_cancel(move || {
            irp.0.state.set(State::Pending);
            routine(irp);
        });
    }

    /// Has a cancel complete it with `STATUS_CANCELLED`.
    pub fn cancellable(&self) {
        self.on_cancel(|irp| _ = irp.complete(Status::CANCELLED, &[]));
    }

    /// Whether it is the caller's to act on: neither completed, nor being taken by a cancel.
    fn claim(&self) -> bool {
        if self.0.state.get() == State::Cancellable
            && (!self.0.irp.is_live() || self.0.irp.disarm_cancel())
        {
            self.0.state.set(State::Pending);
        }
        self.0.state.get() == State::Pending
    }

    /// Completes it with `data` as its output. See [`complete_with`](Self::complete_with).
    pub fn complete(&self, status: Status, data: &[u8]) -> bool {
        self.complete_with(status, data.len(), data)
    }

    /// Completes it with any count, and as much of `data` as its buffer holds. Returns false, and
    /// does nothing, if it has been completed or a cancel is about to run its routine.
    pub fn complete_with(&self, status: Status, information: usize, data: &[u8]) -> bool {
        if !self.claim() {
            return false;
        }
        let Arrival {
            irp, output, major, ..
        } = *self.0;
        irp.check_completable();
        self.is_cancelled();
        self.0.state.set(State::Completed);
        if output.address != 0 && major != Major::Write {
            layout::write_bytes(output.address, &data[..data.len().min(output.len)]);
        }
        irp.status().set(status);
        irp.information().set(information);
        irp.complete();
        thread::switch_point();
        true
    }
}
