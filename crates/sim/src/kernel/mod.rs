//! The model of the NT kernel: threads, CPUs, time, pool and IRPs.

pub mod clock;
pub mod cpu;
pub mod exports;
pub mod irp;
pub mod layout;
mod name_api;
pub mod names;
pub mod node;
pub mod policy;
pub mod pool;
mod print;
pub mod security;
pub mod sync;
pub mod thread;
