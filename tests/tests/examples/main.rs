//! The drivers in `examples/`, in the simulator.

mod minimal;
mod support;
