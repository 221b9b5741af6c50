//! What one 64-byte lower read costs the driver that makes it.

use std::cell::Cell;
use std::rc::Rc;

use anyhow::Result;
use kmdf_sim::{DriverStats, Event, EventKind, Request};
use readahead_protocol::filter::{POOL_SIZE, READ_SIZE};
use readahead_protocol::testdev::COMPLETE;

use crate::rig::{self, Contender, Rig};

const READ: usize = 64;

/// When the client asks for the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Client {
    /// Before it comes, with one read for each lower read.
    Waiting,
    /// After it has come, with one read for all of it.
    Late,
}

/// Each figure is per lower read, and includes the client's reads unless it says otherwise.
pub struct Cost {
    pub allocations: f64,
    pub calls_to_recycle: f64,
    pub locks: f64,
    pub copies: f64,
    pub instructions: f64,
    /// The part of `instructions` that is not `EvtIoRead`.
    pub lower_path_instructions: f64,
    /// The part of `locks` that is not `EvtIoRead`.
    pub lower_path_locks: f64,
}

pub fn measure(contender: Contender, client: Client, pool_size: u32, reads: usize) -> Result<Cost> {
    let values = [(READ_SIZE, READ as u32), (POOL_SIZE, pool_size)];
    rig::run(contender, &values, |rig| {
        // The first read starts the pool.
        stream(rig, Client::Waiting, 2);
        rig.filter
            .expect("only a filter has a cost")
            .count_instructions(true);
        let calls = count_recycling_calls(rig);
        let before = rig.stats();
        stream(rig, client, reads);
        let after = rig.stats();

        let sends = after.calls_to("WdfRequestSend") - before.calls_to("WdfRequestSend");
        assert_eq!(sends, reads as u64);
        let each =
            |count: fn(&DriverStats) -> u64| (count(&after) - count(&before)) as f64 / reads as f64;
        Cost {
            allocations: each(|stats| stats.allocations.total()),
            calls_to_recycle: calls.get() as f64 / reads as f64,
            locks: each(|stats| stats.lock_acquisitions),
            copies: each(|stats| stats.bytes_copied) / READ as f64,
            instructions: each(|stats| stats.instructions),
            lower_path_instructions: each(|stats| {
                stats.instructions - stats.by_callback["EvtIoRead"].instructions
            }),
            lower_path_locks: each(|stats| {
                stats.lock_acquisitions - stats.by_callback["EvtIoRead"].lock_acquisitions
            }),
        }
    })
}

/// Locks and instructions per lower read when every read completes inside its send, so that none
/// takes the completion routine's short path.
pub fn inline_completion() -> Result<(f64, f64)> {
    const READS: usize = 200;
    let values = [(READ_SIZE, READ as u32), (COMPLETE.setting, 1)];
    rig::run(Contender::Readahead, &values, |rig| {
        rig.file.write(&[7; READ * READS]);
        rig.filter
            .expect("the filter is loaded")
            .count_instructions(true);
        rig.file.read(READ);
        rig.sim.settle();
        let stats = rig.stats();
        let outermost = stats
            .by_callback
            .get("CompletionRoutine")
            .map_or(0, |cost| cost.entries);
        assert_eq!(
            (stats.callbacks["CompletionRoutine"], outermost),
            (READS as u64, 0)
        );
        let sends = stats.calls_to("WdfRequestSend") as f64;
        (
            stats.lock_acquisitions as f64 / sends,
            stats.instructions as f64 / sends,
        )
    })
}

/// Writes go past the filter without running any of its code.
fn stream(rig: &Rig, client: Client, reads: usize) {
    let data: Vec<u8> = (0..READ * reads).map(|index| (index % 251) as u8).collect();
    for chunk in data.chunks(READ) {
        let read = (client == Client::Waiting).then(|| rig.file.submit(Request::read(READ)));
        rig.sim.settle();
        rig.file.write(chunk);
        rig.sim.settle();
        assert!(read.is_none_or(|read| read.wait().data == chunk));
    }
    assert!(client == Client::Waiting || rig.file.read(data.len()).data == data);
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
