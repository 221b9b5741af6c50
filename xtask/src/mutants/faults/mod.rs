//! The faults to plant, each as edits to the sources.

mod contract;
mod filter;
mod pool;

use super::Suite;

/// Replaces `old`, which must occur exactly once in `file`.
pub struct Edit {
    pub file: &'static str,
    pub old: &'static str,
    pub new: &'static str,
}

pub struct Fault {
    pub name: &'static str,
    /// The suite that should catch it. The others run only if that one does not.
    pub first: Suite,
    pub edits: &'static [Edit],
}

pub fn all() -> impl Iterator<Item = &'static Fault> {
    [pool::FAULTS, filter::FAULTS, contract::FAULTS]
        .into_iter()
        .flatten()
}

const FILTER: Suite = Suite::Tests("filter");
const CLIENTS: Suite = Suite::Tests("clients");
const HOSTILE: Suite = Suite::Tests("hostile");
const PROGRAMS: Suite = Suite::Seeds("programs");
const SCHEDULES: Suite = Suite::Seeds("schedules");

const fn edit(file: &'static str, old: &'static str, new: &'static str) -> Edit {
    Edit { file, old, new }
}

const fn fault(name: &'static str, first: Suite, edits: &'static [Edit]) -> Fault {
    Fault { name, first, edits }
}
