//! What `pipe --report` writes. It is filled in as the run goes, so a failed run has one too.

use serde::Serialize;

/// The report's keys. `None` is written as `null`: that figure could not be had.
#[derive(Default, Serialize)]
pub struct Report {
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub lower_reads: Option<u64>,
    pub requests_created: Option<u64>,
    pub reuses: Option<u64>,
    pub read_errors: u64,
    pub busy_writes: u64,
    pub writes_retried: Option<u64>,
    #[serde(flatten)]
    pub observed: Option<Observed>,
    pub error: Option<String>,
}

/// What the simulator saw of the filter.
#[derive(Serialize)]
pub struct Observed {
    pub allocations_while_streaming: u64,
    pub max_nesting: u32,
    /// `None` if the machine died before the filter was unloaded.
    pub leaks: Option<usize>,
    pub violations: Vec<String>,
    pub seed: u64,
    pub simulated_seconds: f64,
}
