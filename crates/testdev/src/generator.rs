//! Data on the device's own clock.

use readahead_protocol::testdev::generated_byte;

use crate::fifo::Fifo;
use crate::{MILLISECOND, Micros};

const SECOND: Micros = 1000 * MILLISECOND;

/// Makes bytes in batches, each as large as the time since the last. A late or coarse tick
/// therefore changes when bytes appear, and never how many.
pub struct Generator {
    rate: u64,
    /// When the last batch was made. `None` while paused.
    last_batch: Option<Micros>,
    /// The fraction of a byte that the last batch left over, in millionths.
    fraction: u64,
    /// The place in the stream of the next byte to be stored or lost.
    offset: u64,
    /// Bytes that have been made, and are neither stored nor lost yet.
    unplaced: u64,
    /// Bytes ever stored.
    pub stored: u64,
    /// Bytes ever lost.
    pub lost: u64,
}

impl Generator {
    pub const fn new(bytes_a_second: u32) -> Self {
        Self {
            rate: bytes_a_second as u64,
            last_batch: None,
            fraction: 0,
            offset: 0,
            unplaced: 0,
            stored: 0,
            lost: 0,
        }
    }

    /// Goes back to the start of the stream, paused.
    pub fn rewind(&mut self) {
        *self = Self {
            stored: self.stored,
            lost: self.lost,
            ..Self::new(self.rate as u32)
        };
    }

    pub fn next_batch(&self) -> Option<Micros> {
        Some(self.last_batch? + SECOND.checked_div(self.rate)?.max(MILLISECOND))
    }

    /// Makes a batch if one is due. Time for which it is not `running` does not count.
    pub fn advance(&mut self, now: Micros, running: bool) {
        if !running {
            self.last_batch = None;
            return;
        }
        let last = *self.last_batch.get_or_insert(now);
        if self.next_batch().is_some_and(|due| due <= now) {
            let made = ((now - last).saturating_mul(self.rate)).saturating_add(self.fraction);
            self.unplaced += made / SECOND;
            self.fraction = made % SECOND;
            self.last_batch = Some(now);
        }
    }

    /// Stores as much of what has been made as fits. Says whether any did.
    pub fn pour(&mut self, fifo: &mut Fifo) -> bool {
        let poured = fifo.put(self.unplaced as usize, |skip, place| {
            let offsets = self.offset + skip as u64..;
            (place.iter_mut().zip(offsets)).for_each(|(byte, at)| *byte = generated_byte(at));
            Ok(())
        });
        let poured = poured.unwrap_or(0) as u64;
        self.offset += poured;
        self.unplaced -= poured;
        self.stored += poured;
        poured != 0
    }

    /// Hands over one of the bytes that have been made. It counts as stored.
    pub fn next_byte(&mut self) -> Option<u8> {
        self.unplaced = self.unplaced.checked_sub(1)?;
        self.stored += 1;
        self.offset += 1;
        Some(generated_byte(self.offset - 1))
    }

    /// Loses what has not been stored, and says how much that was.
    pub fn overrun(&mut self) -> u64 {
        let lost = core::mem::take(&mut self.unplaced);
        self.offset += lost;
        self.lost += lost;
        lost
    }
}
