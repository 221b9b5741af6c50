//! The driver's side of a stream.

use kmdf::request::Operation;
use kmdf::{File, Status};

use crate::Stream;

/// Whether a call dealt with a waiting client. If it did, others may be waiting behind that one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Served {
    /// No client was waiting.
    Nobody,
    /// The stream will ask again, as after [`Stream::demand`].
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
    /// Before it starts a backlog, it must look for a waiting client or return
    /// [`Served::Somebody`]: a client that came while there was none may not have been announced.
    fn take(
        &mut self,
        state: &Self::State,
        file: Option<&File<'d>>,
        outcome: Outcome<'_>,
    ) -> Served;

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

    /// Drops the backlog, because the stream was closed or purged.
    fn discard(&mut self, state: &Self::State) {}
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
