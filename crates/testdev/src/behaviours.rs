//! What the registry asks of the device.

use kmdf::{IoType, RegistryKey, Status};
use readahead_protocol::testdev::{self, Behaviour};

use crate::{MILLISECOND, Micros};

/// Where, and in what order, reads are completed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Completion {
    Dpc,
    Inline,
    Shuffled,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Personality {
    Plain,
    Serial,
    Hid,
}

/// Every Nth of a series, or none of them for zero.
#[derive(Clone, Copy)]
pub struct Every(u32);

impl Every {
    /// `ordinal` counts from 1.
    pub fn includes(self, ordinal: u64) -> bool {
        ordinal.is_multiple_of(self.0.into())
    }
}

#[derive(Clone, Copy)]
pub struct Behaviours {
    pub completion: Completion,
    pub personality: Personality,
    pub io: IoType,
    pub needs_file: bool,
    pub chunk: usize,
    pub fifo_size: usize,
    pub rate: u32,
    pub latency: Micros,
    pub cancel_delay: Micros,
    pub busy: Every,
    read_faults: [(Every, Status); 3],
}

impl Behaviours {
    /// A value that is absent, out of range or of another type gives way to its default.
    pub fn read(key: &RegistryKey<'_>) -> Self {
        let stored = |Behaviour { setting, .. }| {
            (key.query_u32(setting.name).ok()).filter(|&value| setting.allows(value))
        };
        let number = |behaviour: Behaviour| stored(behaviour).unwrap_or(behaviour.setting.default);
        let word = |behaviour: Behaviour| behaviour.words.get(number(behaviour) as usize).copied();
        let personality = match word(testdev::PERSONALITY) {
            Some("serial") => Personality::Serial,
            Some("hid") => Personality::Hid,
            _ => Personality::Plain,
        };
        Self {
            completion: match (personality, word(testdev::COMPLETE)) {
                (Personality::Serial, _) | (_, Some("inline")) => Completion::Inline,
                (_, Some("shuffled")) => Completion::Shuffled,
                _ => Completion::Dpc,
            },
            personality,
            io: match (personality, word(testdev::IO)) {
                (Personality::Hid, _) | (_, Some("direct")) => IoType::Direct,
                _ => IoType::Buffered,
            },
            needs_file: personality == Personality::Hid || number(testdev::NEEDS_FILE) != 0,
            chunk: number(testdev::CHUNK) as usize,
            fifo_size: match personality {
                Personality::Serial => stored(testdev::FIFO).unwrap_or(testdev::SERIAL_FIFO),
                _ => number(testdev::FIFO),
            } as usize,
            rate: number(testdev::RATE),
            latency: Micros::from(number(testdev::LATENCY_MS)) * MILLISECOND,
            cancel_delay: Micros::from(number(testdev::CANCEL_DELAY_MS)) * MILLISECOND,
            busy: Every(number(testdev::BUSY_EVERY)),
            read_faults: [
                (Every(number(testdev::FAIL_EVERY)), Status::IO_DEVICE_ERROR),
                (Every(number(testdev::CANCEL_EVERY)), Status::CANCELLED),
                (Every(number(testdev::EMPTY_EVERY)), Status::SUCCESS),
            ],
        }
    }

    /// The status with which the read that has this turn ends empty, if it is to.
    ///
    /// All faults share one count of turns. So unless some N is 1, the turn after every common
    /// multiple is free of them, and a stream makes progress.
    pub fn read_fault(&self, turn: u64) -> Option<Status> {
        let mut faults = self.read_faults.iter();
        faults.find_map(|(every, status)| every.includes(turn).then_some(*status))
    }
}
