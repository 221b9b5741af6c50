//! What the simulator counts for each driver.

use std::collections::BTreeMap;
use std::ops::Sub;

/// A snapshot of one driver's counters.
#[derive(Clone, Debug, Default)]
pub struct DriverStats {
    /// The image's name.
    pub name: String,
    /// Its framework and kernel calls, by function.
    pub calls: BTreeMap<&'static str, u64>,
    /// How often each of its callbacks was entered.
    pub callbacks: BTreeMap<&'static str, u64>,
    /// Everything allocated so far, by the driver or by the framework for it.
    pub allocations: Allocations,
    /// The part of `allocations` that has not been freed.
    pub live: Allocations,
    /// Request objects the framework made for arriving IRPs. They are not in `allocations`.
    pub incoming_requests: u64,
    /// Allocations tried, failed ones included: the range of [`Faults::Allocation`](crate::Faults).
    pub allocation_attempts: u64,
    /// Calls that could have failed: the range of [`Faults::Call`](crate::Faults).
    pub fallible_calls: u64,
    /// Failures injected.
    pub faults_injected: u64,
    /// Times the framework locked a buffer's pages for direct I/O.
    pub page_locks: u64,
    /// Spin and wait locks the driver acquired.
    pub lock_acquisitions: u64,
    /// The most activations of its completion routines on one stack.
    pub max_nesting: u32,
    /// The most bytes in its own frames on one stack, as seen at its calls.
    pub max_own_stack: usize,
    /// The same for all drivers' frames, with an estimate for the framework's between them.
    pub max_kernel_stack: usize,
    /// Bytes it passed to `memcpy`, `memmove` and the WDFMEMORY copy calls.
    pub bytes_copied: u64,
    /// Requests it has sent that have not completed, parked ones included.
    pub in_flight: usize,
    /// The part of `in_flight` that it created.
    pub created_in_flight: usize,
    /// Instructions executed inside its image, if the run counts them.
    pub instructions: u64,
    /// Costs, charged to the driver's outermost callback on the stack.
    pub by_callback: BTreeMap<&'static str, Cost>,
}

impl DriverStats {
    /// How often the driver called `function`.
    pub fn calls_to(&self, function: &str) -> u64 {
        self.calls.get(function).copied().unwrap_or(0)
    }
}

/// Allocations by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allocations {
    /// Pool blocks. A framework object with its context is one.
    pub pool: u64,
    /// IRPs.
    pub irps: u64,
    /// MDLs.
    pub mdls: u64,
}

impl Allocations {
    /// All kinds together.
    pub fn total(&self) -> u64 {
        self.pool + self.irps + self.mdls
    }
}

impl Sub for Allocations {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            pool: self.pool - earlier.pool,
            irps: self.irps - earlier.irps,
            mdls: self.mdls - earlier.mdls,
        }
    }
}

/// What a driver spent under one of its callbacks, nested callbacks included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// Times the callback was the outermost.
    pub entries: u64,
    /// Framework and kernel calls, but for `memcpy` and its kin.
    pub calls: u64,
    /// Locks acquired.
    pub lock_acquisitions: u64,
    /// Bytes copied.
    pub bytes_copied: u64,
    /// The driver's own instructions, if the run counts them.
    pub instructions: u64,
}
