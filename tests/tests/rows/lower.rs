//! The WDM device at the bottom of the stack.

use std::cell::{Cell, RefCell};

use kmdf_sim::{Irp, Major, Status};

/// What the device does with reads and control requests.
#[derive(Clone, Copy, Default)]
pub enum Reads {
    #[default]
    Pend,
    PendIgnoringCancel,
    EndAtOnce(Status),
}

/// A request as it arrived.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Arrival {
    pub major: Major,
    pub length: usize,
    pub has_buffer: bool,
    pub file_object: u64,
    pub cancelled: bool,
}

#[derive(Default)]
pub struct Lower {
    pub reads: Cell<Reads>,
    arrivals: RefCell<Vec<Arrival>>,
    held: RefCell<Vec<Irp>>,
}

impl Lower {
    /// What a successful read returns.
    pub const DATA: &[u8] = b"12345678";

    pub fn dispatch(&self, irp: Irp) {
        self.arrivals.borrow_mut().push(Arrival {
            major: irp.major(),
            length: irp.length(),
            has_buffer: irp.has_buffer(),
            file_object: irp.file_object(),
            cancelled: irp.is_cancelled(),
        });
        match (irp.major(), self.reads.get()) {
            (Major::Create | Major::Cleanup | Major::Close, _) => end(&irp, Status::SUCCESS),
            (_, Reads::EndAtOnce(status)) => end(&irp, status),
            (_, Reads::PendIgnoringCancel) => self.held.borrow_mut().push(irp),
            (_, Reads::Pend) => {
                self.held.borrow_mut().push(irp.clone());
                irp.cancellable();
            }
        }
    }

    /// The requests that have arrived since the last call.
    pub fn arrivals(&self) -> Vec<Arrival> {
        self.arrivals.take()
    }

    /// The one request that has arrived since the last call.
    #[track_caller]
    pub fn arrival(&self) -> Arrival {
        let arrivals = self.arrivals();
        assert_eq!(arrivals.len(), 1, "{arrivals:?}");
        arrivals[0]
    }

    pub fn pending(&self) -> usize {
        let mut held = self.held.borrow_mut();
        held.retain(|irp| !irp.is_completed());
        held.len()
    }

    /// Completes the oldest pending request.
    #[track_caller]
    pub fn complete(&self, status: Status) {
        assert_ne!(self.pending(), 0, "the lower device holds nothing");
        let oldest = self.held.borrow_mut().remove(0);
        end(&oldest, status);
    }
}

fn end(irp: &Irp, status: Status) {
    let has_data = status == Status::SUCCESS && irp.length() >= Lower::DATA.len();
    assert!(irp.complete(status, if has_data { Lower::DATA } else { &[] }));
}
