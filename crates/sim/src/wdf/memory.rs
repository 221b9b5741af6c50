//! The WDFMEMORY.

use std::cell::Cell;
use std::rc::Rc;

use super::attributes::Allowed;
use super::handle::Typed;
use super::layout::AttributesPtr;
use super::object::{HandleOut, Header, NewObject, Object};
use super::request::Request;
use crate::Status;
use crate::abi::{Table, non_null};
use crate::kernel::cpu::{APC, DISPATCH, HIGH};
use crate::kernel::exports::counted_copy;
use crate::kernel::irp::Buffer;
use crate::kernel::layout::{Field, set_optional};
use crate::kernel::pool::{self, Options, Use};
use crate::platform::PAGE;
use crate::status::NtResult;
use crate::verifier::{kmdf_verifier_on, require_irql};

enum Source {
    Pool,
    Driver,
    Request(Rc<Request>),
}

pub struct Memory {
    pub header: Header,
    /// The address and the size.
    pub buffer: Cell<(u64, usize)>,
    source: Source,
}

impl Object for Memory {
    fn header(&self) -> &Header {
        &self.header
    }

    fn destroy(&self) {
        if matches!(self.source, Source::Pool) {
            pool::free(self.buffer.get().0);
        }
    }
}

impl Typed for Memory {
    const TYPE: (&'static str, u64) = ("WDFMEMORY", 0x100A);
}

impl Memory {
    fn create(new: NewObject, address: u64, len: usize, source: Source) -> NtResult<Rc<Self>> {
        new.create(|header| Self {
            header,
            buffer: Cell::new((address, len)),
            source,
        })
    }

    pub fn of_request(request: &Rc<Request>, buffer: Buffer) -> NtResult<Rc<Self>> {
        Self::create(
            NewObject::part_of(request.clone()),
            buffer.address,
            buffer.len,
            Source::Request(request.clone()),
        )
    }

    /// A request has been formatted with it.
    pub fn lend(&self) {
        self.header.reference();
        if let Source::Request(request) = &self.source {
            request.delivery.memory_loans.add(1);
        }
    }

    pub fn take_back(&self) {
        if let Source::Request(request) = &self.source {
            request.delivery.memory_loans.sub(1);
        }
        self.header.release();
    }

    /// The address of `len` bytes at `offset`.
    fn part(&self, offset: usize, len: usize) -> NtResult<u64> {
        let (address, size) = self.buffer.get();
        Status::INVALID_PARAMETER.unless(len > 0)?;
        Status::INVALID_BUFFER_SIZE.unless(offset < size)?;
        Status::BUFFER_TOO_SMALL.unless(len <= size - offset)?;
        Ok(address + offset as u64)
    }
}

pub fn register(table: &mut Table) {
    type Mem = Rc<Memory>;
    table.fallible("WdfMemoryCreate", DISPATCH, create);
    table.fallible(
        "WdfMemoryCreatePreallocated",
        DISPATCH,
        |attributes: Option<AttributesPtr>, address: u64, len: usize, out: HandleOut| {
            Status::INVALID_PARAMETER.unless(len > 0)?;
            out.receive(Memory::create(
                NewObject::for_caller(attributes, Allowed::PLAIN)?,
                non_null(address),
                len,
                Source::Driver,
            ))
        },
    );
    table.add(
        "WdfMemoryAssignBuffer",
        HIGH,
        |memory: Mem, address: u64, len: usize| {
            let is_valid = matches!(memory.source, Source::Driver) && len > 0;
            Status::INVALID_PARAMETER
                .unless(is_valid)
                .map(|()| memory.buffer.set((non_null(address), len)))
        },
    );
    table.add(
        "WdfMemoryGetBuffer",
        HIGH,
        |memory: Mem, len: Option<Field<usize>>| {
            set_optional(len, memory.buffer.get().1);
            memory.buffer.get().0
        },
    );
    table.add(
        "WdfMemoryCopyToBuffer",
        HIGH,
        |memory: Mem, offset: usize, to: u64, len: usize| {
            memory
                .part(offset, len)
                .map(|from| _ = counted_copy(non_null(to), from, len))
        },
    );
    table.add(
        "WdfMemoryCopyFromBuffer",
        HIGH,
        |memory: Mem, offset: usize, from: u64, len: usize| {
            memory
                .part(offset, len)
                .map(|to| _ = counted_copy(to, non_null(from), len))
        },
    );
}

fn create(
    attributes: Option<AttributesPtr>,
    pool_type: u32,
    _tag: u32,
    len: usize,
    out: HandleOut,
    buffer: Option<Field<u64>>,
) -> NtResult {
    let options = Options {
        zeroed: false,
        paged: pool_type & 1 != 0,
    };
    if options.paged {
        require_irql(APC, "paged pool");
    }
    Status::INVALID_PARAMETER.unless(len > 0)?;
    let memory = Memory::create(
        NewObject::for_caller(attributes, Allowed::PLAIN)?,
        0,
        len,
        Source::Pool,
    )?;
    memory.header.disposes_at_passive.set(options.paged);
    // A small buffer shares the object's pool block.
    let address =
        memory
            .header
            .or_discard(if len >= PAGE || options.paged || kmdf_verifier_on() {
                pool::allocate(memory.header.module, len, Use::Memory, options)
            } else {
                pool::uncounted(len, Use::Memory, options)
            })?;
    memory.buffer.set((address, len));
    set_optional(buffer, address);
    out.receive(Ok(memory))
}
