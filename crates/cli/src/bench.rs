//! `bench`: the same client with and without the pool, on the test device's paced generator.
//!
//! Without the pool the client reads with the test device's own control code, which the filter
//! passes through.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use readahead_protocol::testdev::{FIFO, IOCTL_READ, LATENCY_MS, RATE, generated_byte};
use serde::Serialize;

use crate::args::Configuration;
use crate::backend::{Backend, Request};
use crate::progress::{TICK, Watchdog};
use crate::query;
use crate::stdio::{self, grouped};
use crate::values::{Assignment, within};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    pub configuration: Configuration,
    /// Run one of the two measurements
    #[arg(long, value_name = "WHICH", ignore_case = true)]
    only: Option<Measurement>,
    /// How long the client reads; in the stall measurement, half before the stall and half after
    #[arg(long, value_name = "MS", default_value_t = 250, value_parser = within::<u64>(10..=60_000))]
    read_ms: u64,
    /// How long the client stalls
    #[arg(long, value_name = "MS", default_value_t = 500, value_parser = within::<u64>(0..=60_000))]
    stall_ms: u64,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Measurement {
    Throughput,
    Stall,
}

/// A device that always has data, and takes a millisecond over each read.
const SLOW_TO_ANSWER: [Assignment; 3] = [
    (RATE.setting, 1_000_000_000),
    (FIFO.setting, 4 << 20),
    (LATENCY_MS.setting, 1),
];

/// A device that cannot hold its data for long.
const QUICK_TO_OVERRUN: [Assignment; 2] = [(RATE.setting, 1_000_000), (FIFO.setting, 4 << 10)];

#[derive(Serialize)]
struct Results {
    simulated: bool,
    pool_size: u64,
    read_size: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    throughput: Option<Throughput>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stall: Option<Stall>,
}

#[derive(Serialize)]
struct Throughput {
    latency_ms: u32,
    bytes_per_second: Pair,
    ratio: f64,
}

#[derive(Serialize)]
struct Stall {
    stall_ms: u64,
    rate: u32,
    fifo: u32,
    bytes_lost: Pair,
}

#[derive(Serialize)]
struct Pair {
    without_pool: u64,
    with_pool: u64,
}

pub fn run<B: Backend>(backend: &B, options: &Options) -> Result<()> {
    let results = measure(backend, options);
    // Whoever opens the device next expects a loopback.
    let restored = backend.configure(&Configuration::default().values());
    let results = results?;
    match options.json {
        true => stdio::print(serde_json::to_string(&results)?)?,
        false => stdio::print(table(&results))?,
    }
    restored
}

fn measure<B: Backend>(backend: &B, options: &Options) -> Result<Results> {
    let configure = |device: &[Assignment]| {
        let configuration = Configuration {
            set: options.configuration.set.clone(),
            device: [device, &options.configuration.device].concat(),
        };
        backend.configure(&configuration.values())?;
        anyhow::Ok(configuration)
    };
    configure(&[])?;
    let statistics = backend.with_handle(|handle| query::statistics(backend, handle))?;
    let read_size = statistics.read_size as usize;
    let reading = Duration::from_millis(options.read_ms);
    let mut results = Results {
        simulated: B::SIMULATED,
        pool_size: statistics.pool_size,
        read_size: statistics.read_size,
        throughput: None,
        stall: None,
    };

    if options.only != Some(Measurement::Stall) {
        let configuration = configure(&SLOW_TO_ANSWER)?;
        let speed = compare(backend, read_size, |client| client.speed(reading))?;
        results.throughput = Some(Throughput {
            latency_ms: configuration.behaviour(LATENCY_MS.setting),
            ratio: speed.with_pool as f64 / speed.without_pool as f64,
            bytes_per_second: speed,
        });
    }
    if options.only != Some(Measurement::Throughput) {
        let configuration = configure(&QUICK_TO_OVERRUN)?;
        let stall = Duration::from_millis(options.stall_ms);
        results.stall = Some(Stall {
            stall_ms: options.stall_ms,
            rate: configuration.behaviour(RATE.setting),
            fifo: configuration.behaviour(FIFO.setting),
            bytes_lost: compare(backend, read_size, |client| client.loss(reading, stall))?,
        });
    }
    Ok(results)
}

fn compare<B: Backend>(
    backend: &B,
    read_size: usize,
    figure: impl Fn(&mut Client<'_, B>) -> Result<u64>,
) -> Result<Pair> {
    let take = |label, read| {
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
            ensure!(client.received > 0, "the device gave no data {label}");
            Ok(figure)
        })
    };
    let direct = Request::Control {
        code: IOCTL_READ,
        input: &[],
        output_len: read_size,
    };
    Ok(Pair {
        without_pool: take("without the pool", direct)?,
        with_pool: take("with the pool", Request::Read(read_size))?,
    })
}

/// One blocking reader.
struct Client<'a, B: Backend> {
    backend: &'a B,
    handle: &'a B::Handle,
    label: &'static str,
    read: Request<'static>,
    received: u64,
    /// Whether it has had the generator's bytes with no gap.
    intact: bool,
}

impl<B: Backend> Client<'_, B> {
    /// Bytes a second.
    fn speed(&mut self, reading: Duration) -> Result<u64> {
        let started = self.backend.now();
        self.read_for(reading)?;
        let seconds = (self.backend.now() - started).as_secs_f64();
        self.backend
            .annotate(started..self.backend.now(), self.label);
        Ok((self.received as f64 / seconds).round() as u64)
    }

    /// The bytes that the device loses while the client reads, stalls, and reads again.
    fn loss(&mut self, reading: Duration, stall: Duration) -> Result<u64> {
        let (backend, handle) = (self.backend, self.handle);
        let overrun = || query::counters(backend, handle).map(|counters| counters.overrun_bytes);
        let before = overrun()?;
        self.read_for(reading / 2)?;
        let stalled = backend.now();
        while let Some(left) = self.left_until(stalled + stall)? {
            backend.sleep(left);
        }
        let stall = stalled..backend.now();
        self.read_for(reading / 2)?;
        let after = overrun()?;
        ensure!(
            self.intact || after > 0,
            "the device lost nothing, yet the bytes read {} are not those it made",
            self.label
        );
        let lost = grouped(after - before);
        backend.annotate(
            stall,
            &format!("client stalls {}: {lost} bytes lost", self.label),
        );
        Ok(after - before)
    }

    fn read_for(&mut self, duration: Duration) -> Result<()> {
        let backend = self.backend;
        let deadline = backend.now() + duration;
        let mut pacing = Watchdog::new(backend, duration);
        while self.left_until(deadline)?.is_some() {
            let io = backend.submit(self.handle, self.read);
            while backend.wait_any(&[&io], TICK).is_none() {
                if !matches!(self.left_until(deadline), Ok(Some(_))) {
                    backend.cancel(&io);
                }
            }
            let read = backend.finish(io);
            let status = read.status;
            ensure!(!status.is_device_gone(), "the device is gone ({status})");
            let expected = (self.received..).map(generated_byte);
            self.intact &= expected.zip(&read.data).all(|(made, &got)| made == got);
            self.received += read.data.len() as u64;
            pacing.record(backend, "read", &read);
        }
        Ok(())
    }

    /// How long the next wait may be, or `None` once the deadline has come.
    fn left_until(&self, deadline: Duration) -> Result<Option<Duration>> {
        ensure!(!self.backend.interrupted(), "interrupted");
        let left = deadline.saturating_sub(self.backend.now());
        Ok((!left.is_zero()).then_some(left.min(TICK)))
    }
}

fn table(results: &Results) -> String {
    let row = |figure: &str, without: &str, with: &str, note: &str| {
        format!("\n{figure:<44}{without:>18}{with:>16}{note}")
    };
    let mut text = format!(
        "One blocking reader; PoolSize {}, ReadSize {}; {} time\n",
        results.pool_size,
        results.read_size,
        if results.simulated {
            "simulated"
        } else {
            "real"
        },
    );
    text += &row("", "without the pool", "with the pool", "");
    if let Some(throughput) = &results.throughput {
        let speed = |bytes: u64| format!("{:.2} MB/s", bytes as f64 / 1e6);
        text += &row(
            &format!("Throughput at {} ms of latency", throughput.latency_ms),
            &speed(throughput.bytes_per_second.without_pool),
            &speed(throughput.bytes_per_second.with_pool),
            &format!("  {:.2} times", throughput.ratio),
        );
    }
    if let Some(stall) = &results.stall {
        text += &row(
            &format!("Bytes lost while the client stalls {} ms", stall.stall_ms),
            &grouped(stall.bytes_lost.without_pool),
            &grouped(stall.bytes_lost.with_pool),
            "",
        );
        let (rate, fifo) = (f64::from(stall.rate) / 1e6, grouped(stall.fifo.into()));
        text += &format!("\n  (the device makes {rate} MB/s, and its FIFO holds {fifo} bytes)");
    }
    text
}
