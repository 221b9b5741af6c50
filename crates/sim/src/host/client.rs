//! Applications' files and I/O, and the I/O manager's part in them.

use std::marker::PhantomData;
use std::rc::Rc;
use std::time::Duration;

use super::open_file::OpenFile;
use super::{ThisThread, add, look_up};
use crate::cells::{Counter, List, Slot};
use crate::event::{self, Details};
use crate::kernel::layout::{self, ControlCode, IrpPtr, Mdl};
use crate::kernel::node::Node;
use crate::kernel::pool::{self, Options, Use};
use crate::kernel::thread::{self, Reason};
use crate::machine::machine;
use crate::status::NtResult;
use crate::{EventKind, IoType, Major, Status};

/// What `UserBuffer` holds when a driver has no business with it. It faults when touched.
const USER_ADDRESS: u64 = 0x1000;

type OnComplete = Box<dyn FnOnce(&Completion)>;

/// I/O for a client to submit.
pub struct Request {
    major: Major,
    code: ControlCode,
    input: Vec<u8>,
    output_len: usize,
    initial_output: Vec<u8>,
    has_buffers: bool,
    on_complete: Option<OnComplete>,
}

impl Request {
    fn new(major: Major, code: u32, input: &[u8], output_len: usize) -> Self {
        assert!(
            u32::try_from(output_len.max(input.len())).is_ok(),
            "an IRP's lengths have 32 bits"
        );
        let (code, input) = (ControlCode(code), input.to_vec());
        Self {
            major,
            code,
            input,
            output_len,
            initial_output: Vec::new(),
            has_buffers: true,
            on_complete: None,
        }
    }

    /// A read of `len` bytes.
    pub fn read(len: usize) -> Self {
        Self::new(Major::Read, 0, &[], len)
    }

    /// A write.
    pub fn write(data: &[u8]) -> Self {
        Self::new(Major::Write, 0, data, 0)
    }

    /// A device control request. The code's low bits choose how its buffers travel.
    pub fn ioctl(code: u32, input: &[u8], output_len: usize) -> Self {
        Self::new(Major::DeviceControl, code, input, output_len)
    }

    /// An internal device control request.
    pub fn internal_ioctl(code: u32, input: &[u8], output_len: usize) -> Self {
        Self::new(Major::InternalDeviceControl, code, input, output_len)
    }

    /// A create sent by hand, as a driver above might: with no file object through
    /// [`Stack::submit`](crate::Stack::submit), or with an open one through [`File::submit`].
    pub fn create() -> Self {
        Self::new(Major::Create, 0, &[], 0)
    }

    /// A cleanup sent by hand. The handle stays open.
    pub fn cleanup() -> Self {
        Self::new(Major::Cleanup, 0, &[], 0)
    }

    /// A close sent by hand. The `FILE_OBJECT` lives on, whoever holds references to it.
    pub fn close() -> Self {
        Self::new(Major::Close, 0, &[], 0)
    }

    /// An IRP with this major function and no parameters.
    pub fn other(major: u8) -> Self {
        Self::new(Major::from_code(major), 0, &[], 0)
    }

    /// What the output buffer holds at first. Buffered I/O does not show it to the driver.
    pub fn output(self, initial: &[u8]) -> Self {
        Self {
            initial_output: initial[..initial.len().min(self.output_len)].to_vec(),
            ..self
        }
    }

    /// Keeps the lengths and leaves the pointers null, as a careless driver above might.
    pub fn without_buffers(self) -> Self {
        Self {
            has_buffers: false,
            ..self
        }
    }

    /// Runs `callback` on the stack that completes the IRP, at its IRQL.
    pub fn on_complete(self, callback: impl FnOnce(&Completion) + 'static) -> Self {
        Self {
            on_complete: Some(Box::new(callback)),
            ..self
        }
    }
}

/// How I/O ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Completion {
    /// Its status.
    pub status: Status,
    /// The count that the driver reported, whether or not it is plausible.
    pub information: usize,
    /// The output: `information` bytes, at most the buffer's length, and none after an error.
    pub data: Vec<u8>,
}

pub(super) struct Transfer {
    irp: IrpPtr,
    /// The IRP is freed when it is done and no cancel is looking at it.
    irp_holds: Counter,
    blocks: List<u64>,
    result: Slot<Rc<Completion>>,
}

impl Transfer {
    fn buffer(&self, len: usize, contents: &[u8]) -> NtResult<u64> {
        if len == 0 {
            return Ok(0);
        }
        let address = pool::uncounted(len, Use::IoBuffer, Options::default())?;
        self.blocks.push(address);
        layout::write_bytes(address, contents);
        Ok(address)
    }

    fn describe(&self, address: u64, len: usize) {
        if len > 0 {
            let mdl = Mdl(pool::system(Mdl::SIZE, Use::Mdl));
            self.blocks.push(mdl.0);
            mdl.describe(address, len);
            self.irp.mdl().set(mdl);
        }
    }

    /// Gives the IRP its buffers, and returns the address of the output.
    fn attach_buffers(&self, request: &Request, device_io: IoType) -> NtResult<u64> {
        let (irp, input) = (self.irp, &request.input[..]);
        let io_type = if request.major.is_control() {
            request.code.io_type()
        } else {
            device_io
        };
        if io_type == IoType::Buffered {
            irp.system_buffer()
                .set(self.buffer(input.len().max(request.output_len), input)?);
            irp.user_buffer().set(USER_ADDRESS);
            return Ok(irp.system_buffer().get());
        }
        let (len, contents) = if request.major == Major::Write {
            (input.len(), input)
        } else {
            (request.output_len, &request.initial_output[..])
        };
        let address = self.buffer(len, contents)?;
        let control_input = if io_type == IoType::Direct {
            self.describe(address, len);
            irp.system_buffer()
        } else {
            irp.user_buffer().set(address);
            irp.next().type3_input()
        };
        if request.major.is_control() {
            control_input.set(self.buffer(input.len(), input)?);
        }
        Ok(address)
    }

    fn release_irp(&self) {
        if self.irp_holds.sub(1) == 0 {
            self.irp.free();
        }
    }
}

pub(super) fn submit(node: &Node, file: Option<&Rc<OpenFile>>, mut request: Request) -> Io {
    let device = node.bottom.top_of_stack();
    let irp = IrpPtr::allocate(None, device.stack_size().get())
        .expect("the system's own IRPs do not fail");
    let transfer = Rc::new(Transfer {
        irp,
        irp_holds: Counter::default(),
        blocks: List::default(),
        result: Slot::default(),
    });
    transfer.irp_holds.set(1);
    let (major, next) = (request.major, irp.next());
    let length = if major == Major::Write {
        request.input.len()
    } else {
        request.output_len
    };
    next.major_code().set(major.code());
    next.length().set(length as u32);
    if major.is_control() {
        next.control_code().set(request.code);
        next.input_length().set(request.input.len() as u32);
    }
    let mut output = if request.has_buffers {
        transfer.attach_buffers(&request, device.io_type())
    } else {
        Ok(0)
    };

    // Like its handle, I/O keeps a file open. The file's own three IRPs are part of its life.
    let is_lifecycle = matches!(major, Major::Create | Major::Cleanup | Major::Close);
    if let Some(file) = file {
        next.file().set(file.object);
        irp.original_file().set(file.object);
        irp.requestor_mode()
            .set((major != Major::InternalDeviceControl).into());
        output = output.and_then(|output| {
            Status::INVALID_HANDLE
                .unless(is_lifecycle || file.has_handle.get())
                .map(|()| output)
        });
    }
    let file = file.filter(|_| !is_lifecycle && output.is_ok()).cloned();
    file.iter().for_each(|file| file.io_started(&transfer));

    let (done, on_complete, output_len) = (
        transfer.clone(),
        request.on_complete.take(),
        request.output_len,
    );
    irp.on_done(move || {
        let (status, information) = (irp.status().get(), irp.information().get());
        let readable = output
            .ok()
            .filter(|&address| address != 0 && !status.is_error());
        let data = readable.map_or_else(Vec::new, |address| {
            layout::read_bytes(address, information.min(output_len))
        });
        let completion = Rc::new(Completion {
            status,
            information,
            data,
        });
        let details = Details {
            request: None,
            status: Some(status),
            length: Some(information),
        };
        event::emit("", EventKind::Complete, major.name(), details);
        machine().scheduler.note_progress();
        done.blocks.take_all().into_iter().for_each(pool::free);
        done.result.set(completion.clone());
        done.release_irp();
        if let Some(file) = file {
            file.io_done(&done);
        }
        if let Some(callback) = on_complete {
            callback(&completion);
        }
    });

    event::emit(
        "",
        EventKind::Submit,
        major.name(),
        Details {
            length: Some(length),
            ..Details::default()
        },
    );
    match output {
        Ok(_) => irp.send(device),
        Err(status) => irp.finish(status),
    }
    Io(transfer)
}

/// I/O that has been submitted.
#[derive(Clone)]
pub struct Io(Rc<Transfer>);

impl Io {
    /// Whether it has completed.
    pub fn is_done(&self) -> bool {
        self.0.result.is_some()
    }

    /// Its result, if it has completed.
    pub fn result(&self) -> Option<Completion> {
        self.0.result.get().map(|completion| (*completion).clone())
    }

    /// Waits for its result.
    pub fn wait(&self) -> Completion {
        thread::wait_for("its I/O", || self.is_done());
        self.result().expect("the wait is over")
    }

    /// Waits for its result, but no longer than `timeout`. It is not cancelled.
    pub fn wait_timeout(&self, timeout: Duration) -> Option<Completion> {
        thread::wait_until(Reason::For("its I/O"), Some(timeout), || self.is_done());
        self.result()
    }

    /// Asks for it to be cancelled, as `CancelIoEx` does. Returns false if it had completed.
    pub fn cancel(&self) -> bool {
        let is_pending = !self.is_done();
        if is_pending {
            self.0.irp_holds.add(1);
            self.0.irp.request_cancel();
            self.0.release_irp();
        }
        is_pending
    }

    /// The address of its IRP, which is freed at completion.
    pub fn irp_address(&self) -> u64 {
        self.0.irp.0
    }
}

/// An open handle from [`Stack::open`](crate::Stack::open). All its I/O is overlapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct File(usize, ThisThread);

impl File {
    pub(super) fn new(file: Rc<OpenFile>) -> Self {
        Self(add(&machine().handles.files, file), PhantomData)
    }

    fn state(self) -> Rc<OpenFile> {
        look_up(&machine().handles.files, self.0)
    }

    /// Issues I/O. On a closed handle it fails with `STATUS_INVALID_HANDLE`.
    pub fn submit(self, request: Request) -> Io {
        let file = self.state();
        submit(&file.node, Some(&file), request)
    }

    /// Reads, and waits.
    pub fn read(self, len: usize) -> Completion {
        self.submit(Request::read(len)).wait()
    }

    /// Writes, and waits.
    pub fn write(self, data: &[u8]) -> Completion {
        self.submit(Request::write(data)).wait()
    }

    /// Sends a control code, and waits.
    pub fn ioctl(self, code: u32, input: &[u8], output_len: usize) -> Completion {
        self.submit(Request::ioctl(code, input, output_len)).wait()
    }

    /// Asks for all its pending I/O to be cancelled.
    pub fn cancel_all(self) {
        for transfer in self.state().pending.to_vec() {
            Io(transfer).cancel();
        }
    }

    /// Sends the cleanup now, and the close once its last I/O is done. It cancels nothing.
    pub fn close(self) {
        self.state().close();
    }

    /// Whether the close has completed.
    pub fn is_closed(self) -> bool {
        self.state().is_closed.get()
    }

    /// The address of its `FILE_OBJECT`.
    pub fn address(self) -> u64 {
        self.state().object.0
    }
}
