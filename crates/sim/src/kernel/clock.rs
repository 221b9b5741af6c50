//! Simulated time and the timers that wait on it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use crate::cells::Counter;

/// The period of Windows's clock interrupt, unless a program has asked for a shorter one.
pub const CLOCK_TICK: Duration = Duration::from_micros(15_625);

/// Interrupt time, in units of 100 ns, when a run begins: a machine that has been up a while.
const BOOT_TICKS: u64 = 600_000_000;

/// System time when a run begins: 1 January 2025.
const EPOCH_TICKS: u64 = 133_801_632_000_000_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimerId {
    due: Duration,
    serial: u64,
}

#[derive(Default)]
pub struct Clock {
    now: Cell<Duration>,
    /// The period of the clock interrupt. With zero, every timer is exact.
    pub tick: Cell<Duration>,
    timers: RefCell<BTreeMap<TimerId, Box<dyn FnOnce()>>>,
    serial: Counter,
}

impl Clock {
    pub fn now(&self) -> Duration {
        self.now.get()
    }

    pub fn after(&self, delay: Duration) -> Duration {
        self.now().saturating_add(delay)
    }

    pub fn interrupt_ticks(&self) -> u64 {
        BOOT_TICKS + (self.now().as_nanos() / 100) as u64
    }

    fn past_tick(&self, time: Duration) -> Duration {
        let nanoseconds = time.as_nanos().checked_rem(self.tick.get().as_nanos());
        Duration::from_nanos(nanoseconds.unwrap_or(0) as u64)
    }

    /// Lengthens `delay` so that it ends on a clock interrupt, as an ordinary timer does.
    pub fn to_next_tick(&self, delay: Duration) -> Duration {
        match self.past_tick(self.after(delay)) {
            Duration::ZERO => delay,
            past => delay.saturating_add(self.tick.get() - past),
        }
    }

    /// How long a wait with this time-out can last. With zero it only polls.
    pub fn wait_limit(&self, timeout: i64) -> Duration {
        match timeout {
            0 => Duration::ZERO,
            _ => self.to_next_tick(self.delay(timeout)),
        }
    }

    pub fn system_ticks(&self) -> u64 {
        EPOCH_TICKS + self.interrupt_ticks() - BOOT_TICKS
    }

    /// The delay that a kernel time-out stands for: negative is relative, positive is a system time.
    pub fn delay(&self, timeout: i64) -> Duration {
        let ticks = match u64::try_from(timeout) {
            Ok(absolute) => absolute.saturating_sub(self.system_ticks()),
            Err(_) => timeout.unsigned_abs(),
        };
        Duration::from_nanos(ticks.saturating_mul(100))
    }

    /// `expire` runs like an interrupt: on no thread of its own, so it only queues work.
    pub fn set_timer(&self, delay: Duration, expire: impl FnOnce() + 'static) -> TimerId {
        let id = TimerId {
            due: self.after(delay),
            serial: self.serial.add(1),
        };
        self.timers.borrow_mut().insert(id, Box::new(expire));
        id
    }

    /// Returns whether the timer had yet to expire.
    pub fn cancel(&self, id: TimerId) -> bool {
        let timer = self.timers.borrow_mut().remove(&id);
        timer.is_some()
    }

    pub fn next_due(&self) -> Option<Duration> {
        self.timers.borrow().first_key_value().map(|(id, _)| id.due)
    }

    pub fn advance_to(&self, time: Duration) {
        self.now.set(time.max(self.now()));
        while self.next_due().is_some_and(|due| due <= time) {
            let timer = self.timers.borrow_mut().pop_first();
            if let Some((_, expire)) = timer {
                expire();
            }
        }
    }
}
