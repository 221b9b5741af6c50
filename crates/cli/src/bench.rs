//! `bench`: the same client with and without the pool, on the test device's paced generator.

mod client;
mod results;
mod serial;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use readahead_protocol::filter::{PROFILE, Profile};
use readahead_protocol::testdev::{FIFO, IOCTL_READ, LATENCY_MS, PERSONALITY, RATE};

use self::client::Client;
use self::results::{Pair, Results, Stall, Throughput};
use crate::args::Configuration;
use crate::backend::{Backend, Request};
use crate::values::{Assignment, assigned, within};
use crate::{query, stdio};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    pub configuration: Configuration,
    /// Run one measurement [default: throughput and stall]
    #[arg(long, value_name = "WHICH", ignore_case = true)]
    only: Option<Measurement>,
    /// How long the client reads; around a stall, half before it and half after
    #[arg(long, value_name = "MS", default_value_t = 250, value_parser = within::<u64>(10..=60_000))]
    read_ms: u64,
    /// How long the client stalls
    #[arg(long, value_name = "MS", default_value_t = 500, value_parser = within::<u64>(0..=60_000))]
    stall_ms: u64,
    /// How many reads the client keeps pending while throughput is measured
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = within::<usize>(1..=64))]
    overlapped: usize,
    /// With `--only serial`: the program first asks the port for a queue of this size
    #[arg(long, value_name = "BYTES", value_parser = within::<u32>(1..=16 << 20))]
    setup_comm: Option<u32>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Measurement {
    /// Bytes a second from a device that is slow to answer
    Throughput,
    /// Bytes that a stream device loses while its client stalls
    Stall,
    /// The same for a program on a COM port; needs --sim
    Serial,
}

/// A device that always has data, and takes a millisecond over each read.
const SLOW_TO_ANSWER: [Assignment; 3] = [
    (RATE.setting, 1_000_000_000),
    (FIFO.setting, 4 << 20),
    (LATENCY_MS.setting, 1),
];

/// A device that cannot hold its data for long.
const QUICK_TO_OVERRUN: [Assignment; 2] = [(RATE.setting, 1_000_000), (FIFO.setting, 4 << 10)];

/// With fewer of the device's turns than this, the first and the last distort a figure.
const TURNS_FOR_A_FAIR_FIGURE: u64 = 10;

pub fn run<B: Backend>(backend: &B, options: &Options) -> Result<()> {
    options.check()?;
    let results = measure(backend, options);
    // Whoever opens the device next expects a loopback, and the profile that suits it.
    let mut values = Configuration::default().values();
    if options.needs_stream_profile() {
        values.push((PROFILE, assigned(&options.configuration.set, PROFILE)));
    }
    let restored = backend.configure(&values);
    let results = results?;
    match options.json {
        true => stdio::print(serde_json::to_string(&results)?)?,
        false => stdio::print(results.table())?,
    }
    restored
}

impl Options {
    fn check(&self) -> Result<()> {
        let is_serial = self.only == Some(Measurement::Serial);
        ensure!(
            is_serial || self.setup_comm.is_none(),
            "--setup-comm is for a COM port: add --only serial"
        );
        ensure!(
            is_serial || self.profile() != Profile::Serial as u32,
            "Profile=serial reads ahead from the open, so nothing can be read without the pool: \
             add --sim --only serial"
        );
        ensure!(
            self.overlapped == 1 || matches!(self.only, None | Some(Measurement::Throughput)),
            "--overlapped changes only the throughput measurement"
        );
        let latency = u64::from(self.configuration.behaviour(LATENCY_MS.setting));
        let fair = (latency * TURNS_FOR_A_FAIR_FIGURE).min(60_000);
        if self.read_ms < fair {
            stdio::tell(format!(
                "the device takes {latency} ms over each read, and the client reads for only {} \
                 ms: for a fair figure, add --read-ms {fair}",
                self.read_ms
            ));
        }
        Ok(())
    }

    fn profile(&self) -> u32 {
        assigned(&self.configuration.set, PROFILE).unwrap_or(PROFILE.default)
    }

    /// On a port the filter would pick the serial profile, whose pool starts at the open. It would
    /// then compete with the client that is meant to be without it.
    fn needs_stream_profile(&self) -> bool {
        self.only != Some(Measurement::Serial)
            && self.profile() == Profile::Auto as u32
            && self.configuration.behaviour(PERSONALITY.setting) == serial::PERSONALITY_NUMBER
    }

    /// Sets the device up as `device` says, except where the user has said otherwise.
    fn configure(&self, backend: &impl Backend, device: &[Assignment]) -> Result<Configuration> {
        let mut configuration = Configuration {
            set: self.configuration.set.clone(),
            device: [device, &self.configuration.device].concat(),
        };
        if self.needs_stream_profile() {
            configuration.set.push((PROFILE, Profile::Stream as u32));
        }
        backend.configure(&configuration.values())?;
        Ok(configuration)
    }

    fn reading(&self) -> Duration {
        Duration::from_millis(self.read_ms)
    }

    fn stall(&self) -> Duration {
        Duration::from_millis(self.stall_ms)
    }
}

fn measure<B: Backend>(backend: &B, options: &Options) -> Result<Results> {
    options.configure(backend, &[])?;
    query::require_pool(backend)?;
    let statistics = backend.with_handle(|handle| query::statistics(backend, handle))?;
    let read_size = statistics.read_size as usize;
    let mut results = Results {
        simulated: B::SIMULATED,
        pool_size: statistics.pool_size,
        read_size: statistics.read_size,
        buffer_size: statistics.buffer_size,
        throughput: None,
        stall: None,
        serial: None,
    };

    if matches!(options.only, None | Some(Measurement::Throughput)) {
        let configuration = options.configure(backend, &SLOW_TO_ANSWER)?;
        let speed = compare(backend, read_size, |client| {
            client.speed(options.reading(), options.overlapped)
        })?;
        results.throughput = Some(Throughput {
            latency_ms: configuration.behaviour(LATENCY_MS.setting),
            overlapped: options.overlapped,
            ratio: speed.with_pool as f64 / speed.without_pool as f64,
            bytes_per_second: speed,
        });
    }
    if matches!(options.only, None | Some(Measurement::Stall)) {
        let configuration = options.configure(backend, &QUICK_TO_OVERRUN)?;
        results.stall = Some(Stall {
            stall_ms: options.stall_ms,
            rate: configuration.behaviour(RATE.setting),
            fifo: configuration.behaviour(FIFO.setting),
            bytes_lost: compare(backend, read_size, |client| {
                client.loss(options.reading(), options.stall())
            })?,
        });
    }
    if options.only == Some(Measurement::Serial) {
        results.serial = Some(serial::measure(backend, options)?);
    }
    Ok(results)
}

/// Without the pool the client reads with the test device's own control code, which the filter
/// passes through. So both runs can use one device stack, on Windows too.
fn compare<B: Backend>(
    backend: &B,
    read_size: usize,
    figure: impl Fn(&mut Client<'_, B>) -> Result<u64>,
) -> Result<Pair> {
    let direct = Request::Control {
        code: IOCTL_READ,
        input: &[],
        output_len: read_size,
    };
    Ok(Pair {
        without_pool: Client::run(backend, "without the pool", direct, &figure)?,
        with_pool: Client::run(backend, "with the pool", Request::Read(read_size), &figure)?,
    })
}
