//! A pool of reused `WDFREQUEST`s for any I/O target, in two forms.
//!
//! - A [`Stream`] keeps all of its requests pending, and hands their results to a [`Consumer`] in
//!   the order of sending. It backs off, stops and restarts by itself.
//! - A [`Pool`] lends its requests out one at a time: take, send, give back.
//!
//! Both allocate everything when they are created, and nothing afterwards.

#![no_std]
#![forbid(unsafe_code)]
#![deny(
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used,
    clippy::expect_used
)]

extern crate alloc;

mod completion;
mod config;
mod consumer;
mod pool;
mod sender;
mod stream;

pub use config::Config;
pub use consumer::{Consumer, Outcome, Returned, Served};
pub use pool::Pool;
pub use pool_state::{Outstanding, Snapshot};
pub use stream::{Statistics, Stream};

use kmdf::request::{Created, Done, Idle, Request};

/// A pooled request that is ready to be filled and sent.
pub type Fresh<'d> = Request<'d, Created, Idle>;
/// A pooled request that has come back.
pub type Completed<'d> = Request<'d, Created, Done>;
/// The same as [`Completed`].
#[deprecated = "use `Completed`"]
pub type Spent<'d> = Completed<'d>;
