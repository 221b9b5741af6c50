//! Where a port's requests wait, so that each can be cancelled at any moment.

use kmdf::queue::{Control, ManualQueue, OnCancelled, Read, Write};
use kmdf::request::Incoming;
use kmdf::{Device, Event, Passive, Result, SpinLock, Status};

use crate::device::TestDevice;
use crate::engine::Context;

/// The writes that have arrived and not ended, the current one included.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    pub writes: usize,
    pub bytes: u64,
}

pub struct Queues<'d> {
    /// The writes that have not had their turn.
    pub writes: ManualQueue<'d, Write>,
    /// The one `WAIT_ON_MASK`.
    pub wait: ManualQueue<'d, Control>,
    /// Each `SET_QUEUE_SIZE` waits here for the reads that came before it.
    pub resizes: ManualQueue<'d, Control>,
    backlog: SpinLock<'d, Backlog>,
    /// Set while the backlog is empty.
    drained: Event,
}

impl<'d> Queues<'d> {
    pub fn new(device: Device<'d, TestDevice<'d>>) -> Result<Self> {
        let drained = Event::new()?;
        drained.set();
        Ok(Self {
            writes: ManualQueue::with_cancel_handler::<Cancel, _>(device)?,
            wait: ManualQueue::new(device)?,
            resizes: ManualQueue::new(device)?,
            backlog: SpinLock::new(device, Backlog::default())?,
            drained,
        })
    }

    pub fn backlog(&self) -> Backlog {
        self.backlog.with(|backlog| *backlog)
    }

    pub fn accept_write(&self, write: Incoming<'d, Write>, length: usize) {
        if length == 0 {
            return write.complete(Status::SUCCESS);
        }
        self.backlog.with(|backlog| {
            backlog.writes += 1;
            backlog.bytes += length as u64;
            self.drained.clear();
        });
        if let Err((write, status)) = self.writes.try_push(write) {
            self.end_write(write, status, 0);
        }
    }

    /// A cancelled write reports no bytes, whatever it has sent.
    pub fn end_write(&self, write: Incoming<'d, Write>, status: Status, sent: usize) {
        let length = write.length() as u64;
        self.backlog.with(|backlog| {
            backlog.writes -= 1;
            backlog.bytes -= length;
            if backlog.writes == 0 {
                self.drained.set();
            }
        });
        write.complete_write(status, if status == Status::CANCELLED { 0 } else { sent });
    }

    /// Waits until every write has ended.
    pub fn flush(&self, passive: Passive<'_>) {
        self.drained.wait(passive);
    }
}

pub struct Cancel;

impl<'d> OnCancelled<'d, TestDevice<'d>, Read> for Cancel {
    fn cancelled(device: &TestDevice<'d>, read: Incoming<'d, Read>) {
        device.post(Context::Caller, |mailbox| {
            mailbox.cancelled_read = Some(read)
        });
    }
}

impl<'d> OnCancelled<'d, TestDevice<'d>, Write> for Cancel {
    fn cancelled(device: &TestDevice<'d>, write: Incoming<'d, Write>) {
        if let Some(queues) = &device.serial {
            queues.end_write(write, Status::CANCELLED, 0);
        }
    }
}
