//! Runs the built `readaheadctl`, with the built drivers in its simulator.

mod bench;
mod commands;
mod faults;
mod mixes;
mod pipe;
mod streams;
mod support;
mod timeline;
mod usage;
