//! Tells a device that is slow from one that will never deliver.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::backend::{Backend, Completion, Status};

/// The longest that a command waits before it looks for Ctrl-C again.
pub const TICK: Duration = Duration::from_millis(100);

/// After this many requests in a row that moved no byte, the next ones are spaced out.
const FREE_ATTEMPTS: u32 = 8;
const PAUSE: Duration = Duration::from_millis(1);

/// Watches one thread's requests.
pub struct Watchdog {
    limit: Duration,
    last_progress: Duration,
    fruitless: u32,
    last_refusal: Option<(&'static str, Status)>,
}

impl Watchdog {
    pub fn new(backend: &impl Backend, limit: Duration) -> Self {
        Self {
            limit,
            last_progress: backend.now(),
            fruitless: 0,
            last_refusal: None,
        }
    }

    /// Starts the wait afresh.
    pub fn reset(&mut self, backend: &impl Backend) {
        *self = Self::new(backend, self.limit);
    }

    /// Notes how a "read" or a "write" ended, and pauses if the caller would otherwise spin.
    pub fn record(&mut self, backend: &impl Backend, kind: &'static str, done: &Completion) {
        if done.transferred > 0 {
            return self.reset(backend);
        }
        if done.status != Status::SUCCESS {
            self.last_refusal = Some((kind, done.status));
        }
        self.fruitless = self.fruitless.saturating_add(1);
        if self.fruitless > FREE_ATTEMPTS {
            backend.sleep(PAUSE);
        }
    }

    /// Fails after Ctrl-C, or once no byte has moved for too long.
    pub fn check<B: Backend>(&self, backend: &B) -> Result<()> {
        ensure!(!backend.interrupted(), "interrupted");
        ensure!(
            backend.now() - self.last_progress <= self.limit,
            "the device makes no progress: no byte has moved for {:?}{}{}",
            self.limit,
            if B::SIMULATED { " (simulated)" } else { "" },
            self.last_refusal
                .map(|(kind, status)| format!(", and a {kind} last ended with {status}"))
                .unwrap_or_default()
        );
        Ok(())
    }
}
