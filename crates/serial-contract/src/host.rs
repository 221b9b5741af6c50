//! All that the contract needs from the driver around it.

use crate::{Answer, Call, Code, Status};

/// A time since some fixed moment, or a delay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Micros(pub u64);

impl Micros {
    pub(crate) const fn from_millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1000))
    }

    pub(crate) const fn plus(self, delay: Self) -> Self {
        Self(self.0.saturating_add(delay.0))
    }
}

/// What Plug and Play and the power manager have told the filter, which hears before the port does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Started, and in D0.
    Running,
    /// Asleep or stopped.
    Stopped,
    /// Gone for good, though a handle may be open.
    Removed,
}

/// One of the filter's own control requests. Each carries one call at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot {
    /// For `WAIT_ON_MASK`.
    Wait,
    /// For `SET_QUEUE_SIZE`, which a port may queue behind reads.
    Resize,
    /// For calls that a port answers promptly.
    Prompt,
}

impl Slot {
    /// All three. Answers that are waiting are told in this order, so that the answer to a prompt
    /// call comes after any that the port gave before it.
    pub const ALL: [Self; 3] = [Self::Wait, Self::Resize, Self::Prompt];
}

/// A client request that the contract has yet to look at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Newcomer {
    /// A read of at least one byte.
    Read,
    /// A control request.
    Call(Call),
    /// A control request with a buffer that is too short.
    TooShort(Code),
}

/// A client request that waits its turn with the reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queued {
    /// A read of this many bytes.
    Read(usize),
    /// What [`Host::queue_newcomer`] put there.
    Resize(Call),
}

/// The pool's reads that have been sent, and whose results have not reached the buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pool {
    /// How many there are.
    pub requests: usize,
    /// How many of them are with the port.
    pub in_flight: usize,
    /// The bytes that the others have brought.
    pub bytes: usize,
}

/// The driver. No method may call the contract: what follows from one is reported later.
///
/// It holds at most three client requests for the contract: a newcomer, a read and a wait. The client
/// can cancel any of them at any moment, and a method that finds its request gone does nothing.
pub trait Host {
    /// The time.
    fn now(&self) -> Micros;
    /// Starts or moves the one timer, which ends in [`Contract::timer_fired`](crate::Contract::timer_fired).
    fn start_timer(&mut self, delay: Micros);
    /// The state of the device.
    fn presence(&self) -> Presence;

    /// Sends one of the filter's own requests, which ends in [`Contract::answered`](crate::Contract::answered).
    fn send(&mut self, slot: Slot, call: Call);
    /// Cancels it.
    fn cancel(&mut self, slot: Slot);

    /// The port has taken the pool's time-outs: the pool's session begins.
    fn open_pool(&mut self);
    /// Ends the pool's session, and empties the buffer.
    fn close_pool(&mut self);
    /// The contract has let go of the handle: it is closed, or the port `refused` the time-outs.
    fn session_ended(&mut self, refused: bool);
    /// Lets the pool send. It starts stopped, and this call and the next alternate.
    fn start_pool(&mut self);
    /// Stops it, and cancels its reads.
    fn stop_pool(&mut self);
    /// The pool at this moment.
    fn pool(&self) -> Pool;
    /// Whether its oldest result is waiting for room in the buffer.
    fn is_pool_blocked(&self) -> bool;
    /// Ends the wait of its back-off.
    fn hurry_pool(&mut self);
    /// While this is on, the writes and control requests that do not come to the contract are to be
    /// cancelled. A port does so after a line error, with abort-on-error.
    fn set_aborting(&mut self, on: bool);

    /// How many bytes the buffer holds.
    fn buffered(&self) -> usize;
    /// The length of the oldest message in it, if it keeps messages apart.
    fn message_length(&self) -> Option<usize>;
    /// Drops its oldest `count` bytes.
    fn drop_bytes(&mut self, count: usize);
    /// Empties it, and drops the results of the pool, none of whose reads is in flight.
    fn clear(&mut self);

    /// How many requests wait in the queue of reads.
    fn queued_reads(&self) -> usize;
    /// Takes the oldest of them, and holds it as the read.
    fn next_read(&mut self) -> Option<Queued>;
    /// Whether the read is still held.
    fn has_read(&self) -> bool;
    /// Moves `count` bytes from the buffer to the read, and says whether it was still held.
    fn fill_read(&mut self, count: usize) -> bool;
    /// Fills the read likewise, and completes it. With an error it returns no bytes.
    fn finish_read(&mut self, status: Status, count: usize);

    /// Takes the oldest of the client's new requests, and holds it as the newcomer.
    fn next_newcomer(&mut self) -> Option<Newcomer>;
    /// Whether the newcomer is still held.
    fn has_newcomer(&self) -> bool;
    /// Completes it, and says whether it was still held.
    fn finish_newcomer(&mut self, answer: Answer) -> bool;
    /// Moves it to the end of the queue of reads.
    fn queue_newcomer(&mut self);
    /// Holds it as the read instead, as if it had come from that queue.
    fn hold_newcomer_as_read(&mut self) -> Option<Queued>;
    /// Holds it as the wait instead.
    fn hold_newcomer_as_wait(&mut self);

    /// Whether the wait is still held.
    fn has_wait(&self) -> bool;
    /// Completes it, and says whether it was still held.
    fn finish_wait(&mut self, answer: Answer) -> bool;
}
