//! `stress`: checked data from several threads, with cancels and reopens.
//!
//! Each round opens the device anew. One thread writes random bytes while the others read them
//! through the same handle, cancelling at random. Some rounds close with bytes unread, none of which
//! may reach the next round.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use fastrand::Rng;
use indicatif::{ProgressBar, ProgressStyle};
use readahead_protocol::testdev::PERSONALITY;

use crate::args::Configuration;
use crate::backend::{Backend, Request, Status};
use crate::progress::{TICK, Watchdog};
use crate::query;
use crate::stdio::grouped;
use crate::values::{SERIAL_PERSONALITY, within};

const DEFAULT_THREADS: usize = 4;
const DEFAULT_ROUNDS: u64 = 200;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    pub configuration: Configuration,
    /// Reading threads, 1 to 32
    #[arg(long, value_name = "N", default_value_t = DEFAULT_THREADS, value_parser = within::<usize>(1..=32))]
    pub threads: usize,
    /// How many times to open the device, stream up to 128 KiB and close it
    #[arg(long, value_name = "N", default_value_t = DEFAULT_ROUNDS, value_parser = within::<u64>(1..=u64::MAX))]
    pub rounds: u64,
    #[arg(from_global)]
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            configuration: Configuration::default(),
            threads: DEFAULT_THREADS,
            rounds: DEFAULT_ROUNDS,
            seed: None,
        }
    }
}

/// What a run that passed has done.
#[derive(Default)]
pub struct Passed {
    rounds: u64,
    closed_early: u64,
    bytes: u64,
    reads: u64,
    cancelled: u64,
    failed: u64,
}

impl fmt::Display for Passed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "stress passed: {} bytes checked in {} rounds ({} closed with bytes unread); \
             {} reads, {} cancelled, {} failed",
            grouped(self.bytes),
            grouped(self.rounds),
            grouped(self.closed_early),
            grouped(self.reads),
            grouped(self.cancelled),
            grouped(self.failed),
        )
    }
}

pub fn run<B: Backend>(backend: &B, options: &Options) -> Result<Passed> {
    backend.configure(&options.configuration.values())?;
    query::require_pool(backend)?;
    backend.with_handle(|handle| query::statistics(backend, handle))?;
    let seed = options.seed.unwrap_or_default();
    let mut random = Rng::with_seed(seed);
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} rounds, {eta} left")?;
    let bar = ProgressBar::new(options.rounds).with_style(style);
    let mut passed = Passed::default();
    for number in 1..=options.rounds {
        let round = Arc::new(Round::new(options, &mut random));
        let play = |handle: &B::Handle| {
            let round = Arc::clone(&round);
            let part =
                move |backend: &B, handle: &B::Handle, thread| round.play(backend, handle, thread);
            let results = backend.in_parallel(handle, options.threads + 1, part);
            results.into_iter().collect::<Result<()>>()
        };
        backend
            .with_handle(play)
            .with_context(|| format!("stress failed in round {number} with seed {seed}"))?;
        let ledger = round.ledger();
        passed.rounds += 1;
        passed.closed_early += u64::from(ledger.checked < round.data.len());
        passed.bytes += ledger.checked as u64;
        passed.reads += ledger.next_ticket;
        passed.cancelled += ledger.cancelled;
        passed.failed += ledger.failed;
        bar.inc(1);
    }
    bar.finish_and_clear();
    Ok(passed)
}

/// What the threads of one round share.
struct Round {
    data: Vec<u8>,
    seed: u64,
    patience: Duration,
    /// Whether to close as soon as the device has handed everything to the filter.
    close_early: bool,
    /// Whether to open a second handle now and then. A serial port would refuse.
    visit: bool,
    /// Held while a read is submitted, so that tickets are in the order of issue.
    turn: AtomicBool,
    tickets: AtomicU64,
    written: AtomicBool,
    over: AtomicBool,
    ledger: Mutex<Ledger>,
}

/// Puts the reads back into the order of issue, and compares their bytes.
#[derive(Default)]
struct Ledger {
    next_ticket: u64,
    early: BTreeMap<u64, Vec<u8>>,
    checked: usize,
    cancelled: u64,
    failed: u64,
}

impl Ledger {
    fn enter(&mut self, ticket: u64, bytes: Vec<u8>, written: &[u8]) -> Result<()> {
        self.early.insert(ticket, bytes);
        while let Some(bytes) = self.early.remove(&self.next_ticket) {
            ensure!(
                written[self.checked..].starts_with(&bytes),
                "read {} brought {} bytes that are not those written at offset {}",
                self.next_ticket,
                bytes.len(),
                self.checked
            );
            self.checked += bytes.len();
            self.next_ticket += 1;
        }
        Ok(())
    }
}

impl Round {
    fn new(options: &Options, random: &mut Rng) -> Self {
        let mut data = vec![0; random.usize(1..=128 << 10)];
        random.fill(&mut data);
        let personality = options.configuration.behaviour(PERSONALITY.setting);
        Self {
            data,
            seed: random.u64(..),
            patience: options.configuration.patience(),
            close_early: random.u8(..4) == 0,
            visit: personality != SERIAL_PERSONALITY,
            turn: AtomicBool::new(false),
            tickets: AtomicU64::new(0),
            written: AtomicBool::new(false),
            over: AtomicBool::new(false),
            ledger: Mutex::default(),
        }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn play<B: Backend>(&self, backend: &B, handle: &B::Handle, thread: usize) -> Result<()> {
        let mut random = Rng::with_seed(self.seed.wrapping_add(thread as u64));
        let result = match thread {
            0 => self.write(backend, handle, &mut random),
            _ => self.read(backend, handle, &mut random),
        };
        self.over.fetch_or(result.is_err(), SeqCst);
        result
    }

    /// A write that never gets through is for the readers to notice.
    fn write<B: Backend>(&self, backend: &B, handle: &B::Handle, random: &mut Rng) -> Result<()> {
        let mut pacing = Watchdog::new(backend, self.patience);
        let mut rest = &self.data[..];
        while !rest.is_empty() && !self.over.load(SeqCst) {
            let piece = &rest[..size(random).min(rest.len())];
            let io = backend.submit(handle, Request::Write(piece));
            while backend.wait_any(&[&io], TICK).is_none() {
                if self.over.load(SeqCst) {
                    backend.cancel(&io);
                }
            }
            let write = backend.finish(io);
            match write.status {
                status if status.is_success() => rest = &rest[write.transferred.min(piece.len())..],
                Status::DEVICE_BUSY | Status::CANCELLED => {}
                status => bail!("the device failed a write with {status}"),
            }
            pacing.record(backend, "write", &write);
        }
        self.written.store(true, SeqCst);
        Ok(())
    }

    fn read<B: Backend>(&self, backend: &B, handle: &B::Handle, random: &mut Rng) -> Result<()> {
        let mut watchdog = Watchdog::new(backend, self.patience);
        let mut seen = 0;
        while !self.over.load(SeqCst) {
            // A flag and not a mutex, since the simulator may switch threads inside `submit`.
            while self.turn.swap(true, SeqCst) {
                backend.sleep(Duration::ZERO);
            }
            let ticket = self.tickets.fetch_add(1, SeqCst);
            let io = backend.submit(handle, Request::Read(size(random)));
            self.turn.store(false, SeqCst);

            let wait = Duration::from_millis([0, 0, 1, 10][random.usize(..4)]);
            let cancelled = backend.wait_any(&[&io], wait).is_none();
            if cancelled {
                backend.cancel(&io);
            }
            let read = backend.finish(io);
            let status = read.status;
            ensure!(!status.is_device_gone(), "the device is gone ({status})");
            if !cancelled {
                watchdog.record(backend, "read", &read);
            }

            let checked = {
                let mut ledger = self.ledger();
                match status {
                    Status::CANCELLED if cancelled => ledger.cancelled += 1,
                    _ => ledger.failed += u64::from(!status.is_success()),
                }
                ledger.enter(ticket, read.data, &self.data)?;
                ledger.checked
            };
            if checked > seen {
                seen = checked;
                watchdog.reset(backend);
            }
            watchdog.check(backend)?;
            if checked == self.data.len() || self.may_close_early(backend, handle)? {
                self.over.store(true, SeqCst);
            }
            self.disturb(backend, handle, random)?;
        }
        Ok(())
    }

    fn may_close_early<B: Backend>(&self, backend: &B, handle: &B::Handle) -> Result<bool> {
        Ok(self.close_early
            && self.written.load(SeqCst)
            && query::counters(backend, handle)?.fifo_bytes == 0)
    }

    /// Now and then, does something other than read.
    fn disturb<B: Backend>(&self, backend: &B, handle: &B::Handle, random: &mut Rng) -> Result<()> {
        match random.u8(..32) {
            0 => backend.sleep(Duration::from_millis(1)),
            1 => _ = query::statistics(backend, handle)?,
            2 if self.visit => {
                _ = backend.with_handle(|other| query::statistics(backend, other))?
            }
            _ => {}
        }
        Ok(())
    }
}

/// Up to 16 KiB, with small sizes as likely as large ones.
fn size(random: &mut Rng) -> usize {
    let most = 1 << random.u32(..=14);
    random.usize(1..=most)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_are_checked_in_the_order_of_issue() {
        let mut ledger = Ledger::default();
        ledger.enter(2, b"cd".to_vec(), b"abcd").unwrap();
        ledger.enter(0, b"ab".to_vec(), b"abcd").unwrap();
        assert_eq!(ledger.checked, 2);
        ledger.enter(1, Vec::new(), b"abcd").unwrap();
        assert_eq!(ledger.checked, 4);
    }

    #[test]
    fn a_gap_a_repeat_and_a_surplus_are_caught() {
        for second in [&b"d"[..], b"ab", b"cde"] {
            let mut ledger = Ledger::default();
            ledger.enter(0, b"ab".to_vec(), b"abcd").unwrap();
            assert!(ledger.enter(1, second.to_vec(), b"abcd").is_err());
        }
    }
}
