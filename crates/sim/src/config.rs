//! The settings of one run.

use std::time::Duration;

use crate::Rule;

/// How a run is set up.
#[derive(Clone, Debug)]
pub struct Config {
    /// Simulated CPUs, 1 to 4.
    pub cpus: usize,
    /// Decides every choice of the scheduler, and [`Sim::random`](crate::Sim::random).
    pub seed: u64,
    /// When threads are switched.
    pub schedule: Schedule,
    /// KMDF's own verifier (`VerifierOn`). The simulator's rules are checked either way.
    pub kmdf_verifier: bool,
    /// End the run at the first violation. Otherwise go on as the real framework would.
    pub stop_on_violation: bool,
    /// Rules that the driver breaks on purpose, and that the real system survives. Not reported.
    pub intended: &'static [Rule],
    /// One untimed wait of the scenario's main thread that lasts this long is a hang.
    pub hang_after: Duration,
    /// A run that passes this many scheduling points is a hang.
    pub max_steps: Option<u64>,
    /// A timer due this soon may fire while threads are still running, so that it races them.
    /// With zero, time moves only when every thread is blocked.
    pub time_jitter: Duration,
    /// Unmap freed IRPs and I/O buffers too, so that even reading one is caught. Otherwise they
    /// are poisoned and checked for writes, which costs no system call.
    pub protect_freed_io: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            cpus: 2,
            seed: 0,
            schedule: Schedule::Random,
            kmdf_verifier: false,
            stop_on_violation: true,
            intended: &[],
            hang_after: Duration::from_secs(600),
            max_steps: None,
            time_jitter: Duration::ZERO,
            protect_freed_io: false,
        }
    }
}

/// A scheduling policy. Threads can be switched before and after every framework or kernel call
/// and every callback, and wherever the real framework drops its lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Schedule {
    /// A thread runs until it blocks or a DPC takes the last CPU.
    Sequential,
    /// Switch at random, at a rate that the seed picks.
    #[default]
    Random,
    /// Probabilistic concurrency testing: threads get random priorities, and the running one is
    /// demoted at `depth - 1` random steps.
    Pct {
        /// How many ordering constraints the bug being sought needs.
        depth: u32,
        /// The expected length of the run; see [`Report::steps`](crate::Report::steps).
        steps: u64,
    },
}
