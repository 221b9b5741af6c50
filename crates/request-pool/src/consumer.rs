//! The driver's side of a stream.

use kmdf::request::Operation;
use kmdf::{File, Status};

use crate::Stream;

/// Whether a call dealt with a waiting client. If it did, others may be waiting behind that one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Served {
    /// No client was dealt with.
    Nobody,
    /// One was, so the stream will call [`Consumer::serve`] for the next.
    Somebody,
}

/// Receives a stream's results.
///
/// The stream owns its consumer and makes one call at a time, so a consumer needs no lock of its
/// own. Calls come at IRQL <= `DISPATCH_LEVEL` on any thread, and may complete or send requests.
/// Only [`Consumer::room`] and [`Consumer::has_backlog`] run under the stream's lock.
///
/// A consumer that uses each result at once needs only [`Consumer::stream`] and
/// [`Consumer::take`]. The rest is for one that keeps results until a client asks for them.
#[expect(unused_variables, reason = "the defaults do nothing")]
pub trait Consumer<'d>: Send + Sized {
    /// The state of the device that has the stream.
    type State;

    /// Finds the stream in it.
    fn stream(state: &Self::State) -> &Stream<'d, Self>;

    /// The next result, in the order of sending. `file` is the one that the stream was opened with.
    ///
    /// If that leaves a backlog, the stream calls [`Consumer::serve`] next.
    fn take(
        &mut self,
        state: &Self::State,
        file: Option<&File<'d>>,
        outcome: Outcome<'_>,
    ) -> Served;

    /// The next result, if it moved no bytes. By default it goes to [`Consumer::take`] like any other.
    fn take_empty(
        &mut self,
        state: &Self::State,
        file: Option<&File<'d>>,
        status: Status,
        returned: Returned,
    ) -> Served {
        let outcome = Outcome {
            status,
            transferred: 0,
            data: &[],
        };
        self.take(state, file, outcome)
    }

    /// True promises that [`Consumer::take`] never leaves a client waiting whom the backlog could
    /// serve. That spares a fruitless [`Consumer::serve`] for each result that nobody waits for.
    fn serves_as_it_takes(&self) -> bool {
        false
    }

    /// The result just taken had `status` and no bytes, and no other request is with the target.
    /// Nothing more is sent until the back-off's delay has passed, or [`Stream::demand`] ends it.
    fn starved(&mut self, state: &Self::State, file: Option<&File<'d>>, status: Status) {}

    /// Fills the `input` of a write or a control request that is about to go out. It may shorten
    /// `operation`, which is the configured one.
    fn prepare(&mut self, input: &mut [u8], operation: Operation) -> Operation {
        operation
    }

    /// The most bytes that [`Consumer::take`] can accept now. A result that does not fit waits,
    /// with its request, until [`Consumer::serve`] or [`Consumer::discard`] has made room.
    fn room(&self) -> usize {
        usize::MAX
    }

    /// Whether it holds anything that a client has yet to ask for.
    fn has_backlog(&self) -> bool {
        false
    }

    /// Gives one waiting client something from the backlog.
    fn serve(&mut self, state: &Self::State, file: Option<&File<'d>>) -> Served {
        Served::Nobody
    }

    /// The stream is paused and has nothing left, so it cannot help a waiting client. Sending the
    /// client's own request to the target, from here, keeps the order.
    fn pass_on(&mut self, state: &Self::State, file: Option<&File<'d>>) -> Served {
        Served::Nobody
    }

    /// Drops the backlog, because the stream was closed, purged or told to discard.
    fn discard(&mut self, state: &Self::State) {}
}

/// When a result came back. It may have waited for room since, through a stop or a start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Returned {
    /// The stream was neither paused nor suspended.
    WhileRunning,
    /// It was, so a failure may tell only of the device's stop.
    WhilePaused,
}

/// How one request of a stream ended.
#[derive(Clone, Copy, Debug)]
pub struct Outcome<'a> {
    /// Its status. The stream's own cancels come as [`Status::CANCELLED`] too.
    pub status: Status,
    /// How many bytes it moved. None after an error.
    pub transferred: usize,
    /// The bytes that it brought. None for a write.
    pub data: &'a [u8],
}
