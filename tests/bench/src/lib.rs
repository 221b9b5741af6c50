//! Measures the filter beside its baselines. Everything is counted, or timed on the simulator's
//! clock, so every run gives the same figures and none is a measure of speed on Windows.

mod cost;
mod figures;
mod footprint;
mod rig;
mod traffic;

pub use figures::{Figure, Target, measure};
