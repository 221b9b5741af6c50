//! The bytes that the device holds: a stream, or a series of reports.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use kmdf::Result;
use readahead_protocol::testdev::REPORT_SIZE;

use crate::behaviours::{Behaviours, Personality};

pub struct Fifo {
    ring: Vec<u8>,
    start: usize,
    length: usize,
    /// The most that one read takes.
    longest: usize,
    /// The length of each report in the ring. `None` for a stream.
    reports: Option<VecDeque<u8>>,
}

impl Fifo {
    pub fn new(behaviours: &Behaviours) -> Result<Self> {
        // A serial port has a ring of its own, and leaves this one empty.
        let size = match behaviours.personality {
            Personality::Serial => 1,
            _ => behaviours.fifo_size,
        };
        let mut fifo = Self {
            ring: Vec::new(),
            start: 0,
            length: 0,
            longest: behaviours.chunk.min(size),
            reports: None,
        };
        fifo.ring.try_reserve_exact(size)?;
        fifo.ring.resize(size, 0);
        if behaviours.personality == Personality::Hid {
            fifo.longest = fifo.longest.min(REPORT_SIZE);
            (fifo.reports.insert(VecDeque::new())).try_reserve_exact(size)?;
        }
        Ok(fifo)
    }

    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn clear(&mut self) {
        self.length = 0;
        self.reports.iter_mut().for_each(VecDeque::clear);
    }

    /// How many of `offered` bytes would go in now. A report goes in whole or not at all.
    pub fn accepts(&self, offered: usize) -> usize {
        let room = self.ring.len() - self.length;
        if self.reports.is_none() || offered <= room {
            offered.min(room)
        } else {
            room - room % self.longest
        }
    }

    /// Adds what it [`Fifo::accepts`] of `offered` bytes, and says how many that was. `fill` is
    /// given an offset into the offer, and the place for the bytes from there on.
    pub fn put(
        &mut self,
        offered: usize,
        mut fill: impl FnMut(usize, &mut [u8]) -> Result<()>,
    ) -> Result<usize> {
        let count = self.accepts(offered);
        let end = (self.start + self.length) % self.ring.len();
        let (front, back) = self.ring.split_at_mut(end);
        let unwrapped = count.min(back.len());
        if unwrapped != 0 {
            fill(0, &mut back[..unwrapped])?;
        }
        if count > unwrapped {
            fill(unwrapped, &mut front[..count - unwrapped])?;
        }
        self.length += count;
        if let Some(reports) = &mut self.reports {
            let starts = (0..count).step_by(self.longest);
            reports.extend(starts.map(|start| self.longest.min(count - start) as u8));
        }
        Ok(count)
    }

    /// Removes what one read with this much `room` gets, and returns it in two parts. The caller
    /// has room for any report.
    pub fn take(&mut self, room: usize) -> [&[u8]; 2] {
        let count = match &mut self.reports {
            Some(reports) => reports.pop_front().map_or(0, usize::from),
            None => self.length.min(self.longest).min(room),
        };
        let (front, back) = self.ring.split_at(self.start);
        let unwrapped = count.min(back.len());
        self.start = (self.start + count) % self.ring.len();
        self.length -= count;
        [&back[..unwrapped], &front[..count - unwrapped]]
    }
}
