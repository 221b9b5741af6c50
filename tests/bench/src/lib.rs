//! Measures the filter beside its baselines. Everything is counted, or timed on the simulator's
//! clock, so every run gives the same figures and none is a measure of speed on Windows.

mod calls;
mod cost;
mod figures;
mod footprint;
mod rig;
mod traffic;

pub use calls::{CallList, count_calls};
pub use figures::{Figure, Target, measure};
pub use footprint::{IO_STACK_LIMIT, PASSIVE_STACK_LIMIT, StackUse, stack_use};
