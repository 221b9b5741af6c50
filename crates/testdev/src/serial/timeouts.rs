//! `SERIAL_TIMEOUTS`, and when they end a read or a write.

use kmdf::{Result, Status};

use super::settings::{require, words};
use crate::{MILLISECOND, Micros};

const MAXULONG: u32 = u32::MAX;

/// In milliseconds.
#[derive(Clone, Copy)]
pub struct Timeouts {
    interval: u32,
    read_multiplier: u32,
    read_constant: u32,
    write_multiplier: u32,
    write_constant: u32,
}

impl Timeouts {
    /// A read returns at once with what there is, and a write never times out.
    pub const IMMEDIATE: Self = Self::from_words([MAXULONG, 0, 0, 0, 0]);

    const fn from_words(words: [u32; 5]) -> Self {
        let [
            interval,
            read_multiplier,
            read_constant,
            write_multiplier,
            write_constant,
        ] = words;
        Self {
            interval,
            read_multiplier,
            read_constant,
            write_multiplier,
            write_constant,
        }
    }

    pub fn parse(bytes: [u8; 20]) -> Result<Self> {
        let words = words(&bytes);
        require(!words.starts_with(&[MAXULONG; 3]))?;
        Ok(Self::from_words(words))
    }

    pub const fn to_words(self) -> [u32; 5] {
        [
            self.interval,
            self.read_multiplier,
            self.read_constant,
            self.write_multiplier,
            self.write_constant,
        ]
    }

    /// When a write of `length` bytes whose turn comes `now` times out.
    pub fn write_deadline(self, length: usize, now: Micros) -> Option<Micros> {
        let (multiplier, constant) = (self.write_multiplier, self.write_constant);
        (multiplier != 0 || constant != 0).then(|| deadline(now, length, multiplier, constant))
    }

    /// The terms of a read of `length` bytes whose turn comes `now`, with `waiting` in the ring.
    pub fn read_terms(self, length: usize, waiting: usize, now: Micros) -> ReadTerms {
        let total = |multiplier, constant| Some(deadline(now, length, multiplier, constant));
        let (wanted, total) = match (self.interval, self.read_multiplier, self.read_constant) {
            (MAXULONG, 0, 0) => (waiting, None),
            (MAXULONG, _, MAXULONG) => (length, None),
            (MAXULONG, _, _) if waiting != 0 => (waiting, None),
            (MAXULONG, MAXULONG, constant) => (1, total(0, constant)),
            (_, 0, 0) => (length, None),
            (_, multiplier, constant) => (length, total(multiplier, constant)),
        };
        let has_interval = !matches!(self.interval, 0 | MAXULONG);
        ReadTerms {
            wanted: wanted.min(length),
            total,
            interval: has_interval.then_some(Micros::from(self.interval) * MILLISECOND),
            last_byte: (waiting != 0).then_some(now),
        }
    }
}

fn deadline(now: Micros, length: usize, multiplier: u32, constant: u32) -> Micros {
    let per_byte = (length as u64).saturating_mul(multiplier.into());
    let millis = per_byte.saturating_add(constant.into());
    now.saturating_add(millis.saturating_mul(MILLISECOND))
}

/// What ends the read whose turn it is.
#[derive(Clone, Copy)]
pub struct ReadTerms {
    /// It succeeds once it has this many more bytes.
    pub wanted: usize,
    total: Option<Micros>,
    interval: Option<Micros>,
    /// The interval runs from here, so not before the first byte.
    pub last_byte: Option<Micros>,
}

impl ReadTerms {
    pub fn deadline(&self) -> Option<Micros> {
        let silence = (self.last_byte.zip(self.interval)).map(|(last, interval)| last + interval);
        self.total.into_iter().chain(silence).min()
    }

    /// How the read ends if it `has` this many bytes `now`, unless it goes on waiting.
    pub fn ending(&self, has: usize, now: Micros) -> Option<Status> {
        if has == self.wanted {
            return Some(Status::SUCCESS);
        }
        (self.deadline()? <= now).then_some(Status::TIMEOUT)
    }
}
