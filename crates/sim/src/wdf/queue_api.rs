//! The calls that create and steer queues, and move requests between them.

use std::rc::Rc;

use super::attributes::{Allowed, Attributes};
use super::device::Device;
use super::file::FileObject;
use super::layout::{
    AttributesPtr, ForwardProgressPolicy, OLD_QUEUE_CONFIG_SIZE, QueueConfig, check_either_size,
};
use super::object::{HandleOut, NewObject};
use super::queue::{Dispatch, Queue, QueueSettings};
use super::queue_state::Until;
use super::request::Request;
use super::request_api::Owned;
use crate::abi::Table;
use crate::boundary::Routine;
use crate::kernel::cpu::{DISPATCH, PASSIVE};
use crate::kernel::layout::{Field, FilePtr, set_optional};
use crate::kernel::thread;
use crate::status::NtResult;
use crate::verifier::misuse;
use crate::{Rule, Status};

type Q = Rc<Queue>;

pub fn register(table: &mut Table) {
    table.fallible("WdfIoQueueCreate", DISPATCH, create);
    table.fallible(
        "WdfIoQueueAssignForwardProgressPolicy",
        PASSIVE,
        |queue: Q, policy: ForwardProgressPolicy| queue.assign_reserve(policy),
    );
    table.add("WdfIoQueueGetDevice", DISPATCH, |queue: Q| {
        queue.device.clone()
    });
    table.add("WdfIoQueueGetState", DISPATCH, get_state);
    table.add(
        "WdfIoQueueRetrieveNextRequest",
        DISPATCH,
        |queue: Q, out: HandleOut| out.receive(retrieve(&queue, None)),
    );
    table.add(
        "WdfIoQueueRetrieveRequestByFileObject",
        DISPATCH,
        |queue: Q, file: Rc<FileObject>, out: HandleOut| {
            out.receive(retrieve(&queue, Some(file.wdm)))
        },
    );
    table.fallible("WdfRequestForwardToIoQueue", DISPATCH, forward);
    table.add("WdfRequestRequeue", DISPATCH, requeue);
    table.add(
        "WdfRequestStopAcknowledge",
        DISPATCH,
        |request: Owned, and_requeue: bool| match request.delivery.queue.get() {
            Some(queue) if and_requeue => put_back(&queue, &request),
            _ => request.delivery.stop_acknowledged.set(true),
        },
    );
    table.add("WdfIoQueueStart", DISPATCH, |queue: Q| {
        queue.flow.set(true, true);
        queue.run(None);
    });

    let stop: fn(&Q) = |queue| queue.flow.set(true, false);
    let drain: fn(&Q) = |queue| queue.flow.set(false, true);
    let stop_and_purge: fn(&Q) = |queue| {
        queue.flow.set(true, false);
        queue.cancel_everything();
    };
    for (with_callback, synchronous, until, begin) in [
        (
            "WdfIoQueueStop",
            "WdfIoQueueStopSynchronously",
            Until::DriverHasNone,
            stop,
        ),
        (
            "WdfIoQueueStopAndPurge",
            "WdfIoQueueStopAndPurgeSynchronously",
            Until::DriverHasNone,
            stop_and_purge,
        ),
        (
            "WdfIoQueueDrain",
            "WdfIoQueueDrainSynchronously",
            Until::Empty,
            drain,
        ),
        (
            "WdfIoQueuePurge",
            "WdfIoQueuePurgeSynchronously",
            Until::Empty,
            Queue::purge,
        ),
    ] {
        table.add(
            with_callback,
            DISPATCH,
            move |queue: Q, done: Routine, context: u64| {
                if done.is_set()
                    && queue
                        .flow
                        .state_callback
                        .replace(Some((until, done, context)))
                        .is_some()
                {
                    misuse(
                        Rule::InvalidParameter,
                        "an earlier stop, drain or purge has yet to call back",
                    );
                }
                begin(&queue);
                queue.run(None);
            },
        );
        table.add(synchronous, PASSIVE, move |queue: Q| {
            begin(&queue);
            queue.run(None);
            thread::wait_for("a queue to become idle", || {
                queue.has_reached(until) && !queue.is_dispatching()
            });
        });
    }
}

fn read_settings(device: &Device, config: QueueConfig) -> NtResult<QueueSettings> {
    check_either_size(
        config.size().get(),
        QueueConfig::SIZE,
        OLD_QUEUE_CONFIG_SIZE,
    )?;
    let (callbacks, most) = (config.callbacks().get(), config.presented_requests().get());
    let dispatch = match (config.dispatch_type().get(), most) {
        (1, 0) => Dispatch::Sequential,
        (2, _) => Dispatch::Parallel { most },
        (3, 0) => Dispatch::Manual,
        _ => return Err(Status::INVALID_PARAMETER),
    };
    let handlers = [
        callbacks.default,
        callbacks.read,
        callbacks.write,
        callbacks.control,
        callbacks.internal_control,
    ];
    match (
        dispatch == Dispatch::Manual,
        handlers.into_iter().any(Routine::is_set),
    ) {
        (true, true) => Err(Status::INVALID_PARAMETER),
        (false, false) => Err(Status::WDF_NO_CALLBACK),
        _ => Ok(QueueSettings {
            dispatch,
            callbacks,
            allows_zero_length: config.allow_zero_length().get() != 0,
            is_power_managed: !device.settings.is_control
                && (config.power_managed().get().get()).unwrap_or(!device.settings.is_filter),
        }),
    }
}

fn create(
    device: Rc<Device>,
    config: QueueConfig,
    attributes: Option<AttributesPtr>,
    out: Option<HandleOut>,
) -> NtResult {
    let (attributes, settings) = (
        Attributes::read(attributes, Allowed::QUEUE)?,
        read_settings(&device, config)?,
    );
    let is_default = config.is_default().get() != 0;
    Status::UNSUCCESSFUL.unless(!(is_default && device.default_queue.is_some()))?;
    let new = NewObject::under(
        device.io_package.get().ok_or(Status::DELETE_PENDING)?,
        attributes,
    );
    let parents_device = new
        .parent
        .as_ref()
        .and_then(|parent| parent.header().ancestor::<Device>());
    Status::INVALID_DEVICE_REQUEST
        .unless(parents_device.is_some_and(|parents| Rc::ptr_eq(&parents, &device)))?;
    let queue = Queue::create(new, &device, settings)?;
    set_optional(out, queue.header.handle);
    if is_default {
        queue.header.is_framework_owned.set(true);
        device.default_queue.set(queue);
    }
    Ok(())
}

/// `WDF_IO_QUEUE_STATE`
fn get_state(queue: Q, waiting: Option<Field<u32>>, presented: Option<Field<u32>>) -> u32 {
    set_optional(waiting, queue.waiting.len() as u32);
    set_optional(presented, queue.presented.len() as u32);
    let flow = &queue.flow;
    let bits = [
        flow.accepts.get(),
        flow.dispatches.get(),
        queue.waiting.is_empty(),
        queue.presented.is_empty(),
        !flow.is_powered.get(),
    ];
    bits.into_iter()
        .enumerate()
        .map(|(position, bit)| u32::from(bit) << position)
        .sum()
}

fn retrieve(queue: &Q, file: Option<FilePtr>) -> NtResult<Rc<Request>> {
    Status::INVALID_DEVICE_STATE.unless(!matches!(queue.dispatch, Dispatch::Parallel { .. }))?;
    Status::WDF_PAUSED.unless(queue.flow.is_open())?;
    loop {
        let request = queue.take_waiting(file).ok_or(Status::NO_MORE_ENTRIES)?;
        queue.hand_to_driver(&request);
        if !queue.swallows(&request) {
            request.note("retrieved");
            request.delivery.was_presented.set(true);
            return Ok(request);
        }
    }
}

/// The queue that the request may leave for another.
fn movable_from(
    request: &Request,
    is_allowed: impl Fn(&Q) -> bool,
    otherwise: &str,
) -> NtResult<Q> {
    request.check_not_in_flight("queued");
    request.check_not_cancelable("queued");
    request
        .delivery
        .queue
        .get()
        .filter(is_allowed)
        .ok_or_else(|| {
            request.misuse(Rule::InvalidParameter, otherwise);
            Status::INVALID_DEVICE_REQUEST
        })
}

fn forward(request: Owned, to: Q) -> NtResult {
    let is_sibling = |from: &Q| !Rc::ptr_eq(from, &to) && Rc::ptr_eq(&from.device, &to.device);
    let from = movable_from(
        &request,
        is_sibling,
        "can only be forwarded to another queue of its device",
    )?;
    Status::WDF_BUSY.unless(to.flow.accepts.get())?;
    request.delivery.send_failed.set(false);
    to.insert(request.clone(), false);
    to.run(None);
    from.request_left(&request);
    Ok(())
}

fn requeue(request: Owned) -> NtResult {
    let queue = movable_from(
        &request,
        |queue| queue.dispatch == Dispatch::Manual,
        "can only be requeued to a manual queue",
    )?;
    put_back(&queue, &request);
    Ok(())
}

fn put_back(queue: &Q, request: &Rc<Request>) {
    queue.presented.remove(request);
    if queue.flow.cancels_presented.get() {
        queue.cancel_waiting(request);
    } else {
        queue.insert(request.clone(), true);
    }
    queue.run(None);
}
