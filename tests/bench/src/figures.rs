//! The figures, with their targets.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use self::Target::{AtLeast, AtMost, NearOne};
use crate::calls::LATE_ARRIVALS;
use crate::cost::{self, Client, Cost, Load};
use crate::footprint::{self, IO_STACK_LIMIT, PASSIVE_STACK_LIMIT, StackUse};
use crate::rig::Contender::{self, BareReuse, CreatePerIo, NoFilter, Readahead};
use crate::rig::Device;
use crate::traffic;

const FILTERS: [Contender; 3] = [CreatePerIo, BareReuse, Readahead];

/// What the filter's figure is held to.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// No more than this.
    AtMost(f64),
    /// No less than this.
    AtLeast(f64),
    /// No further from 1 than this.
    NearOne(f64),
}

impl Target {
    fn holds_for(self, value: f64) -> bool {
        match self {
            Self::AtMost(limit) => value <= limit,
            Self::AtLeast(limit) => value >= limit,
            Self::NearOne(tolerance) => (value - 1.0).abs() <= tolerance,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(limit) => write!(formatter, "<= {limit}"),
            Self::AtLeast(limit) => write!(formatter, ">= {limit}"),
            Self::NearOne(tolerance) => write!(formatter, "1 +- {tolerance}"),
        }
    }
}

/// One row of the table.
#[derive(Debug, Serialize)]
pub struct Figure {
    /// A name for scripts.
    pub key: &'static str,
    /// A name for people.
    pub label: &'static str,
    /// The test device alone. This and the baselines are absent where the figure does not apply.
    pub no_filter: Option<f64>,
    /// The filter that creates, sends and deletes.
    pub create_per_io: Option<f64>,
    /// The bare reuse loop.
    pub bare_reuse: Option<f64>,
    /// The filter.
    pub readahead: f64,
    /// What `readahead` is held to, if anything.
    pub target: Option<Target>,
    /// Whether it meets that.
    pub met: Option<bool>,
}

impl Figure {
    fn new(
        key: &'static str,
        label: &'static str,
        target: Option<Target>,
        values: [f64; 3],
    ) -> Self {
        let [create_per_io, bare_reuse, readahead] = values;
        let met = target.map(|target| target.holds_for(readahead));
        Self {
            key,
            label,
            no_filter: None,
            create_per_io: Some(create_per_io),
            bare_reuse: Some(bare_reuse),
            readahead,
            target,
            met,
        }
    }

    /// For a case that the baselines cannot survive.
    fn filter_only(
        key: &'static str,
        label: &'static str,
        target: Option<Target>,
        value: f64,
    ) -> Self {
        Self {
            create_per_io: None,
            bare_reuse: None,
            ..Self::new(key, label, target, [value; 3])
        }
    }

    fn beside(self, no_filter: f64) -> Self {
        Self {
            no_filter: Some(no_filter),
            ..self
        }
    }
}

fn each<T>(measure: impl Fn(Contender) -> Result<T>) -> Result<[T; 3]> {
    let [create_per_io, bare_reuse, readahead] = FILTERS.map(measure);
    Ok([create_per_io?, bare_reuse?, readahead?])
}

/// Takes every figure.
pub fn measure() -> Result<Vec<Figure>> {
    let parts = [costs()?, serial_costs()?, traffic()?, footprint()?];
    Ok(parts.into_iter().flatten().collect())
}

const fn load(device: Device, client: Client, pool_size: u32, count: usize) -> Load {
    Load {
        device,
        client,
        pool_size,
        count,
    }
}

#[rustfmt::skip]
fn costs() -> Result<Vec<Figure>> {
    let run = |client, pool_size, count| each(|filter| cost::measure(filter, load(Device::Stream, client, pool_size, count)));
    let waiting = run(Client::Waiting, 8, 16)?;
    let late = run(Client::Late, 8, LATE_ARRIVALS)?;
    let deep = run(Client::Waiting, 256, 264)?;
    let long = run(Client::Waiting, 8, 160)?;
    let control = run(Client::Controlling, 8, 4)?;
    let (inline_locks, inline_instructions) = cost::inline_completion()?;
    let of = |costs: &[Cost; 3], figure: fn(&Cost) -> f64| costs.each_ref().map(figure);
    let growth = |costs: &[Cost; 3]| [0, 1, 2].map(|at| costs[at].instructions / waiting[at].instructions);

    Ok(vec![
        Figure::new("allocations", "Allocations", Some(AtMost(0.0)), of(&long, |cost| cost.allocations)),
        Figure::new("calls_to_recycle", "Framework calls to recycle a request", Some(AtMost(4.0)), of(&waiting, |cost| cost.calls_to_recycle)),
        Figure::new("locks_waiting", "Locks, client waiting", None, of(&waiting, |cost| cost.locks)),
        Figure::new("locks_late", "Locks, client late, lower read's path", None, of(&late, |cost| cost.lower_path_locks)),
        Figure::new("locks_late_total", "  with the client's reads", None, of(&late, |cost| cost.locks)),
        Figure::filter_only("locks_inline", "Locks, device completes inside the send", None, inline_locks),
        Figure::new("instructions_waiting", "Instructions, client waiting, lower read's path", None, of(&waiting, |cost| cost.lower_path_instructions)),
        Figure::new("instructions_waiting_total", "  with the client's reads", None, of(&waiting, |cost| cost.instructions)),
        Figure::new("instructions_late", "Instructions, client late, with its reads", None, of(&late, |cost| cost.instructions)),
        Figure::filter_only("instructions_inline", "Instructions, device completes inside the send", None, inline_instructions),
        Figure::new("instructions_control", "Instructions, a control code that passes through", None, of(&control, |cost| cost.instructions)),
        Figure::new("requests_control", "  requests made for it", Some(AtMost(0.0)), of(&control, |cost| cost.incoming_requests)),
        Figure::new("copies_waiting", "Copies, client waiting", Some(AtMost(1.0)), of(&waiting, |cost| cost.copies)),
        Figure::new("copies_late", "Copies, client late", Some(AtMost(2.0)), of(&late, |cost| cost.copies)),
        Figure::new("growth_with_depth", "Instructions at PoolSize 256, over those at 8", Some(NearOne(0.1)), growth(&deep)),
        Figure::new("growth_with_length", "Instructions in a run 10 times as long, likewise", Some(NearOne(0.1)), growth(&long)),
    ])
}

#[rustfmt::skip]
fn serial_costs() -> Result<Vec<Figure>> {
    let run = |client, pool_size, count| cost::measure(Readahead, load(Device::Port, client, pool_size, count));
    let waiting = run(Client::Waiting, 8, 8)?;
    let late = run(Client::Late, 8, LATE_ARRIVALS)?;
    let deep = run(Client::Waiting, 256, 8)?;
    let long = run(Client::Waiting, 8, 80)?;

    Ok(vec![
        Figure::filter_only("serial_allocations", "Serial profile: allocations", Some(AtMost(0.0)), long.allocations + late.allocations),
        Figure::filter_only("serial_instructions_waiting", "  instructions, client waiting, with its reads", None, waiting.instructions),
        Figure::filter_only("serial_instructions_late", "  instructions, client late, with its reads", None, late.instructions),
        Figure::filter_only("serial_growth_with_depth", "  at PoolSize 256, over those at 8", Some(NearOne(0.1)), deep.instructions / waiting.instructions),
        Figure::filter_only("serial_growth_with_length", "  in a run 10 times as long, likewise", Some(NearOne(0.1)), long.instructions / waiting.instructions),
    ])
}

#[rustfmt::skip]
fn traffic() -> Result<Vec<Figure>> {
    let megabytes = |filter, depth, pool_size| Ok(traffic::throughput(filter, depth, pool_size)? / 1e6);
    let alone = megabytes(NoFilter, 1, 8)?;
    let blocking = each(|filter| megabytes(filter, 1, 8))?;
    let (short, long) = (Duration::from_millis(500), Duration::from_millis(1500));

    Ok(vec![
        Figure::new("throughput", "MB a simulated second, 1 ms of latency, blocking", None, blocking).beside(alone),
        Figure::new("throughput_ratio", "  over no filter", Some(AtLeast(7.5)), blocking.map(|rate| rate / alone)),
        Figure::new("throughput_overlapped", "  with 16 overlapped reads", None, each(|filter| megabytes(filter, 16, 8))?).beside(megabytes(NoFilter, 16, 8)?),
        Figure::new("throughput_overlapped_deep", "  with those and PoolSize 16", None, each(|filter| megabytes(filter, 16, 16))?),
        Figure::new("bytes_lost", "Bytes lost in a simulated 500 ms stall", Some(AtMost(0.0)), each(|filter| traffic::loss(filter, short))?).beside(traffic::loss(NoFilter, short)?),
        Figure::filter_only("bytes_lost_long", "  in one of 1.5 s, which fills the buffer", None, traffic::loss(Readahead, long)?).beside(traffic::loss(NoFilter, long)?),
    ])
}

#[rustfmt::skip]
fn footprint() -> Result<Vec<Figure>> {
    let stacks = each(footprint::deepest_stack)?;
    let bytes = |figure: fn(StackUse) -> usize| stacks.map(|stack| figure(stack) as f64);

    Ok(vec![
        Figure::new("stack_bytes", "Own stack frames at their deepest, bytes", Some(AtMost(PASSIVE_STACK_LIMIT as f64)), bytes(|stack| stack.passive)),
        Figure::new("stack_bytes_io", "  on the I/O path", Some(AtMost(IO_STACK_LIMIT as f64)), bytes(|stack| stack.io_path)),
        Figure::new("file_bytes", "Size of the .sys, bytes", Some(AtMost(65536.0)), each(footprint::file_size)?),
    ])
}
