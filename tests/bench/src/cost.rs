//! What one arrival of 64 bytes, or one control code, costs a driver.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::Result;
use kmdf_sim::{DriverStats, Event, EventKind, Request};
use readahead_protocol::filter::{POOL_SIZE, READ_SIZE};
use readahead_protocol::testdev::{COMPLETE, Counters, IOCTL_COUNTERS};
use readahead_tests::serial::codes::{GET_CHARS, SET_TIMEOUTS};

use crate::rig::{self, Contender, Device, Rig};

const READ: usize = 64;

/// What the client does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Client {
    /// It asks before the data comes, with one read for each arrival.
    Waiting,
    /// It asks after the data has come, with one read for all of it.
    Late,
    /// It sends a control code that is none of the filter's business.
    Controlling,
}

/// A stretch of work to measure.
#[derive(Clone, Copy)]
pub struct Load {
    pub device: Device,
    pub client: Client,
    pub pool_size: u32,
    /// How many arrivals, or control codes.
    pub count: usize,
}

/// Each figure is per arrival or control code, and includes the client's reads unless it says
/// otherwise.
pub struct Cost {
    pub allocations: f64,
    /// Request objects that the framework made for the client's IRPs.
    pub incoming_requests: f64,
    pub calls_to_recycle: f64,
    pub locks: f64,
    pub copies: f64,
    pub instructions: f64,
    /// The part of `instructions` that is under the completion routine.
    pub lower_path_instructions: f64,
    /// The part of `locks` that is under the completion routine.
    pub lower_path_locks: f64,
    /// Calls to each function of the framework or the kernel but `memcpy` and its kin, over the whole load.
    pub calls: BTreeMap<&'static str, u64>,
}

pub fn measure(contender: Contender, load: Load) -> Result<Cost> {
    let values = [(READ_SIZE, READ as u32), (POOL_SIZE, load.pool_size)];
    rig::run(contender.image().as_deref(), load.device, &values, |rig| {
        if load.device == Device::Port {
            // A read waits until it is full, for a second at most, as pyserial has it.
            rig.control(SET_TIMEOUTS, &[0, 0, 1000, 0, 0], 0);
        }
        // On a stream, the first read starts the pool.
        play(rig, Client::Waiting, 2);
        rig.driver().count_instructions(true);
        let recycling_calls = count_recycling_calls(rig);
        let before = rig.stats();
        play(rig, load.client, load.count);
        let after = rig.stats();
        rig.driver().count_instructions(false);

        let each = |count: fn(&DriverStats) -> u64| {
            (count(&after) - count(&before)) as f64 / load.count as f64
        };
        let calls = (after.calls.iter())
            .map(|(&function, count)| (function, count - before.calls_to(function)))
            .filter(|&(function, count)| !function.starts_with("mem") && count > 0);
        Cost {
            allocations: each(|stats| stats.allocations.total()),
            incoming_requests: each(|stats| stats.incoming_requests),
            calls_to_recycle: recycling_calls.get() as f64 / load.count as f64,
            locks: each(|stats| stats.lock_acquisitions),
            copies: each(|stats| stats.bytes_copied) / READ as f64,
            instructions: each(|stats| stats.instructions),
            lower_path_instructions: each(|stats| completions(stats).instructions),
            lower_path_locks: each(|stats| completions(stats).lock_acquisitions),
            calls: calls.collect(),
        }
    })
}

fn completions(stats: &DriverStats) -> kmdf_sim::Cost {
    let cost = stats.by_callback.get("CompletionRoutine");
    cost.copied().unwrap_or_default()
}

/// Locks and instructions per lower read when every read completes inside its send, so that none
/// takes the completion routine's short path.
pub fn inline_completion() -> Result<(f64, f64)> {
    const READS: usize = 200;
    let values = [(READ_SIZE, READ as u32), (COMPLETE.setting, 1)];
    let filter = Contender::Readahead.image();
    rig::run(filter.as_deref(), Device::Stream, &values, |rig| {
        rig.arrive(&[7; READ * READS]);
        let before = rig.stats();
        rig.driver().count_instructions(true);
        rig.file.read(READ);
        rig.sim.settle();
        rig.driver().count_instructions(false);
        let after = rig.stats();
        let added = |count: fn(&DriverStats) -> u64| count(&after) - count(&before);
        assert_eq!(added(|stats| completions(stats).entries), 0);
        let sends = added(|stats| stats.calls_to("WdfRequestSend")) as f64;
        assert!(sends >= READS as f64);
        (
            added(|stats| stats.lock_acquisitions) as f64 / sends,
            added(|stats| stats.instructions) as f64 / sends,
        )
    })
}

fn play(rig: &Rig, client: Client, count: usize) {
    let data: Vec<u8> = (0..READ * count).map(|index| (index % 251) as u8).collect();
    for chunk in data.chunks(READ) {
        match client {
            Client::Waiting => {
                let read = rig.file.submit(Request::read(READ));
                rig.sim.settle();
                rig.arrive(chunk);
                assert_eq!(read.wait().data, chunk);
            }
            Client::Late => rig.arrive(chunk),
            Client::Controlling if rig.port.is_some() => rig.control(GET_CHARS, &[], 6),
            Client::Controlling => {
                let header = Counters::HEADER.to_bytes();
                let reply = rig.file.ioctl(IOCTL_COUNTERS, &header, Counters::SIZE);
                assert!(reply.status.is_success());
            }
        }
    }
    assert!(client != Client::Late || rig.file.read(data.len()).data == data);
}

/// Counts the framework calls from a request's reuse or deletion up to the next send, locks aside.
fn count_recycling_calls(rig: &Rig) -> Rc<Cell<u64>> {
    let (count, driver) = (Rc::new(Cell::new(0)), rig.stats().name);
    let (counter, mut recycling) = (count.clone(), false);
    rig.sim.observe(move |event: &Event| {
        let is_call = event.kind == EventKind::Call && event.driver == driver;
        if is_call && event.name.starts_with("Wdf") && !event.name.starts_with("WdfSpinLock") {
            recycling |= matches!(event.name, "WdfRequestReuse" | "WdfObjectDelete");
            counter.set(counter.get() + u64::from(recycling));
            recycling &= event.name != "WdfRequestSend";
        }
    });
    count
}
