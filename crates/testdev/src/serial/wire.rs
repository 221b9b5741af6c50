//! The transmitter's pace.

use crate::{MILLISECOND, Micros};

const SECOND: u64 = 1000 * MILLISECOND;

/// Counts the time for which the transmitter has been sending. A late timer changes when bytes
/// appear, and never how many.
#[derive(Default)]
pub struct Wire {
    /// Up to when time has been counted. `None` while there is nothing to send, or it is held.
    counted_to: Option<Micros>,
    /// The time that no character has used yet, in millionths of a half bit.
    credit: u64,
}

/// A baud rate and a frame.
#[derive(Clone, Copy)]
pub struct Speed {
    pub baud: u32,
    pub half_bits: u64,
}

impl Speed {
    const fn credit_a_microsecond(self) -> u64 {
        2 * self.baud as u64
    }

    const fn character(self) -> u64 {
        self.half_bits * SECOND
    }
}

impl Wire {
    /// Counts the time up to `now`, or starts to. It counts a millisecond or more at once, so that
    /// a fast wire does not find a new byte due after each one.
    pub fn run(&mut self, speed: Speed, now: Micros) {
        let elapsed = now - *self.counted_to.get_or_insert(now);
        if elapsed >= MILLISECOND {
            let earned = elapsed.saturating_mul(speed.credit_a_microsecond());
            self.credit = self.credit.saturating_add(earned);
            self.counted_to = Some(now);
        }
    }

    pub fn stop(&mut self) {
        *self = Self::default();
    }

    /// How many characters have had their time.
    pub const fn due(&self, speed: Speed) -> usize {
        (self.credit / speed.character()) as usize
    }

    pub const fn send_one(&mut self, speed: Speed) {
        self.credit = self.credit.saturating_sub(speed.character());
    }

    /// When the next character will have had its time.
    pub fn next_due(&self, speed: Speed) -> Option<Micros> {
        let lacking = speed.character().saturating_sub(self.credit);
        Some(self.counted_to? + (lacking.div_ceil(speed.credit_a_microsecond())).max(MILLISECOND))
    }
}
