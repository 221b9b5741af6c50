//! The far end of a row's target: holds requests until they are taken or cancelled.

use core::ptr::null_mut;

use readahead_protocol::selftest::IOCTL_INTERNAL_HOLD;
use wdk_sys::_WDF_IO_QUEUE_DISPATCH_TYPE::{WdfIoQueueDispatchManual, WdfIoQueueDispatchParallel};
use wdk_sys::_WDF_REQUEST_TYPE::WdfRequestTypeDeviceControlInternal as INTERNAL;
use wdk_sys::{WDF_IO_QUEUE_CONFIG, WDFDEVICE, WDFQUEUE, WDFQUEUE__, WDFREQUEST};

use crate::object::{Handle, attributes_with, context};
use crate::{Result, Status, queue, wdf};

/// The manual queue in which requests are held.
#[derive(Clone, Copy)]
pub(super) struct Lower<'d>(Handle<'d, WDFQUEUE__>);

impl<'d> Lower<'d> {
    pub(super) fn create(device: WDFDEVICE) -> Result<Self> {
        let create = |mut config: WDF_IO_QUEUE_CONFIG| {
            let mut attributes = attributes_with::<WDFQUEUE>(null_mut());
            // SAFETY: both structures are complete, and the callback matches the context.
            Handle::<'d>::create(|out| unsafe {
                wdf!(WdfIoQueueCreate, device, &mut config, &mut attributes, out)
            })
        };
        let held = create(queue::config(WdfIoQueueDispatchManual))?;

        let mut config = queue::config(WdfIoQueueDispatchParallel);
        config.Settings.Parallel.NumberOfPresentedRequests = u32::MAX;
        config.EvtIoInternalDeviceControl = Some(hold_or_fail);
        let arrivals = create(config)?.raw();
        // SAFETY: the queue was just made with this context.
        let context = unsafe { context::<WDFQUEUE>(arrivals.cast()) };
        // SAFETY: nothing is routed to the queue yet, so nothing else reads its context.
        unsafe { context.write(held.raw()) };
        // SAFETY: the queue is this device's, and has a handler for the type.
        Status(unsafe {
            wdf!(
                WdfDeviceConfigureRequestDispatching,
                device,
                arrivals,
                INTERNAL
            )
        })
        .ok()?;
        Ok(Self(held))
    }

    /// How many requests are held.
    pub(super) fn pending(self) -> u32 {
        let mut queued = 0;
        // SAFETY: the queue lives for `'d`.
        let _ = unsafe { wdf!(WdfIoQueueGetState, self.0.raw(), &mut queued, null_mut()) };
        queued
    }

    /// The oldest request, which the caller must complete.
    pub(super) fn take(self) -> Result<WDFREQUEST> {
        // SAFETY: the queue lives for `'d`.
        let retrieve = |out| unsafe { wdf!(WdfIoQueueRetrieveNextRequest, self.0.raw(), out) };
        Handle::create(retrieve).map(Handle::raw)
    }
}

/// IRQL <= `DISPATCH_LEVEL`.
unsafe extern "C" fn hold_or_fail(
    arrivals: WDFQUEUE,
    request: WDFREQUEST,
    _output_length: usize,
    _input_length: usize,
    code: u32,
) {
    let mut status = Status::INVALID_DEVICE_REQUEST;
    if code == IOCTL_INTERNAL_HOLD {
        // SAFETY: `create` made the queue with this context.
        let held = unsafe { context::<WDFQUEUE>(arrivals.cast()) };
        // SAFETY: `create` filled it in before anything could arrive.
        let held = unsafe { held.read() };
        // SAFETY: the request is the driver's, and both queues are one device's.
        status = Status(unsafe { wdf!(WdfRequestForwardToIoQueue, request, held) });
    }
    if !status.is_success() {
        // SAFETY: a request that was not forwarded is still the driver's.
        unsafe { wdf!(WdfRequestComplete, request, status.0) }
    }
}
