//! What has happened, kept for the test to fetch.

use alloc::vec::Vec;

use kmdf::queue::Control;
use kmdf::request::{Incoming, ReuseRefusal};
use kmdf::{Device, Result, SpinLock, Status};

use crate::commands::{JOURNAL_SIZE, Note};

pub struct Journal<'d>(SpinLock<'d, Vec<u8>>);

impl<'d> Journal<'d> {
    pub fn new<T>(device: Device<'d, T>) -> Result<Self> {
        let mut entries = Vec::new();
        entries.try_reserve_exact(JOURNAL_SIZE)?;
        SpinLock::new(device, entries).map(Self)
    }

    /// An entry that does not fit is left out.
    pub fn note(&self, note: Note, status: Status, transferred: usize, output: &[u8]) {
        let lengths = [transferred, output.len()].map(|count| count.min(255) as u8);
        let parts = [&[note as u8], &status.0.to_le_bytes()[..], &lengths, output];
        self.0.with(|entries| {
            if entries.len() + parts.iter().map(|part| part.len()).sum::<usize>() <= JOURNAL_SIZE {
                entries.extend(parts.into_iter().flatten());
            }
        });
    }

    /// `status` is that of the request which was handed back.
    pub fn refusal(&self, reason: ReuseRefusal, status: Status) {
        let note = match reason {
            ReuseRefusal::InvalidParameter => Note::InvalidParameter,
            ReuseRefusal::InvalidState => Note::InvalidState,
            ReuseRefusal::Cancelled => Note::Cancelled,
            ReuseRefusal::Other(_) => Note::OtherRefusal,
        };
        self.note(note, status, 0, &[]);
    }

    pub fn hand_over(&self, request: Incoming<'d, Control>) {
        if let Some(mut reply) = request.reply() {
            self.0.with(|entries| {
                reply.append(entries);
                entries.clear();
            });
            reply.complete(Status::SUCCESS);
        }
    }
}
