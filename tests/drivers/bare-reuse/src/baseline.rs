//! All that the two baselines share, which is everything but [`crate::renew`].
//!
//! Like the filter, they keep `PoolSize` reads pending from the first client read on, and hand the
//! data over directly or through the same buffer. They keep no order, drop what does not fit, retire
//! a request that fails, and recurse on a device that completes inside the send.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use kmdf::queue::{self, Dispatch, Handler, ManualQueue, Read};
use kmdf::request::{Created, Done, Idle, Incoming, OnCompletion, Operation, Request};
use kmdf::{Device, DeviceEvents, DeviceInit, Driver, IoTarget, Passive, Result, SpinLock, Status};
use readahead_protocol::filter::Settings;
use readahead_protocol::setting::Stored;
use wdk_sys::{NTSTATUS, PCUNICODE_STRING, PDRIVER_OBJECT};

#[expect(dead_code, reason = "the baselines pass no errors on")]
#[path = "../../../../src/buffer.rs"]
mod buffer;

#[global_allocator]
static ALLOCATOR: wdk_alloc::WdkAllocator = wdk_alloc::WdkAllocator;

#[unsafe(export_name = "DriverEntry")]
unsafe extern "system" fn driver_entry(driver: PDRIVER_OBJECT, path: PCUNICODE_STRING) -> NTSTATUS {
    // SAFETY: the system calls this once, and these are its arguments.
    unsafe { kmdf::driver_entry::<Baseline>(driver, path) }
}

pub struct Filter<'d> {
    device: Device<'d, Self>,
    target: IoTarget<'d>,
    settings: Settings,
    started: AtomicBool,
    waiting_reads: ManualQueue<'d, Read>,
    buffer: SpinLock<'d, buffer::Buffer<()>>,
    has_backlog: AtomicBool,
}

struct Baseline;

impl Driver for Baseline {
    type State<'d> = Filter<'d>;

    fn add_device<'d>(
        mut init: DeviceInit<'d, Filter<'d>>,
        passive: Passive<'_>,
    ) -> Result<Filter<'d>> {
        init.set_filter();
        let key = init.open_registry_key(passive)?;
        let settings =
            Settings::resolve(|name| key.query_u32(name).map_or(Stored::Absent, Stored::Number));
        let device = init.create()?;
        queue::route::<Read, Filter<'d>, _>(device, Dispatch::Parallel, passive)?;
        let buffer = buffer::Buffer::new(settings.buffer_size as usize, settings.framing)?;
        Ok(Filter {
            device,
            target: device.io_target(),
            settings,
            started: AtomicBool::new(false),
            waiting_reads: ManualQueue::new(device)?,
            buffer: SpinLock::new(device, buffer)?,
            has_backlog: AtomicBool::new(false),
        })
    }
}

impl<'d> DeviceEvents<'d> for Filter<'d> {}

impl<'d> Filter<'d> {
    fn operation(&self) -> Operation {
        Operation::Read {
            length: self.settings.read_size,
        }
    }

    pub fn create_request(&self) -> Option<Request<'d, Created, Idle>> {
        Request::create(self.device, self.target, self.operation()).ok()
    }

    #[inline(always)]
    fn send(&self, request: Option<Request<'d, Created, Idle>>) {
        if let Some(Ok(request)) =
            request.map(|request| request.format(self.target, self.operation(), None))
        {
            let _refused = request
                .set_completion_routine::<Self, _>(self.device)
                .send(None);
        }
    }

    fn serve_from_buffer(&self) {
        while self.has_backlog.load(SeqCst)
            && let Some(mut reply) = self.waiting_reads.pop().and_then(|read| read.reply())
        {
            self.buffer.with(|buffer| {
                let _ = buffer.pop(reply.room(), |bytes| _ = reply.append(bytes));
                self.has_backlog.store(!buffer.is_empty(), SeqCst);
            });
            reply.complete(Status::SUCCESS);
        }
    }
}

impl<'d> Handler<'d, Self, Read> for Filter<'d> {
    fn handle(filter: &Self, read: Incoming<'d, Read>, _length: usize) {
        filter.waiting_reads.push(read);
        if !filter.started.swap(true, SeqCst) {
            (0..filter.settings.pool_size).for_each(|_| filter.send(filter.create_request()));
        }
        filter.serve_from_buffer();
    }
}

impl<'d> OnCompletion<'d, Self, Created> for Filter<'d> {
    #[inline(always)]
    fn completed(filter: &Self, request: Request<'d, Created, Done>) {
        if !request.status().is_success() {
            return;
        }
        let mut data = request.output();
        if !filter.has_backlog.load(SeqCst)
            && let Some(mut reply) = filter.waiting_reads.pop().and_then(|read| read.reply())
        {
            data = reply.append(data);
            reply.complete(Status::SUCCESS);
        }
        if !data.is_empty() {
            filter.buffer.with(|buffer| {
                if data.len() <= buffer.room() {
                    buffer.push(data);
                    filter.has_backlog.store(true, SeqCst);
                }
            });
            filter.serve_from_buffer();
        }
        filter.send(crate::renew(filter, request));
    }
}
