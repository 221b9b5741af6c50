//! Formatting a request for a target, and the buffers that the framework keeps for that.

use std::cell::Cell;
use std::rc::Rc;

use super::handle::Handle;
use super::layout::{CompletionParams, MemoryOffset};
use super::memory::Memory;
use super::request::{IrpOwner, Request, RequestError};
use super::request_api::Owned;
use super::target::{Connection, Route, Target};
use crate::abi::Table;
use crate::cells::List;
use crate::kernel::cpu::DISPATCH;
use crate::kernel::layout::{ControlCode, Field, IrpPtr, Major, Mdl, StackLocation, copy, fill};
use crate::kernel::pool::{self, Options, Use};
use crate::module::Module;
use crate::platform::PAGE;
use crate::status::NtResult;
use crate::{IoType, Rule, Status};

const TYPE_NO_FORMAT: u32 = 0xFF;

/// The fields of an IRP that a format overwrites.
#[derive(Clone, Copy)]
struct SavedBuffers {
    system_buffer: u64,
    user_buffer: u64,
    mdl: Mdl,
}

/// `FxIoContext`: made by a request's first format and kept, with its buffer and MDL, for the next.
pub struct IoContext {
    pub params: CompletionParams,
    module: &'static Module,
    major: Cell<Major>,
    saved: Cell<Option<SavedBuffers>>,
    borrowed: List<Rc<Memory>>,
    /// The system buffer and the MDL, each with its capacity: in bytes, and in pages.
    buffer: Cell<(u64, usize)>,
    mdl: Cell<(Mdl, usize)>,
    /// The length of the caller's buffer, if the system buffer is to be copied back to it.
    copy_back: Cell<Option<usize>>,
}

/// The part of a WDFMEMORY that a format uses.
#[derive(Default)]
struct Part {
    memory: Option<Rc<Memory>>,
    address: u64,
    offset: usize,
    len: usize,
}

impl Part {
    fn new(memory: Option<Rc<Memory>>, range: Option<MemoryOffset>) -> NtResult<Self> {
        let Some(memory) = memory else {
            return Ok(Self::default());
        };
        let (address, size) = memory.buffer.get();
        let (offset, len) =
            range.map_or((0, 0), |range| (range.offset().get(), range.length().get()));
        Status::INTEGER_OVERFLOW.unless(offset.checked_add(len).is_some_and(|end| end <= size))?;
        let len = if len == 0 { size - offset } else { len };
        Ok(Self {
            memory: Some(memory),
            address: address + offset as u64,
            offset,
            len,
        })
    }

    fn handle(&self) -> Handle {
        self.memory
            .as_ref()
            .map_or(Handle(0), |memory| memory.header.handle)
    }
}

impl CompletionParams {
    pub fn reset(self) {
        fill(self.0, 0, Self::SIZE);
        self.size().set(Self::SIZE as u32);
        self.kind().set(TYPE_NO_FORMAT);
    }
}

impl IoContext {
    fn new(module: &'static Module) -> NtResult<Rc<Self>> {
        let params = CompletionParams(pool::allocate(
            module,
            CompletionParams::SIZE,
            Use::IoBuffer,
            Options::default(),
        )?);
        params.reset();
        Ok(Rc::new(Self {
            params,
            module,
            major: Cell::new(Major::Read),
            saved: Cell::default(),
            borrowed: List::default(),
            buffer: Cell::default(),
            mdl: Cell::default(),
            copy_back: Cell::default(),
        }))
    }

    /// Sets up a system buffer that starts with `input`, and is copied back to `output`.
    fn buffer_through(&self, irp: IrpPtr, input: &Part, output: &Part) -> NtResult {
        let len = input.len.max(output.len);
        if len > self.buffer.get().1 {
            let larger = pool::allocate(
                self.module,
                len,
                Use::IoBuffer,
                Options {
                    zeroed: true,
                    paged: false,
                },
            )?;
            pool::free(self.buffer.replace((larger, len)).0);
        }
        let buffer = if len == 0 { 0 } else { self.buffer.get().0 };
        copy(buffer, input.address, input.len);
        irp.system_buffer().set(buffer);
        irp.user_buffer().set(output.address);
        self.copy_back.set((output.len > 0).then_some(output.len));
        Ok(())
    }

    fn lock_pages(&self, irp: IrpPtr, part: &Part) -> NtResult {
        if part.memory.is_none() {
            irp.mdl().set(Mdl(0));
            return Ok(());
        }
        let pages = (part.address as usize % PAGE + part.len).div_ceil(PAGE);
        if pages > self.mdl.get().1 {
            pool::free(self.mdl.take().0.0);
            let options = Options {
                zeroed: true,
                paged: false,
            };
            self.mdl.set((
                Mdl(pool::allocate(
                    self.module,
                    Mdl::SIZE + 8 * pages,
                    Use::Mdl,
                    options,
                )?),
                pages,
            ));
        }
        let (mdl, _) = self.mdl.get();
        mdl.describe(part.address, part.len);
        irp.mdl().set(mdl);
        self.module.counters.page_locks.add(1);
        Ok(())
    }

    /// `CopyParameters`: fills in the completion parameters and copies the system buffer back.
    pub fn record_completion(&self, request: &Request) {
        let irp = request.irp.get();
        let information = irp.information().get();
        self.params.status().set(irp.status().get());
        self.params.information().set(information);
        let length = if self.major.get().is_control() {
            self.params.output_length()
        } else {
            self.params.length()
        };
        length.set(information);

        let destination = irp.user_buffer().get();
        if let Some(room) = self.copy_back.get().filter(|_| destination != 0) {
            self.copy_back.set(None);
            if information > room {
                let what = format!(
                    "came back with {information} bytes, and the framework copies them all into a buffer of {room}"
                );
                request.finding(Rule::PoolOverrun, &what).report();
            }
            copy(destination, self.buffer.get().0, information.min(room));
        }
    }
}

impl Request {
    /// `ReleaseAndRestore`: undoes the last format, but keeps what it allocated.
    pub fn release_context(&self) {
        let Some(context) = self.context.get() else {
            return;
        };
        let irp = self.irp.get();
        if let Some(saved) = context.saved.take().filter(|_| irp.is_live()) {
            irp.system_buffer().set(saved.system_buffer);
            irp.user_buffer().set(saved.user_buffer);
            irp.mdl().set(saved.mdl);
        }
        context.params.reset();
        while let Some(memory) = context.borrowed.pop() {
            memory.take_back();
        }
    }

    pub fn drop_context(&self) {
        self.release_context();
        if let Some(context) = self.context.take() {
            [
                context.params.0,
                context.buffer.get().0,
                context.mdl.get().0.0,
            ]
            .into_iter()
            .for_each(pool::free);
        }
    }

    /// `ValidateTarget`: sees that the IRP has stack locations enough, or replaces it.
    pub fn prepare_for(&self, target: &Target) -> NtResult<Connection> {
        let old = self.irp.get();
        if !old.is_null() && self.context.is_some() {
            self.release_context();
            self.send.forget_format();
        }
        let connection = target.connection()?;
        if old.is_null() || old.locations_left() < connection.stack_size {
            Status::REQUEST_NOT_ACCEPTED
                .unless(old.is_null() || self.irp_owner.get() == IrpOwner::Framework)?;
            self.irp.set(IrpPtr::allocate(
                Some(self.header.module),
                connection.stack_size,
            )?);
            self.irp_owner.set(IrpOwner::Framework);
            if !old.is_null() {
                old.free();
            }
        }
        Ok(connection)
    }

    fn check_formattable(&self) {
        // KMDF's verifier misses this, and the format frees the IRP that the lower driver holds.
        if self.send.in_flight.get() {
            self.finding(Rule::RequestInFlight, "is formatted while in flight")
                .report();
        }
    }

    fn format(
        &self,
        target: &Target,
        major: Major,
        parts: [&Part; 2],
        fill_in: impl FnOnce(&IoContext, IrpPtr, IoType) -> NtResult,
    ) -> NtResult {
        self.check_formattable();
        let connection = self.prepare_for(target)?;
        let context = self
            .context
            .get()
            .map_or_else(|| IoContext::new(self.header.module), Ok)?;
        self.context.set(context.clone());
        for memory in parts.into_iter().filter_map(|part| part.memory.clone()) {
            memory.lend();
            context.borrowed.push(memory);
        }
        let irp = self.irp.get();
        let (system_buffer, user_buffer, mdl) = (
            irp.system_buffer().get(),
            irp.user_buffer().get(),
            irp.mdl().get(),
        );
        context.saved.set(Some(SavedBuffers {
            system_buffer,
            user_buffer,
            mdl,
        }));
        context.major.set(major);
        context.copy_back.set(None);

        let next = irp.next();
        fill(next.0, 0, StackLocation::SIZE);
        next.major_code().set(major.code());
        if self.is_delivered() {
            next.flags().set(irp.current().flags().get());
            next.file().set(irp.current().file().get());
        }
        if target.route == Route::Remote {
            next.file().set(connection.file);
        }
        fill_in(&context, irp, connection.io_type).inspect_err(|_| self.release_context())?;
        context.params.kind().set(major.code().into());
        self.send.mark_formatted();
        Ok(())
    }

    fn format_from(&self, location: StackLocation) {
        self.check_formattable();
        let irp = self.irp.get();
        if irp.locations_left() == 0 {
            self.bug_check(
                Rule::IrpMisuse,
                "has no stack location left",
                RequestError::NoMoreStackLocations,
                irp.0,
            );
        }
        irp.copy_to_next(location);
        self.send.next_location_is_copied.set(true);
        self.send.mark_formatted();
    }
}

fn format_transfer(
    target: &Target,
    request: &Request,
    major: Major,
    part: &Part,
    device_offset: u64,
) -> NtResult {
    request.format(
        target,
        major,
        [part, &Part::default()],
        |context, irp, io_type| {
            match io_type {
                IoType::Buffered if major == Major::Read => {
                    context.buffer_through(irp, &Part::default(), part)?
                }
                IoType::Buffered => context.buffer_through(irp, part, &Part::default())?,
                IoType::Direct => context.lock_pages(irp, part)?,
                IoType::Neither => irp.user_buffer().set(part.address),
            }
            irp.next().length().set(part.len as u32);
            irp.next().byte_offset().set(device_offset);
            context.params.buffer().set(part.handle());
            context.params.offset().set(part.offset);
            Ok(())
        },
    )
}

fn format_control(
    target: &Target,
    request: &Request,
    major: Major,
    code: ControlCode,
    input: &Part,
    output: &Part,
) -> NtResult {
    request.format(target, major, [input, output], |context, irp, _| {
        let next = irp.next();
        match code.io_type() {
            IoType::Buffered => context.buffer_through(irp, input, output)?,
            IoType::Direct => {
                irp.system_buffer().set(input.address);
                context.lock_pages(irp, output)?;
            }
            IoType::Neither => {
                irp.user_buffer().set(output.address);
                next.type3_input().set(input.address);
            }
        }
        next.control_code().set(code);
        next.input_length().set(input.len as u32);
        next.length().set(output.len as u32);
        context.params.control_code().set(code.0);
        context.params.input().set(input.handle());
        context.params.input_offset().set(input.offset);
        context.params.output().set(output.handle());
        context.params.output_offset().set(output.offset);
        Ok(())
    })
}

pub fn register(table: &mut Table) {
    type Buffer = Option<Rc<Memory>>;
    type Range = Option<MemoryOffset>;
    for (name, major) in [
        ("WdfIoTargetFormatRequestForRead", Major::Read),
        ("WdfIoTargetFormatRequestForWrite", Major::Write),
    ] {
        table.fallible(
            name,
            DISPATCH,
            move |target: Rc<Target>,
                  request: Owned,
                  buffer: Buffer,
                  range: Range,
                  offset: Option<Field<u64>>| {
                format_transfer(
                    &target,
                    &request,
                    major,
                    &Part::new(buffer, range)?,
                    offset.map_or(0, Field::get),
                )
            },
        );
    }
    for (name, major) in [
        ("WdfIoTargetFormatRequestForIoctl", Major::DeviceControl),
        (
            "WdfIoTargetFormatRequestForInternalIoctl",
            Major::InternalDeviceControl,
        ),
    ] {
        table.fallible(
            name,
            DISPATCH,
            move |target: Rc<Target>,
                  request: Owned,
                  code: u32,
                  input: Buffer,
                  input_range: Range,
                  output: Buffer,
                  output_range: Range| {
                let (input, output) = (
                    Part::new(input, input_range)?,
                    Part::new(output, output_range)?,
                );
                format_control(&target, &request, major, ControlCode(code), &input, &output)
            },
        );
    }
    table.add(
        "WdfRequestFormatRequestUsingCurrentType",
        DISPATCH,
        |request: Owned| request.format_from(request.irp.get().current()),
    );
    table.add(
        "WdfRequestWdmFormatUsingStackLocation",
        DISPATCH,
        |request: Owned, location: StackLocation| request.format_from(location),
    );
    table.fallible(
        "WdfRequestChangeTarget",
        DISPATCH,
        |request: Owned, target: Rc<Target>| request.prepare_for(&target).map(drop),
    );
}
