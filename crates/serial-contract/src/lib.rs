//! What a COM port promises its client about reading, kept by a filter that reads ahead.
//!
//! The pool's reads must end with the first byte, so the port is given [`ReadTimeouts::FIRST_BYTE`]
//! while a handle is open. This state machine then plays the port's part towards the client:
//! time-outs, the count of waiting bytes, receive events, purges and resizes. Microsoft's serial
//! sample is the port that it follows.
//!
//! | File | Holds |
//! |---|---|
//! | `contract.rs` | the state, and what is done first |
//! | `session.rs` | open and close |
//! | `reads.rs` | the client's reads, and the pool's results |
//! | `newcomers.rs` | the client's requests, in the order in which they arrive |
//! | `controls.rs` | what each control request does |
//! | `events.rs` | the wait mask |
//! | `sync.rs` | making sure that no byte is still on its way from the port |
//! | `timeouts.rs`, `wire.rs` | the port's structures and codes |
//! | `host.rs` | all that it needs from a kernel |
//!
//! One thread at a time tells a [`Contract`] what has happened, and then calls [`Contract::step`]
//! until that returns false. It never blocks, allocates or calls itself.

#![no_std]
#![forbid(unsafe_code)]
#![deny(
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used,
    clippy::expect_used
)]

mod contract;
mod controls;
mod events;
mod host;
mod newcomers;
mod reads;
mod session;
mod sync;
mod timeouts;
mod wire;

pub use contract::Contract;
pub use host::{Host, Micros, Newcomer, Pool, Presence, Queued, Slot};
pub use timeouts::ReadTimeouts;
pub use wire::{Answer, Call, Code, Message, Status};
