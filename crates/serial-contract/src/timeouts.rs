//! What the read values of a `SERIAL_TIMEOUTS` mean.

use crate::{Message, Micros};

const MAX: u32 = u32::MAX;

/// The first three words of a `SERIAL_TIMEOUTS`, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReadTimeouts {
    /// `ReadIntervalTimeout`
    pub interval: u32,
    /// `ReadTotalTimeoutMultiplier`
    pub multiplier: u32,
    /// `ReadTotalTimeoutConstant`
    pub constant: u32,
}

/// When a read ends short without timing out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Early {
    Never,
    /// At once, with whatever is there.
    Always,
    /// At once if anything is there. Otherwise it times out at once.
    IfAnyElseTimeout,
    /// At once if anything is there. Otherwise it waits until it is full.
    IfAnyElseFull,
    /// At once if anything is there. Otherwise it waits for one byte.
    IfAnyElseOne,
}

/// The time-outs of one read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) early: Early,
    pub(crate) total: Option<Micros>,
    pub(crate) interval: Option<Micros>,
}

impl ReadTimeouts {
    /// The pool's: a read returns what is there, or else the first byte to come. So it never holds
    /// bytes that a cancel would lose. The constant is the one that .NET uses for "infinite".
    pub const FIRST_BYTE: Self = Self {
        interval: MAX,
        multiplier: MAX,
        constant: MAX - 1,
    };

    /// Those of a whole `SERIAL_TIMEOUTS`.
    pub fn of(timeouts: &Message) -> Self {
        Self {
            interval: timeouts.word(0),
            multiplier: timeouts.word(1),
            constant: timeouts.word(2),
        }
    }

    /// `timeouts` with these read values, and its own write values.
    pub fn over(self, mut timeouts: Message) -> Message {
        timeouts.set_word(0, self.interval);
        timeouts.set_word(1, self.multiplier);
        timeouts.set_word(2, self.constant);
        timeouts
    }

    pub(crate) fn are_valid(self) -> bool {
        (self.interval, self.multiplier, self.constant) != (MAX, MAX, MAX)
    }

    pub(crate) fn for_length(self, length: usize) -> Limits {
        let per_byte = (length as u64).saturating_mul(self.multiplier.into());
        let total = Some(per_byte.saturating_add(self.constant.into()));
        let (early, total) = match (self.interval, self.multiplier, self.constant) {
            (MAX, 0, 0) => (Early::Always, None),
            (MAX, _, MAX) | (_, 0, 0) => (Early::Never, None),
            (MAX, MAX, 0) => (Early::IfAnyElseTimeout, None),
            (MAX, MAX, constant) => (Early::IfAnyElseOne, Some(constant.into())),
            (MAX, ..) => (Early::IfAnyElseFull, total),
            _ => (Early::Never, total),
        };
        let interval = Some(self.interval).filter(|interval| !matches!(*interval, 0 | MAX));
        Limits {
            early,
            total: total.map(Micros::from_millis),
            interval: interval.map(|interval| Micros::from_millis(interval.into())),
        }
    }
}
