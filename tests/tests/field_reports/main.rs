//! Faults that shipped in other drivers, each staged as the sequence that set it off. A test's
//! comment links the public report. Where that gives no cause, the sequence is our reading of it.

mod real_stacks;
mod reuse_and_stop;
mod wdk_crates;

use readahead_tests::Lower;
use readahead_tests::rig::{Rig, ms};

/// The most that the filter's own frames may take of one stack.
const STACK_BUDGET: usize = 1024;

/// Completes the oldest read from a DPC, and returns when that has ended or is held up.
fn give_from_dpc(rig: &Rig, lower: &Lower, data: &'static [u8]) {
    let lower = lower.clone();
    rig.sim.dpc_after(ms(0), move || lower.give(data));
    rig.sim.settle();
}
