//! Access to the memory that drivers share with the model, and the kernel's x64 layouts.
//!
//! Addresses come from drivers and may be anything. The accessors are not `unsafe` to call
//! because a bad address is an expected event: it faults, and the fault ends the run with a report.

use std::marker::PhantomData;
use std::ptr;

use crate::abi::{Arg, non_null};
use crate::boundary::Routine;
use crate::machine::die;
use crate::status::NtResult;
use crate::verifier::current_call;
use crate::{Fatal, Status};

/// Rust may assume that null is never touched, so the lowest addresses fault by hand.
fn pointer(address: u64) -> *mut u8 {
    if address < 0x1_0000 {
        die(Fatal::Fault {
            address,
            place: current_call().to_owned(),
        });
    }
    address as *mut u8
}

pub fn copy(to: u64, from: u64, len: usize) {
    if len > 0 {
        // SAFETY: see the module's documentation.
        unsafe { ptr::copy(pointer(from), pointer(to), len) };
    }
}

pub fn fill(address: u64, byte: u8, len: usize) {
    if len > 0 {
        // SAFETY: see the module's documentation.
        unsafe { ptr::write_bytes(pointer(address), byte, len) };
    }
}

/// Lends the bytes to `look`, which must not run driver code.
pub fn with_bytes<T>(address: u64, len: usize, look: impl FnOnce(&[u8]) -> T) -> T {
    if len == 0 {
        return look(&[]);
    }
    // SAFETY: see the module's documentation. No other simulated thread runs meanwhile.
    look(unsafe { std::slice::from_raw_parts(pointer(address), len) })
}

pub fn read_bytes(address: u64, len: usize) -> Vec<u8> {
    with_bytes(address, len, <[u8]>::to_vec)
}

pub fn write_bytes(address: u64, bytes: &[u8]) {
    copy(address, bytes.as_ptr() as u64, bytes.len());
}

/// A `T` at some address. Every bit pattern must be a valid `T`.
#[derive(Clone, Copy)]
pub struct Field<T>(pub u64, PhantomData<T>);

impl<T: Copy> Field<T> {
    pub fn at(address: u64) -> Self {
        Self(address, PhantomData)
    }

    pub fn get(self) -> T {
        // SAFETY: see the module's documentation.
        unsafe { pointer(self.0).cast::<T>().read_unaligned() }
    }

    pub fn set(self, value: T) {
        // SAFETY: see the module's documentation.
        unsafe { pointer(self.0).cast::<T>().write_unaligned(value) };
    }

    pub fn replace(self, value: T) -> T {
        let old = self.get();
        self.set(value);
        old
    }
}

impl<T: Copy> Arg for Field<T> {
    fn decode(raw: u64) -> Self {
        Self::at(non_null(raw))
    }
}

/// Fills in an optional output parameter.
pub fn set_optional<T: Copy>(output: Option<Field<T>>, value: T) {
    if let Some(output) = output {
        output.set(value);
    }
}

/// Declares typed pointers to C structures, with an accessor for each field that the model uses.
macro_rules! records {
    ($($(#[$doc:meta])* $name:ident $([$size:literal])? { $($field:ident: $type:ty = $offset:literal),* $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
        #[repr(transparent)]
        pub struct $name(pub u64);

        impl $name {
            $(pub const SIZE: usize = $size;)?
            $(pub fn $field(self) -> $crate::kernel::layout::Field<$type> {
                $crate::kernel::layout::Field::at(self.0.wrapping_add($offset))
            })*
        }

        impl $crate::abi::Arg for $name {
            fn decode(raw: u64) -> Self {
                Self($crate::abi::non_null(raw))
            }
        }

        impl $crate::abi::Ret for $name {
            fn returned(self) -> $crate::abi::Returned {
                self.0.returned()
            }
        }
    )*};
}
pub(crate) use records;

records! {
    /// `IRP`. Its stack locations follow it.
    IrpPtr[208] {
        kind: u16 = 0, size: u16 = 2, mdl: Mdl = 8, system_buffer: u64 = 24,
        status: Status = 48, information: usize = 56, requestor_mode: u8 = 64,
        pending_returned: u8 = 65, stack_count: u8 = 66, location_number: u8 = 67, cancel: u8 = 68,
        cancel_irql: u8 = 69, cancel_routine: Routine = 104, user_buffer: u64 = 112,
        location: StackLocation = 184, original_file: FilePtr = 192,
    }
    /// `IO_STACK_LOCATION`. `length` is also a control request's output length.
    StackLocation[72] {
        major_code: u8 = 0, minor: u8 = 1, flags: u8 = 2, control: u8 = 3,
        parameters: [u64; 4] = 8, length: u32 = 8, input_length: u32 = 16, byte_offset: u64 = 24,
        control_code: ControlCode = 24, type3_input: u64 = 32,
        device: DeviceObject = 40, file: FilePtr = 48, routine: Routine = 56, context: u64 = 64,
    }
    /// `DEVICE_OBJECT`
    DeviceObject[336] {
        kind: u16 = 0, driver: DriverObject = 8, attached: DeviceObject = 24, flags: u32 = 48,
        characteristics: u32 = 52, device_type: u32 = 72, stack_size: u8 = 76,
    }
    /// `DRIVER_OBJECT`
    DriverObject[336] { kind: u16 = 0, start: u64 = 24, image_size: u32 = 32, unload: Routine = 104 }
    /// `FILE_OBJECT`
    FilePtr[216] { kind: u16 = 0, device: DeviceObject = 8, name: [u64; 2] = 88 }
    /// `MDL`
    Mdl[48] { flags: u16 = 10, system_address: u64 = 24, start: u64 = 32, byte_count: u32 = 40, byte_offset: u32 = 44 }
    /// `UNICODE_STRING`
    UnicodeString[16] { length: u16 = 0, capacity: u16 = 2, buffer: u64 = 8 }
    /// `KEVENT`
    KernelEvent { auto_reset: u8 = 0, signalled: u32 = 4 }
}

impl StackLocation {
    pub fn major(self) -> Major {
        Major::from_code(self.major_code().get())
    }
}

const DO_BUFFERED_IO: u32 = 0x4;
pub const DO_EXCLUSIVE: u32 = 0x8;
const DO_DIRECT_IO: u32 = 0x10;

impl DeviceObject {
    pub fn io_type(self) -> IoType {
        match self.flags().get() {
            flags if flags & DO_BUFFERED_IO != 0 => IoType::Buffered,
            flags if flags & DO_DIRECT_IO != 0 => IoType::Direct,
            _ => IoType::Neither,
        }
    }

    pub fn set_io_type(self, io_type: IoType) {
        let others = self.flags().get() & !(DO_BUFFERED_IO | DO_DIRECT_IO);
        self.flags().set(others | io_type.device_flags());
    }
}

impl Mdl {
    /// Describes a buffer whose pages are locked and mapped.
    pub fn describe(self, buffer: u64, len: usize) {
        const MAPPED_AND_LOCKED: u16 = 0x3;
        self.flags().set(MAPPED_AND_LOCKED);
        self.system_address().set(buffer);
        self.start().set(buffer & !0xFFF);
        self.byte_offset().set(buffer as u32 & 0xFFF);
        self.byte_count().set(len as u32);
    }

    /// The buffer, or zero for no MDL.
    pub fn buffer(self) -> u64 {
        if self.0 == 0 {
            0
        } else {
            self.system_address().get()
        }
    }
}

impl UnicodeString {
    pub fn text(self) -> String {
        read_wide(self.buffer().get(), usize::from(self.length().get()) / 2)
    }

    /// The text, after the checks of `FxValidateUnicodeString`.
    pub fn validated(self) -> NtResult<String> {
        let (length, capacity) = (self.length().get(), self.capacity().get());
        let is_valid = (length | capacity) & 1 == 0
            && length <= capacity
            && (capacity == 0 || self.buffer().get() != 0);
        Status::INVALID_PARAMETER.unless(is_valid)?;
        Ok(self.text())
    }

    /// Points it at a new copy of `text`, which lasts as long as the machine.
    pub fn assign(self, text: &str) {
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let buffer = super::pool::system(bytes.len() + 2, super::pool::Use::System);
        write_bytes(buffer, &bytes);
        self.buffer().set(buffer);
        self.length().set(bytes.len() as u16);
        self.capacity().set(bytes.len() as u16 + 2);
    }
}

pub fn read_wide(address: u64, units: usize) -> String {
    let units: Vec<u16> = (0..units as u64)
        .map(|index| Field::at(address + index * 2).get())
        .collect();
    String::from_utf16_lossy(&units)
}

/// `text` in UTF-16, with a terminator.
pub fn wide_bytes(text: &str) -> Vec<u8> {
    let units = text.encode_utf16().chain([0]);
    units.flat_map(u16::to_le_bytes).collect()
}

/// An I/O control code.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct ControlCode(pub u32);

impl ControlCode {
    /// How the output travels. The input of a direct code is buffered.
    pub fn io_type(self) -> IoType {
        match self.0 & 3 {
            0 => IoType::Buffered,
            3 => IoType::Neither,
            _ => IoType::Direct,
        }
    }
}

/// How a device's buffers travel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IoType {
    /// Copied through a system buffer.
    #[default]
    Buffered,
    /// Described by an MDL.
    Direct,
    /// As the caller's own address.
    Neither,
}

impl IoType {
    pub(crate) fn device_flags(self) -> u32 {
        match self {
            Self::Buffered => DO_BUFFERED_IO,
            Self::Direct => DO_DIRECT_IO,
            Self::Neither => 0,
        }
    }
}

/// An IRP's major function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Major {
    /// `IRP_MJ_CREATE`, which is also what a zeroed stack location says.
    Create,
    /// `IRP_MJ_CLOSE`
    Close,
    /// `IRP_MJ_READ`
    Read,
    /// `IRP_MJ_WRITE`
    Write,
    /// `IRP_MJ_DEVICE_CONTROL`
    DeviceControl,
    /// `IRP_MJ_INTERNAL_DEVICE_CONTROL`
    InternalDeviceControl,
    /// `IRP_MJ_CLEANUP`
    Cleanup,
    /// Any other, by its code.
    Other(u8),
}

impl Major {
    const KNOWN: [(Self, u8, &str); 7] = [
        (Self::Read, 3, "Read"),
        (Self::Write, 4, "Write"),
        (Self::DeviceControl, 14, "DeviceControl"),
        (Self::InternalDeviceControl, 15, "InternalDeviceControl"),
        (Self::Create, 0, "Create"),
        (Self::Cleanup, 18, "Cleanup"),
        (Self::Close, 2, "Close"),
    ];

    pub(crate) fn from_code(code: u8) -> Self {
        Self::KNOWN
            .iter()
            .find(|known| known.1 == code)
            .map_or(Self::Other(code), |known| known.0)
    }

    /// The `IRP_MJ_` value.
    pub fn code(self) -> u8 {
        match self {
            Self::Other(code) => code,
            _ => Self::KNOWN
                .iter()
                .find(|known| known.0 == self)
                .map_or(0, |known| known.1),
        }
    }

    pub(crate) fn name(self) -> &'static str {
        Self::KNOWN
            .iter()
            .find(|known| known.0 == self)
            .map_or("Other", |known| known.2)
    }

    pub(crate) fn is_control(self) -> bool {
        matches!(self, Self::DeviceControl | Self::InternalDeviceControl)
    }

    pub(crate) fn is_transfer(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}
