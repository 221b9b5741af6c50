//! The `serial` personality: a COM port that behaves as Microsoft's serial sample does.
//!
//! `port` and the modules under it are the port without its requests, and make no framework call.
//! `queues` holds the requests, and `server` is the part of the engine that brings the two together.

mod control;
mod modem;
mod name;
mod port;
mod queues;
mod receiver;
mod server;
mod settings;
mod timeouts;
mod wire;

pub use name::claim_name;
pub use queues::Queues;
pub use server::{Serial, Server};
