//! `IOCTL_SELFTEST`. Rows wait, so they run in a work item, apart from the engine.

use kmdf::queue::{Control, ManualQueue};
use kmdf::request::Incoming;
use kmdf::selftest::Selftest;
use kmdf::{Device, OnWork, Passive, Result, Status, WorkItem};
use readahead_protocol::selftest::{Observed, Query};

use crate::device::{Power, TestDevice};

pub struct Runner<'d> {
    rows: Selftest<'d>,
    waiting: ManualQueue<'d, Control>,
    work_item: WorkItem<'d>,
}

impl<'d> Runner<'d> {
    pub fn new(device: Device<'d, TestDevice<'d>>, passive: Passive<'_>) -> Result<Self> {
        Ok(Self {
            rows: Selftest::create(device, passive)?,
            waiting: ManualQueue::new(device)?,
            work_item: WorkItem::new::<Self, _>(device)?,
        })
    }

    /// IRQL <= `DISPATCH_LEVEL`.
    pub fn accept(&self, request: Incoming<'d, Control>) {
        self.waiting.push(request);
        self.work_item.enqueue();
    }

    fn answer(
        &self,
        device: &TestDevice<'d>,
        request: &Incoming<'d, Control>,
        passive: Passive<'_>,
    ) -> Result<[u8; Observed::SIZE]> {
        if device.mailbox.with(|mailbox| mailbox.power == Power::Gone) {
            return Err(Status::NO_SUCH_DEVICE);
        }
        let mut query = [0; Query::SIZE];
        request.read_input(0, &mut query)?;
        if request.output_length() < Observed::SIZE {
            return Err(Status::BUFFER_TOO_SMALL);
        }
        self.rows.run(&query, passive)
    }
}

impl<'d> OnWork<TestDevice<'d>> for Runner<'d> {
    fn work(device: &TestDevice<'d>, passive: Passive<'_>) {
        let selftest = &device.selftest;
        while let Some(request) = selftest.waiting.pop() {
            match selftest.answer(device, &request, passive) {
                Err(status) => request.complete(status),
                Ok(observed) => {
                    if let Some(mut reply) = request.reply() {
                        reply.append(&observed);
                        reply.complete(Status::SUCCESS);
                    }
                }
            }
        }
    }
}
