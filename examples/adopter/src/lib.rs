//! A driver on raw wdk-sys, with its own `DriverEntry`, callbacks and context, that has taken in a
//! [`Stream`] and a [`Pool`]. It counts the bytes that the device below sends, and pings it when a
//! client asks.
//!
//! The first half is the driver as it was, plus four places marked "Added". The second is all new,
//! and all safe.

#![no_std]

extern crate alloc;
extern crate wdk_panic;

use alloc::boxed::Box;
use core::ptr::null_mut;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use kmdf::request::{Created, OnCompletion, Operation};
use kmdf::{Device, File, IoTarget, Passive, Role, Status};
use request_pool::{Completed, Config, Consumer, Outcome, Pool, Served, Stream};
use wdk_sys::_WDF_SYNCHRONIZATION_SCOPE::WdfSynchronizationScopeInheritFromParent;
#[expect(clippy::unsafe_removed_from_name, reason = "each use still needs an unsafe block")]
use wdk_sys::{call_unsafe_wdf_function_binding as wdf, *};

/// Sends a ping. The output is two 64-bit counts: pings so far, and bytes received.
const IOCTL_PING: ULONG = 0x0022_2000;

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

/// The driver's own context, which starts as zeros.
struct DeviceContext {
    pings: AtomicU64,
}

static CONTEXT_TYPE: ContextType = ContextType(WDF_OBJECT_CONTEXT_TYPE_INFO {
    Size: size_of::<WDF_OBJECT_CONTEXT_TYPE_INFO>() as ULONG,
    ContextName: c"DeviceContext".as_ptr(),
    ContextSize: size_of::<DeviceContext>(),
    UniqueType: &raw const CONTEXT_TYPE.0,
    EvtDriverGetUniqueContextType: None,
});
struct ContextType(WDF_OBJECT_CONTEXT_TYPE_INFO);
// SAFETY: it is never written, and points only to statics.
unsafe impl Sync for ContextType {}

/// A structure of zeros with its `Size` set, which is how each `WDF_..._INIT` begins.
macro_rules! sized {
    ($name:ident) => {
        $name { Size: size_of::<$name>() as ULONG, ..Default::default() }
    };
}

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    let mut config = sized!(WDF_DRIVER_CONFIG);
    config.EvtDriverDeviceAdd = Some(evt_device_add);
    // SAFETY: these are DriverEntry's arguments.
    unsafe { wdf!(WdfDriverCreate, driver, path, null_mut(), &mut config, null_mut()) }
}

unsafe extern "C" fn evt_device_add(_: WDFDRIVER, mut init: PWDFDEVICE_INIT) -> NTSTATUS {
    let mut pnp = sized!(WDF_PNPPOWER_EVENT_CALLBACKS);
    pnp.EvtDeviceD0Entry = Some(evt_d0_entry);
    pnp.EvtDeviceD0Exit = Some(evt_d0_exit);
    let mut attributes = sized!(WDF_OBJECT_ATTRIBUTES);
    attributes.ExecutionLevel = _WDF_EXECUTION_LEVEL::WdfExecutionLevelInheritFromParent;
    attributes.SynchronizationScope = WdfSynchronizationScopeInheritFromParent;
    attributes.ContextTypeInfo = &CONTEXT_TYPE.0;
    let mut queue = sized!(WDF_IO_QUEUE_CONFIG);
    queue.DispatchType = _WDF_IO_QUEUE_DISPATCH_TYPE::WdfIoQueueDispatchSequential;
    (queue.DefaultQueue, queue.PowerManaged) = (1, _WDF_TRI_STATE::WdfUseDefault);
    queue.EvtIoDeviceControl = Some(evt_io_device_control);

    let mut device = null_mut();
    // SAFETY: `init` is this callback's, and the structures are complete.
    let status = unsafe {
        wdf!(WdfDeviceInitSetPnpPowerEventCallbacks, init, &mut pnp);
        match wdf!(WdfDeviceCreate, &mut init, &mut attributes, &mut device) {
            STATUS_SUCCESS => wdf!(WdfIoQueueCreate, device, &mut queue, null_mut(), null_mut()),
            failure => failure,
        }
    };
    if !NT_SUCCESS(status) {
        return status;
    }

    // Added: the pool and the stream go in a second context of the device.
    // SAFETY: this is the device add of a function driver, the target is that device's own, and
    // only the `Link` keeps anything that carries the lifetime.
    let adopted = unsafe {
        let target = IoTarget::from_raw(wdf!(WdfDeviceGetIoTarget, device));
        Device::adopt(device, Role::Function, |device, _| Link::new(device, target))
    };
    adopted.map_or_else(|status| status.0, |_| STATUS_SUCCESS)
}

unsafe extern "C" fn evt_d0_entry(device: WDFDEVICE, _: WDF_POWER_DEVICE_STATE) -> NTSTATUS {
    // Added: start reading.
    // SAFETY: a power callback of a device that was adopted with a `Link`.
    if let Some(link) = unsafe { Device::<Link>::state_of(device) } {
        link.reads.open(link, None);
        link.reads.resume(link);
    }
    STATUS_SUCCESS
}

unsafe extern "C" fn evt_d0_exit(device: WDFDEVICE, _: WDF_POWER_DEVICE_STATE) -> NTSTATUS {
    // Added: stop reading, and wait until every read is back.
    // SAFETY: a power callback of a device that was adopted with a `Link`.
    if let Some(link) = unsafe { Device::<Link>::state_of(device) } {
        // SAFETY: power callbacks run at PASSIVE_LEVEL.
        link.reads.pause(link, unsafe { Passive::new_unchecked() });
    }
    STATUS_SUCCESS
}

unsafe extern "C" fn evt_io_device_control(
    queue: WDFQUEUE,
    request: WDFREQUEST,
    _output_length: usize,
    _input_length: usize,
    code: ULONG,
) {
    const SIZE: usize = size_of::<[u64; 2]>();
    let mut output = null_mut();
    // SAFETY: a queue's callback, whose request is ours to complete, with an output of `SIZE` bytes.
    unsafe {
        let status = match code {
            IOCTL_PING => {
                wdf!(WdfRequestRetrieveOutputBuffer, request, SIZE, &mut output, null_mut())
            }
            _ => STATUS_INVALID_DEVICE_REQUEST,
        };
        if !NT_SUCCESS(status) {
            return wdf!(WdfRequestComplete, request, status);
        }
        let device = wdf!(WdfIoQueueGetDevice, queue);
        let context = wdf!(WdfObjectGetTypedContextWorker, device.cast(), &CONTEXT_TYPE.0);
        let context = &*context.cast::<DeviceContext>();

        // Added: send from the pool.
        let link = Device::<Link>::state_of(device).ok_or(Status::INVALID_DEVICE_STATE);
        let received = match link.and_then(Link::ping) {
            Ok(received) => received,
            Err(status) => return wdf!(WdfRequestComplete, request, status.0),
        };

        let pings = context.pings.fetch_add(1, Relaxed) + 1;
        output.cast::<[u64; 2]>().write_unaligned([pings, received]);
        wdf!(WdfRequestCompleteWithInformation, request, STATUS_SUCCESS, SIZE as ULONG_PTR);
    }
}

// All that follows is new.

const RECEIVE: Operation = Operation::Read { length: 512 };
const PING: Operation = Operation::Write { length: 4 };

/// The state that the device is adopted with.
struct Link {
    reads: Box<Stream<'static, ByteCounter>>,
    writes: Pool<'static, Self>,
    received: AtomicU64,
}

impl Link {
    fn new(device: Device<'static, Self>, target: IoTarget<'static>) -> kmdf::Result<Self> {
        let config = |depth, operation| Config { target, depth, operation, timeout: None };
        Ok(Self {
            reads: Stream::new(device, config(4, RECEIVE), ByteCounter)?,
            writes: Pool::new(device, config(2, PING))?,
            received: AtomicU64::new(0),
        })
    }

    /// Sends a ping, and returns how many bytes had been received before it.
    fn ping(&self) -> kmdf::Result<u64> {
        let received = self.received.load(Relaxed);
        let mut write = self.writes.take().ok_or(Status::DEVICE_BUSY)?;
        write.input_mut().copy_from_slice(b"ping");
        self.writes.send::<Pinged>(write, PING, None).map(|()| received)
    }
}

struct ByteCounter;

impl Consumer<'static> for ByteCounter {
    type State = Link;

    fn stream(link: &Link) -> &Stream<'static, Self> {
        &link.reads
    }

    fn take(&mut self, link: &Link, _: Option<&File<'static>>, read: Outcome<'_>) -> Served {
        link.received.fetch_add(read.data.len() as u64, Relaxed);
        Served::Nobody
    }
}

struct Pinged;

impl OnCompletion<'static, Link, Created> for Pinged {
    fn completed(link: &Link, write: Completed<'static>) {
        link.writes.give_back(write);
    }
}
