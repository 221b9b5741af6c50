//! Data and errors that have been read ahead, in their order.

use alloc::collections::{TryReserveError, VecDeque};
use alloc::vec::Vec;

use readahead_protocol::filter::Framing;

/// How many messages, or errors and stretches of bytes before them, the buffer can tell apart.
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
    ring: Vec<u8>,
    /// Where the next byte goes.
    end: usize,
    len: usize,
    /// What the oldest bytes are divided into. Those that follow are one run that may still grow.
    runs: VecDeque<Run<E>>,
    bytes_in_runs: usize,
    /// The ring's size, or `len` while `runs` could not take an error and the bytes before it.
    limit: usize,
    framing: Framing,
}

impl<E: Copy + Eq> Buffer<E> {
    pub fn new(capacity: usize, framing: Framing) -> Result<Self, TryReserveError> {
        let (mut ring, mut runs) = (Vec::new(), Vec::new());
        ring.try_reserve_exact(capacity)?;
        ring.resize(capacity, 0);
        runs.try_reserve_exact(most_runs(framing).min(capacity) + 1)?;
        Ok(Self {
            ring,
            end: 0,
            len: 0,
            runs: runs.into(),
            bytes_in_runs: 0,
            limit: capacity,
            framing,
        })
    }

    /// How many bytes it holds.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it holds neither bytes nor errors.
    pub fn is_empty(&self) -> bool {
        self.len == 0 && self.runs.is_empty()
    }

    /// The length of the oldest message, if it keeps messages apart and no error comes first.
    pub fn message_length(&self) -> Option<usize> {
        match (self.framing, self.runs.front()?) {
            (Framing::Messages, Run::Bytes(length)) => Some(*length as usize),
            _ => None,
        }
    }

    /// How many bytes one push may add. An error needs room for one.
    pub fn room(&self) -> usize {
        self.limit - self.len
    }

    pub fn push(&mut self, data: &[u8]) {
        let before_the_end = self.ring.len() - self.end;
        match data.split_at_checked(before_the_end) {
            None => self.append(data),
            Some((first, second)) => {
                self.append(first);
                self.end = 0;
                self.append(second);
            }
        }
        if self.framing == Framing::Messages {
            self.end_run();
        }
    }

    /// `data` does not go round the ring's end.
    fn append(&mut self, data: &[u8]) {
        if let Some(place) = self.ring.get_mut(self.end..self.end + data.len()) {
            place.copy_from_slice(data);
            self.end += data.len();
            self.len += data.len();
        }
    }

    /// A repeat adds nothing, so a device that keeps failing cannot fill the buffer.
    pub fn push_error(&mut self, error: E) {
        self.end_run();
        if self.runs.back() != Some(&Run::Error(error)) {
            self.runs.push_back(Run::Error(error));
            self.update_limit();
        }
    }

    fn end_run(&mut self) {
        if self.len != self.bytes_in_runs {
            self.runs
                .push_back(Run::Bytes((self.len - self.bytes_in_runs) as u32));
            self.bytes_in_runs = self.len;
            self.update_limit();
        }
    }

    fn update_limit(&mut self) {
        let has_two_runs_free = self.runs.len() + 2 <= self.runs.capacity();
        self.limit = if has_two_runs_free {
            self.ring.len()
        } else {
            self.len
        };
    }

    /// Gives `output` up to `most` bytes of the oldest run, or returns the error that is next. What
    /// is left of a message stays, as a message of its own.
    pub fn pop(&mut self, most: usize, mut output: impl FnMut(&[u8])) -> Result<(), E> {
        let run = self.pop_run(most);
        let count = run.unwrap_or(0);
        let start = self
            .end
            .checked_sub(self.len)
            .unwrap_or(self.end + self.ring.len() - self.len);
        let (wrapped, oldest) = self.ring.split_at_checked(start).unwrap_or_default();
        output(oldest.get(..count).unwrap_or(oldest));
        output(
            wrapped
                .get(..count.saturating_sub(oldest.len()))
                .unwrap_or_default(),
        );
        self.len -= count;
        self.update_limit();
        run.map(drop)
    }

    fn pop_run(&mut self, most: usize) -> Result<usize, E> {
        match self.runs.pop_front() {
            None => Ok(most.min(self.len)),
            Some(Run::Error(error)) => Err(error),
            Some(Run::Bytes(length)) => {
                let count = most.min(length as usize);
                if count < length as usize {
                    self.runs.push_front(Run::Bytes(length - count as u32));
                }
                self.bytes_in_runs -= count;
                Ok(count)
            }
        }
    }

    pub fn clear(&mut self) {
        (self.len, self.bytes_in_runs) = (0, 0);
        self.runs.clear();
        self.update_limit();
    }
}
