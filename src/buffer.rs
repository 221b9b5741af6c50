//! Data and errors that have been read ahead, in their order.

use alloc::collections::{TryReserveError, VecDeque};

use readahead_protocol::filter::Framing;

/// How many messages, or stretches of bytes and errors between them, the buffer can tell apart.
const fn most_runs(framing: Framing) -> usize {
    match framing {
        Framing::Bytes => 1024,
        Framing::Messages => 16 * 1024,
    }
}

/// One client read never takes from two runs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Run<E> {
    Bytes(u32),
    Error(E),
}

/// A queue of bytes and errors `E`. Filled within its [room](Buffer::room), it never allocates.
pub struct Buffer<E> {
    bytes: VecDeque<u8>,
    runs: VecDeque<Run<E>>,
    framing: Framing,
}

impl<E: Copy + Eq> Buffer<E> {
    pub fn new(capacity: usize, framing: Framing) -> Result<Self, TryReserveError> {
        let (mut bytes, mut runs) = (VecDeque::new(), VecDeque::new());
        bytes.try_reserve_exact(capacity)?;
        runs.try_reserve_exact(most_runs(framing).min(capacity))?;
        Ok(Self {
            bytes,
            runs,
            framing,
        })
    }

    /// How many bytes it holds.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Whether it holds neither bytes nor errors.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// How many bytes one push may add. An error needs room for one.
    pub fn room(&self) -> usize {
        if self.runs.len() == self.runs.capacity() {
            return 0;
        }
        self.bytes.capacity() - self.bytes.len()
    }

    pub fn push(&mut self, data: &[u8]) {
        self.bytes.extend(data);
        match self.runs.back_mut() {
            Some(Run::Bytes(length)) if self.framing == Framing::Bytes => {
                *length += data.len() as u32
            }
            _ => self.runs.push_back(Run::Bytes(data.len() as u32)),
        }
    }

    /// A repeat adds nothing, so a device that keeps failing cannot fill the buffer.
    pub fn push_error(&mut self, error: E) {
        if self.runs.back() != Some(&Run::Error(error)) {
            self.runs.push_back(Run::Error(error));
        }
    }

    /// Gives `output` up to `most` bytes of the oldest run, or returns the error that is next. What
    /// is left of a message stays, as a message of its own.
    pub fn pop(&mut self, most: usize, mut output: impl FnMut(&[u8])) -> Result<(), E> {
        let count = match self.runs.pop_front() {
            None => return Ok(()),
            Some(Run::Error(error)) => return Err(error),
            Some(Run::Bytes(length)) => {
                let count = most.min(length as usize).min(self.bytes.len());
                if count < length as usize {
                    self.runs.push_front(Run::Bytes(length - count as u32));
                }
                count
            }
        };
        let (front, back) = self.bytes.as_slices();
        output(front.get(..count).unwrap_or(front));
        output(
            back.get(..count.saturating_sub(front.len()))
                .unwrap_or(back),
        );
        self.bytes.drain(..count);
        Ok(())
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.runs.clear();
    }
}
