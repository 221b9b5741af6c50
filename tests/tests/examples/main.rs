//! The drivers in `examples/`, in the simulator, and the page that teaches from them.

mod adopter;
mod copies;
mod manual;
mod minimal;
mod sensor;
mod slips;
mod support;
