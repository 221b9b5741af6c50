//! Back-off: how fast requests go out when they bring nothing back.

const FIRST_DELAY_MS: u32 = 1;
/// An idle device then costs 63 reads a second, whatever the size of the pool.
const LONGEST_DELAY_MS: u32 = 16;

/// After a result with no bytes, one request goes out per tick, and the ticks grow further apart.
/// Requests that stay pending add up, so the pool regains its depth even if no data comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Every request goes out at once.
    Full,
    /// Nothing goes out until a tick, this many milliseconds away.
    Waiting(u32),
    /// One request may go out, and then the wait is this long.
    Probing(u32),
}

impl Pace {
    pub(crate) fn observe(&mut self, transferred: usize) {
        if transferred != 0 {
            *self = Self::Full;
        } else if *self == Self::Full {
            *self = Self::Waiting(FIRST_DELAY_MS);
        }
    }

    pub(crate) fn tick(&mut self) {
        if let Self::Waiting(delay) = *self {
            *self = Self::Probing((2 * delay).min(LONGEST_DELAY_MS));
        }
    }

    /// As a tick, except that the next wait is no longer for it.
    pub(crate) fn hurry(&mut self) {
        if let Self::Waiting(delay) = *self {
            *self = Self::Probing(delay);
        }
    }

    /// Uses up the permission to send one request, or says how long to wait for it.
    pub(crate) fn admit(&mut self) -> Result<(), u32> {
        match *self {
            Self::Full => Ok(()),
            Self::Waiting(delay) => Err(delay),
            Self::Probing(delay) => {
                *self = Self::Waiting(delay);
                Ok(())
            }
        }
    }
}
