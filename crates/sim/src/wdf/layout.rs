//! The x64 layouts of KMDF 1.33's structures.

use super::handle::Handle;
use crate::Status;
use crate::boundary::Routine;
use crate::kernel::layout::{DeviceObject, FilePtr, IrpPtr, UnicodeString, records};
use crate::status::NtResult;

records! {
    /// `WDF_BIND_INFO2`. The first version ends after 48 bytes.
    BindInfo[88] {
        size: u32 = 0, major: u32 = 16, minor: u32 = 20, function_count: u32 = 28, table: u64 = 32,
        count_variable: u64 = 64,
    }
    /// `WDF_DRIVER_GLOBALS`
    DriverGlobals[56] { driver: Handle = 0, displace_unload: u8 = 48 }
    /// `WDF_DRIVER_CONFIG`
    DriverConfig[32] { size: u32 = 0, device_add: Routine = 8, unload: Routine = 16, flags: u32 = 24 }
    /// `WDF_OBJECT_ATTRIBUTES`
    AttributesPtr[56] {
        size: u32 = 0, cleanup: Routine = 8, destroy: Routine = 16, execution_level: u32 = 24,
        synchronization_scope: u32 = 28, parent: Handle = 32, context_size: usize = 40,
        context_type: ContextType = 48,
    }
    /// `WDF_OBJECT_CONTEXT_TYPE_INFO`
    ContextType[40] { size: u32 = 0, name: u64 = 8, context_size: usize = 16 }
    /// `WDF_PNPPOWER_EVENT_CALLBACKS`
    PnpCallbacksPtr[144] { size: u32 = 0, callbacks: PnpCallbacks = 8 }
    /// `WDF_FILEOBJECT_CONFIG`
    FileConfigPtr[40] {
        size: u32 = 0, create: Routine = 8, close: Routine = 16, cleanup: Routine = 24,
        auto_forward: TriState = 32, class: u32 = 36,
    }
    /// `WDF_IO_QUEUE_CONFIG`
    QueueConfig[96] {
        size: u32 = 0, dispatch_type: u32 = 4, power_managed: TriState = 8, allow_zero_length: u8 = 12,
        is_default: u8 = 13, callbacks: QueueCallbacks = 16, presented_requests: u32 = 80,
    }
    /// `WDF_IO_QUEUE_FORWARD_PROGRESS_POLICY`
    ForwardProgressPolicy[40] {
        size: u32 = 0, requests: u32 = 4, policy: u32 = 8, prepare_reserved: Routine = 24,
        prepare_ordinary: Routine = 32,
    }
    /// `WDF_TIMER_CONFIG`
    TimerConfig[40] {
        size: u32 = 0, routine: Routine = 8, period_ms: u32 = 16, tolerable_delay: u32 = 24,
        high_resolution: u8 = 32,
    }
    /// `WDF_DPC_CONFIG` and `WDF_WORKITEM_CONFIG`
    DeferredConfig[24] { size: u32 = 0, routine: Routine = 8 }
    /// `WDF_IO_TARGET_OPEN_PARAMS`
    OpenParams[136] { size: u32 = 0, kind: u32 = 4, device: DeviceObject = 32, file: FilePtr = 40 }
    /// `WDF_REQUEST_REUSE_PARAMS`
    ReuseParams[24] { size: u32 = 0, flags: u32 = 4, status: Status = 8, new_irp: IrpPtr = 16 }
    /// `WDF_REQUEST_SEND_OPTIONS`
    SendOptionsPtr[16] { size: u32 = 0, flags: u32 = 4, timeout: i64 = 8 }
    /// `WDF_REQUEST_PARAMETERS`
    RequestParameters[40] { size: u16 = 0, minor: u8 = 2, major: u32 = 4, parameters: [u64; 4] = 8 }
    /// `WDF_REQUEST_COMPLETION_PARAMS`
    CompletionParams[72] {
        size: u32 = 0, kind: u32 = 4, status: Status = 8, information: usize = 16,
        buffer: Handle = 24, length: usize = 32, offset: usize = 40,
        control_code: u32 = 24, input: Handle = 32, input_offset: usize = 40,
        output: Handle = 48, output_offset: usize = 56, output_length: usize = 64,
    }
    /// `WDF_REMOVE_LOCK_OPTIONS`
    RemoveLockOptions[8] { size: u32 = 0, flags: u32 = 4 }
    /// `WDF_DEVICE_PROPERTY_DATA`
    PropertyData[24] { size: u32 = 0, key: PropertyKey = 8 }
    /// `DEVPROPKEY`
    PropertyKey { category: Guid = 0, id: u32 = 16 }
    /// `WDFMEMORY_OFFSET`
    MemoryOffset { offset: usize = 0, length: usize = 8 }
    /// `WDF_DRIVER_VERSION_AVAILABLE_PARAMS`
    VersionParams { major: u32 = 4, minor: u32 = 8 }
}

impl OpenParams {
    pub fn name(self) -> UnicodeString {
        UnicodeString(self.0 + 48)
    }
}

/// The sizes of the structures that have grown since KMDF 1.9, before they did.
pub const OLD_PNP_CALLBACKS_SIZE: usize = 136;
pub const OLD_QUEUE_CONFIG_SIZE: usize = 88;
pub const OLD_TIMER_CONFIG_SIZE: usize = 32;
pub const OLD_OPEN_PARAMS_SIZE: usize = 120;

pub fn check_either_size(given: u32, current: usize, old: usize) -> NtResult {
    check_size(given, current).or(check_size(given, old))
}

pub fn check_size(given: impl Into<u32>, expected: usize) -> NtResult {
    Status::INFO_LENGTH_MISMATCH.unless(given.into() as usize == expected)
}

#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Guid([u8; 16]);

impl Guid {
    /// The number that its digits spell. In memory its first three parts are little-endian.
    pub fn as_written(mut self) -> u128 {
        for part in [0..4, 4..6, 6..8] {
            self.0[part].reverse();
        }
        u128::from_be_bytes(self.0)
    }
}

/// `WDF_TRI_STATE`
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct TriState(u32);

impl TriState {
    /// `None` stands for `WdfUseDefault`.
    pub fn get(self) -> Option<bool> {
        (self.0 < 2).then_some(self.0 == 1)
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct PnpCallbacks {
    pub d0_entry: Routine,
    pub d0_entry_post_interrupts: Routine,
    pub d0_exit: Routine,
    pub d0_exit_pre_interrupts: Routine,
    pub prepare_hardware: Routine,
    pub release_hardware: Routine,
    pub io_cleanup: Routine,
    pub io_flush: Routine,
    pub io_init: Routine,
    pub io_suspend: Routine,
    pub io_restart: Routine,
    pub surprise_removal: Routine,
    pub query_remove: Routine,
    pub query_stop: Routine,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct QueueCallbacks {
    pub default: Routine,
    pub read: Routine,
    pub write: Routine,
    pub control: Routine,
    pub internal_control: Routine,
    pub stop: Routine,
    pub resume: Routine,
    pub canceled_on_queue: Routine,
}
