//! Reads that have their result and are waiting to be completed. They can no longer be cancelled,
//! so data that has left the FIFO always reaches its reader.

use alloc::collections::VecDeque;

use kmdf::request::Reply;
use kmdf::{Result, Status};

use crate::behaviours::Completion;
use crate::{MILLISECOND, Micros};

/// Twice the filter's largest pool. Further reads wait for their turn.
pub const CAPACITY: usize = 512;

pub struct Answered<'d> {
    pub reply: Reply<'d>,
    pub status: Status,
    pub due: Micros,
}

pub struct Transit<'d> {
    /// Earliest first.
    reads: VecDeque<Answered<'d>>,
    /// The state of the xorshift generator that shuffles. `None` keeps the order.
    shuffle: Option<u32>,
}

impl<'d> Transit<'d> {
    pub fn new(completion: Completion) -> Result<Self> {
        let mut reads = VecDeque::new();
        reads.try_reserve_exact(CAPACITY)?;
        let shuffle = (completion == Completion::Shuffled).then_some(0x9E37_79B9);
        Ok(Self { reads, shuffle })
    }

    pub fn len(&self) -> usize {
        self.reads.len()
    }

    pub fn is_full(&self) -> bool {
        self.reads.len() == CAPACITY
    }

    pub fn push(&mut self, read: Answered<'d>) {
        self.reads.push_back(read);
    }

    /// When the next read may be completed. A read to be shuffled waits a little for a second
    /// one, since by itself it could only complete in order.
    pub fn next_due(&self) -> Option<Micros> {
        let first = self.reads.front()?.due;
        if self.shuffle.is_none() {
            return Some(first);
        }
        let second = self.reads.get(1).map_or(Micros::MAX, |read| read.due);
        Some(second.min(first + MILLISECOND))
    }

    /// Removes one of the reads that are due by `now`.
    pub fn pop(&mut self, now: Micros) -> Option<Answered<'d>> {
        let due = self.reads.partition_point(|read| read.due <= now);
        let random = self.shuffle.as_mut().map_or(0, |state| {
            *state ^= *state << 13;
            *state ^= *state >> 17;
            *state ^= *state << 5;
            *state as usize
        });
        self.reads.remove(random.checked_rem(due)?)
    }
}
