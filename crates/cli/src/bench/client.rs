//! The client whose speed and losses are measured.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use readahead_protocol::testdev::generated_byte;

use crate::backend::{Backend, Request, Status};
use crate::progress::{TICK, Watchdog};
use crate::query;
use crate::stdio::grouped;

/// How often in one stall the picture is told what the device has lost.
const LOSS_SAMPLES: u32 = 100;

/// The generator works in whole milliseconds. A stall that ended on one would race it, and the
/// figure would depend on the seed.
const TIE_BREAK: Duration = Duration::from_micros(1);

/// One thread that reads the generator's bytes, on a handle of its own.
pub struct Client<'a, B: Backend> {
    backend: &'a B,
    handle: &'a B::Handle,
    label: &'static str,
    read: Request<'static>,
    received: u64,
    /// Whether it has had the generator's bytes with no gap.
    intact: bool,
}

impl<B: Backend> Client<'_, B> {
    /// Opens the device, takes a figure with a client that reads by `read`, and closes it.
    pub fn run(
        backend: &B,
        label: &'static str,
        read: Request<'static>,
        figure: impl Fn(&mut Client<'_, B>) -> Result<u64>,
    ) -> Result<u64> {
        backend.with_handle(|handle| {
            let mut client = Client {
                backend,
                handle,
                label,
                read,
                received: 0,
                intact: true,
            };
            let figure = figure(&mut client)?;
            ensure!(
                client.received > 0,
                "the device gave no data {label}: if it is only slow, raise --read-ms"
            );
            Ok(figure)
        })
    }

    /// Sends the control code that is behind the Win32 function `name`, with these words as input.
    pub fn set(&self, name: &str, code: u32, words: &[u32]) -> Result<()> {
        let input: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        let request = Request::Control {
            code,
            input: &input,
            output_len: 0,
        };
        let status = self.backend.call(self.handle, request).status;
        ensure!(status == Status::SUCCESS, "{name} failed: {status}");
        Ok(())
    }

    /// Bytes a second, with `overlapped` reads pending.
    pub fn speed(&mut self, reading: Duration, overlapped: usize) -> Result<u64> {
        let started = self.backend.now();
        self.read_for(reading, overlapped)?;
        let seconds = (self.backend.now() - started).as_secs_f64();
        self.backend
            .annotate(started..self.backend.now(), self.label);
        Ok((self.received as f64 / seconds).round() as u64)
    }

    /// The bytes that the device loses while the client reads, stalls, and reads again.
    pub fn loss(&mut self, reading: Duration, stall: Duration) -> Result<u64> {
        let (backend, handle) = (self.backend, self.handle);
        let overrun = || query::counters(backend, handle).map(|counters| counters.overrun_bytes);
        let before = overrun()?;
        self.read_for(reading / 2, 1)?;
        backend.sleep(TIE_BREAK);
        let stalled = backend.now();
        while let Some(left) = self.left_until(stalled + stall)? {
            backend.sleep(left.min(stall / LOSS_SAMPLES));
            backend.draw_loss(|| Ok(overrun()? - before))?;
        }
        let stall = stalled..backend.now();
        self.read_for(reading / 2, 1)?;
        let after = overrun()?;
        ensure!(
            self.intact || after > 0,
            "the device lost nothing, yet the bytes read {} are not those it made",
            self.label
        );
        backend.draw_loss(|| Ok(after - before))?;
        let lost = grouped(after - before);
        backend.annotate(
            stall,
            &format!("client stalls {}: {lost} bytes lost", self.label),
        );
        Ok(after - before)
    }

    fn read_for(&mut self, duration: Duration, overlapped: usize) -> Result<()> {
        let backend = self.backend;
        let deadline = backend.now() + duration;
        let mut pacing = Watchdog::new(backend, duration);
        let mut pending = VecDeque::new();
        let mut gone = None;
        loop {
            let goes_on = || gone.is_none() && matches!(self.left_until(deadline), Ok(Some(_)));
            while pending.len() < overlapped && goes_on() {
                pending.push_back(backend.submit(self.handle, self.read));
            }
            let Some(oldest) = pending.pop_front() else {
                break;
            };
            while backend.wait_any(&[&oldest], TICK).is_none() {
                if !goes_on() {
                    (pending.iter().rev().chain([&oldest])).for_each(|io| backend.cancel(io));
                }
            }
            let read = backend.finish(oldest);
            gone = gone.or(read.status.is_device_gone().then_some(read.status));
            let expected = (self.received..).map(generated_byte);
            self.intact &= expected.zip(&read.data).all(|(made, &got)| made == got);
            self.received += read.data.len() as u64;
            pacing.record(backend, "read", &read);
        }
        if let Some(status) = gone {
            bail!("the device is gone ({status})");
        }
        self.left_until(deadline).map(drop)
    }

    /// How long the next wait may be, or `None` once the deadline has come.
    fn left_until(&self, deadline: Duration) -> Result<Option<Duration>> {
        ensure!(!self.backend.interrupted(), "interrupted");
        let left = deadline.saturating_sub(self.backend.now());
        Ok((!left.is_zero()).then_some(left.min(TICK)))
    }
}
