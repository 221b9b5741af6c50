//! What the readahead drivers and the programs that talk to them agree on.

#![no_std]
#![forbid(unsafe_code)]

pub mod control;
pub mod filter;
pub mod selftest;
pub mod setting;
pub mod status;
pub mod testdev;
