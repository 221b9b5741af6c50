//! Received bytes: those that the current read has claimed, and behind them the ring.

use alloc::collections::VecDeque;

use kmdf::{Result, Status};

/// A read that waits for more than this takes its bytes in instalments.
const INSTALMENT: usize = 4096;
const LARGEST_RING: usize = 16 << 20;

/// A read stays in a queue while it fills, so that it can be cancelled. Its bytes wait here.
pub struct Receiver {
    bytes: VecDeque<u8>,
    ring_size: usize,
    /// How many of the first bytes go to the current read, whether they have come or not.
    wanted: usize,
}

impl Receiver {
    pub fn new(ring_size: usize) -> Result<Self> {
        let mut bytes = VecDeque::new();
        bytes.try_reserve_exact(ring_size + INSTALMENT)?;
        Ok(Self {
            bytes,
            ring_size,
            wanted: 0,
        })
    }

    /// Empties the ring, and takes it back to a size that it has had.
    pub fn reset(&mut self, ring_size: usize) {
        self.bytes.clear();
        (self.ring_size, self.wanted) = (ring_size, 0);
    }

    pub const fn ring_size(&self) -> usize {
        self.ring_size
    }

    pub fn claimed(&self) -> usize {
        self.bytes.len().min(self.wanted)
    }

    pub fn in_ring(&self) -> usize {
        self.bytes.len() - self.claimed()
    }

    pub fn room(&self) -> usize {
        (self.wanted.min(INSTALMENT) + self.ring_size).saturating_sub(self.bytes.len())
    }

    pub fn grow(&mut self, ring_size: usize) -> Result<()> {
        if ring_size > LARGEST_RING {
            return Err(Status::INSUFFICIENT_RESOURCES);
        }
        (self.bytes)
            .try_reserve_exact((ring_size + INSTALMENT).saturating_sub(self.bytes.len()))?;
        self.ring_size = ring_size;
        Ok(())
    }

    /// Gives the next `wanted` bytes to a read.
    pub const fn claim(&mut self, wanted: usize) {
        self.wanted = wanted;
    }

    /// Whether the read must take what it has claimed before more can come.
    pub fn has_instalment(&self) -> bool {
        self.claimed() >= INSTALMENT
    }

    /// Ends the claim, and hands its bytes to `take` in two parts.
    pub fn take_claimed(&mut self, mut take: impl FnMut(&[u8])) {
        let count = self.claimed();
        let (front, back) = self.bytes.as_slices();
        let unwrapped = count.min(front.len());
        take(&front[..unwrapped]);
        take(&back[..count - unwrapped]);
        self.bytes.drain(..count);
        self.wanted = 0;
    }

    /// Says whether there was room.
    pub fn push(&mut self, byte: u8) -> bool {
        let has_room = self.room() != 0;
        if has_room {
            self.bytes.push_back(byte);
        }
        has_room
    }

    pub fn replace_newest(&mut self, byte: u8) {
        if let Some(newest) = self.bytes.back_mut() {
            *newest = byte;
        }
    }

    /// The current read keeps what it has.
    pub fn clear_ring(&mut self) {
        self.bytes.truncate(self.wanted);
    }
}
