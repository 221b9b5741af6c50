//! Every call that the filter makes to the framework and the kernel on its busy paths.
//!
//! The framework runs most of a read's instructions, so these lists are what keeps the whole
//! path's cost in place. After a change to one, measure that cost again: see docs/performance.md.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use readahead_protocol::filter::POOL_SIZE;
use serde::Serialize;

use crate::cost::Client::{self, Controlling, Late, Waiting};
use crate::cost::{self, Load};
use crate::rig::Contender;
use crate::rig::Device::{self, Port, Stream};

/// How many arrivals a late client collects with one read.
pub const LATE_ARRIVALS: usize = 64;

/// Functions, and how often each is called.
type Calls = &'static [(&'static str, u64)];

/// One request's trip down again.
const RECYCLE: Calls = &[
    ("WdfRequestReuse", 1),
    ("WdfIoTargetFormatRequestForRead", 1),
    ("WdfRequestSetCompletionRoutine", 1),
    ("WdfRequestSend", 1),
];

/// A client's read, from its arrival to its completion, but for finding it again.
const CLIENT_READ: Calls = &[
    ("WdfDeviceWdmDispatchIrpToIoQueue", 1),
    ("WdfRequestWdmGetIrp", 1),
    ("WdfRequestCompleteWithInformation", 1),
];

const LOCK: Calls = &[
    ("PsGetCurrentThread", 1),
    ("KeAcquireSpinLockRaiseToDpc", 1),
    ("KeReleaseSpinLock", 1),
];
const PIN_FILE: Calls = &[
    ("ObReferenceObjectSafe", 1),
    ("ObDereferenceObjectDeferDelete", 1),
];
const RUN_WORK_ITEM: Calls = &[
    ("WdfWorkItemEnqueue", 1),
    ("WdfObjectGetTypedContextWorker", 1),
];
const FIND_BY_FILE: Calls = &[("WdfIoQueueRetrieveRequestByFileObject", 1)];
const FIND_NEXT: Calls = &[("WdfIoQueueRetrieveNextRequest", 1)];
const PASS_DOWN: Calls = &[("WdfDeviceWdmDispatchIrp", 1)];

/// The serial contract tells a read from a control request, and starts its time-out.
const ADMIT: Calls = &[
    ("WdfRequestGetParameters", 2),
    ("KeQueryUnbiasedInterruptTimePrecise", 1),
];

/// It parks a read that has to wait where a cancel can reach it.
const PARK: Calls = &[
    ("WdfRequestGetIoQueue", 1),
    ("WdfRequestForwardToIoQueue", 1),
];

/// A path, and the groups of calls that it should make, each so many times.
struct Path {
    key: &'static str,
    label: &'static str,
    device: Device,
    client: Client,
    expected: &'static [(Calls, u64)],
}

/// The port, like Microsoft's, ends a pending read at the first byte, so an arrival takes two reads.
#[rustfmt::skip]
const PATHS: [Path; 6] = [
    Path { key: "waiting", label: "stream, client waiting", device: Stream, client: Waiting,
        expected: &[(RECYCLE, 1), (CLIENT_READ, 1), (PIN_FILE, 1), (FIND_BY_FILE, 1), (LOCK, 2)] },
    Path { key: "late", label: "stream, client late", device: Stream, client: Late,
        expected: &[(RECYCLE, 64), (CLIENT_READ, 1), (PIN_FILE, 1), (FIND_BY_FILE, 2), (LOCK, 64 * 2 + 2)] },
    Path { key: "control", label: "stream, a control code that passes through", device: Stream, client: Controlling,
        expected: &[(PASS_DOWN, 1)] },
    Path { key: "serial_waiting", label: "serial, client waiting", device: Port, client: Waiting,
        expected: &[(RECYCLE, 2), (CLIENT_READ, 1), (ADMIT, 1), (PARK, 1), (RUN_WORK_ITEM, 2), (FIND_NEXT, 5), (LOCK, 30)] },
    Path { key: "serial_late", label: "serial, client late", device: Port, client: Late,
        expected: &[(RECYCLE, 64 * 2), (CLIENT_READ, 1), (ADMIT, 1), (RUN_WORK_ITEM, 1), (FIND_NEXT, 3), (LOCK, 64 * 6 + 17)] },
    Path { key: "serial_control", label: "serial, a control code that passes through", device: Port, client: Controlling,
        expected: &[(PASS_DOWN, 1)] },
];

/// The framework calls of one path.
#[derive(Debug, Serialize)]
pub struct CallList {
    /// A name for scripts.
    pub key: &'static str,
    /// A name for people.
    pub label: &'static str,
    /// How many arrivals, or control codes, the counts are for.
    pub per: usize,
    /// How often the filter called each function.
    pub counted: BTreeMap<&'static str, u64>,
    /// How often it should have.
    pub expected: BTreeMap<&'static str, u64>,
}

impl CallList {
    /// Each function in either list, with how often it was called and how often it should be.
    pub fn rows(&self) -> impl Iterator<Item = (&'static str, u64, u64)> {
        let functions = self.counted.keys().chain(self.expected.keys());
        let count = |list: &BTreeMap<&str, u64>, function| list.get(function).map_or(0, |n| *n);
        (BTreeSet::from_iter(functions).into_iter()).map(move |&name| {
            (
                name,
                count(&self.counted, name),
                count(&self.expected, name),
            )
        })
    }

    /// Whether the filter made exactly the expected calls.
    pub fn is_as_expected(&self) -> bool {
        self.counted == self.expected
    }
}

/// Counts the calls on each path.
pub fn count_calls() -> Result<Vec<CallList>> {
    PATHS.iter().map(count_calls_on).collect()
}

fn count_calls_on(path: &Path) -> Result<CallList> {
    let load = Load {
        device: path.device,
        client: path.client,
        pool_size: POOL_SIZE.default,
        count: if path.client == Late {
            LATE_ARRIVALS
        } else {
            1
        },
    };
    let mut expected = BTreeMap::new();
    for &(group, repeats) in path.expected {
        for &(function, times) in group {
            *expected.entry(function).or_default() += times * repeats;
        }
    }
    Ok(CallList {
        key: path.key,
        label: path.label,
        per: load.count,
        counted: cost::measure(Contender::Readahead, load)?.calls,
        expected,
    })
}
