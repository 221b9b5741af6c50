//! The state machine of request-pool's stream: order, back-off and stop, with no kernel in it.
//!
//! It lives under one lock. Any thread may tell it what has happened. One thread at a time asks
//! it for the [next](Machine::next) [`Step`], drops the lock, performs the step, and asks again.
//! That one thread is the only sender and the only canceller, so a cancel can neither be overtaken
//! by a resend nor hit a later use of its request.

#![no_std]
#![forbid(unsafe_code)]
#![deny(
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used,
    clippy::expect_used
)]

extern crate alloc;

mod machine;
mod pace;

pub use machine::{Machine, Outstanding, Snapshot};

/// A request, as far as the machine cares.
pub trait Pooled {
    /// What cancels the request while it is away.
    type Canceller: Copy;

    /// The request's canceller.
    fn canceller(&mut self) -> Self::Canceller;

    /// How many bytes its last trip moved. None means that it was empty, failed or was cancelled.
    fn transferred(&self) -> usize;
}

/// Where the results go.
pub trait Sink {
    /// The most bytes that it can take now. With no room at all, it takes no empty result either.
    fn room(&self) -> usize;

    /// Whether it holds anything that a client has yet to ask for.
    fn has_backlog(&self) -> bool;
}

/// A send's place in the order. It travels with the request, and comes back in
/// [`Machine::complete`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub usize);

/// Something to do with the lock dropped. `S` is what a session is opened with.
#[derive(Debug)]
pub enum Step<R: Pooled, S> {
    /// Give the oldest result to the sink. Then send the request again with the ticket or, if
    /// there is none, [bring it home](Machine::come_home).
    Take(R, Option<Ticket>),
    /// Send a request that was at home.
    Send(R, Ticket),
    /// Cancel a request that is away.
    Cancel(R::Canceller),
    /// A client may be waiting, and the sink has a backlog: serve one.
    Serve,
    /// A client may be waiting, and the stream is paused with nothing left: pass one on.
    PassOn,
    /// Call [`Machine::tick`] in this many milliseconds.
    Wait(u32),
    /// Empty the sink.
    Discard,
    /// A session begins.
    Begin(S),
    /// The session's requests are all home: empty the sink, and let go of the session.
    End,
}
