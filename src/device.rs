//! Device add, start and stop.

use alloc::boxed::Box;
use core::sync::atomic::AtomicUsize;

use kmdf::queue::{self, Dispatch, ManualQueue, Read};
use kmdf::request::Operation;
use kmdf::{Device, DeviceEvents, DeviceInit, Driver, File, Millis, Passive, Result, Status};
use readahead_protocol::filter::Settings;
use readahead_protocol::setting::Stored;
use request_pool::{Config, Stream};

use crate::control::Purges;
use crate::read::Delivery;
use crate::write::Retries;

/// What the filter keeps for each device.
pub struct Filter<'d> {
    pub device: Device<'d, Self>,
    pub settings: Settings,
    pub stream: Box<Stream<'d, Delivery>>,
    /// The reads of the handle that owns the stream.
    pub waiting_reads: ManualQueue<'d, Read>,
    /// A copy for the statistics: the buffer itself is the stream's.
    pub buffered_bytes: AtomicUsize,
    pub retries: Retries<'d>,
    pub purges: Purges<'d>,
}

pub struct Readahead;

impl Driver for Readahead {
    type State<'d> = Filter<'d>;

    /// Everything that the filter will ever allocate is allocated here.
    fn add_device<'d>(
        mut init: DeviceInit<'d, Filter<'d>>,
        passive: Passive<'_>,
    ) -> Result<Filter<'d>> {
        init.set_filter();
        let settings = read_settings(&init, passive);
        let device = init.create()?;
        if is_storage(device.type_below()) || device.io_type_below().is_none() {
            return Err(Status::NOT_SUPPORTED);
        }

        // Queues come first: removal deletes the oldest child first, so their handlers have
        // returned before the timers and work items that they start are deleted.

        // One read at a time, or two CPUs could swap two. The handler keeps none, so none waits.
        queue::route::<Read, Filter<'d>, _>(device, Dispatch::Sequential, passive)?;
        queue::route::<queue::Control, Filter<'d>, _>(device, Dispatch::Parallel, passive)?;
        if settings.write_retries != 0 {
            // One at a time, or a later write would overtake one that is waiting to be retried.
            queue::route::<queue::Write, Filter<'d>, _>(device, Dispatch::Sequential, passive)?;
        }

        let pool = Config {
            target: device.io_target(),
            depth: settings.pool_size,
            operation: Operation::Read {
                length: settings.read_size,
            },
            timeout: None,
        };
        Ok(Filter {
            device,
            settings,
            stream: Stream::new(device, pool, Delivery::new(&settings)?)?,
            waiting_reads: ManualQueue::new(device)?,
            buffered_bytes: AtomicUsize::new(0),
            retries: Retries::new(device)?,
            purges: Purges::new(device)?,
        })
    }

    #[inline(never)]
    fn add_failed(status: Status) {
        if status == Status::NOT_SUPPORTED {
            wdk::println!(
                "readahead: not attached: a storage device, or neither buffered nor direct"
            );
        } else {
            wdk::println!("readahead: not attached: out of resources");
        }
    }
}

impl<'d> DeviceEvents<'d> for Filter<'d> {
    fn started(&self, _: Passive<'_>) {
        self.stream.resume(self);
    }

    fn stopping(&self, passive: Passive<'_>) {
        self.stream.pause(self, passive);
    }

    /// The wait lets a client close an exclusive device and open it again at once. It is bounded
    /// because some drivers give a file's reads back only when they see this cleanup.
    fn file_cleanup(&self, file: &File<'d>, passive: Passive<'_>) {
        if self.stream.close(self, Some(file)) {
            self.stream.wait_until_drained(Millis(1000), passive);
        }
    }
}

#[inline(never)]
fn read_settings<'d>(init: &DeviceInit<'d, Filter<'d>>, passive: Passive<'_>) -> Settings {
    let key = init.open_registry_key(passive);
    Settings::resolve(|name| {
        match key
            .as_ref()
            .map_err(|status| *status)
            .and_then(|key| key.query_u32(name))
        {
            Ok(value) => Stored::Number(value),
            Err(Status::OBJECT_NAME_NOT_FOUND) => Stored::Absent,
            Err(_) => Stored::Unusable,
        }
    })
}

/// A read of these has a position, which reading ahead would ignore.
fn is_storage(device_type: u32) -> bool {
    use wdk_sys::*;
    matches!(
        device_type,
        FILE_DEVICE_CD_ROM
            | FILE_DEVICE_CD_ROM_FILE_SYSTEM
            | FILE_DEVICE_DFS
            | FILE_DEVICE_DFS_FILE_SYSTEM
            | FILE_DEVICE_DFS_VOLUME
            | FILE_DEVICE_DISK
            | FILE_DEVICE_DISK_FILE_SYSTEM
            | FILE_DEVICE_DVD
            | FILE_DEVICE_FILE_SYSTEM
            | FILE_DEVICE_MASS_STORAGE
            | FILE_DEVICE_NETWORK_FILE_SYSTEM
            | FILE_DEVICE_NETWORK_REDIRECTOR
            | FILE_DEVICE_NVDIMM
            | FILE_DEVICE_PERSISTENT_MEMORY
            | FILE_DEVICE_SMB
            | FILE_DEVICE_TAPE
            | FILE_DEVICE_TAPE_FILE_SYSTEM
            | FILE_DEVICE_VIRTUAL_BLOCK
            | FILE_DEVICE_VIRTUAL_DISK
    )
}
