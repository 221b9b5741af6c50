//! Standard input, in blocks, without ever waiting long for it.

use std::io::{self, ErrorKind, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{mem, thread};

use anyhow::{Context, Result};

use crate::stdio::{self, CANNOT_READ};
use crate::threads;

/// Input that keeps up is cut at multiples of this, however it arrives, so that a seed replays.
const BLOCK: usize = 64 << 10;

/// How long a pipe or a terminal has to fill a block before it counts as slow.
const PATIENCE: Duration = Duration::from_millis(100);

pub struct Input {
    pieces: Receiver<io::Result<Vec<u8>>>,
    gathered: Vec<u8>,
    patience: Duration,
    slow: bool,
    end: Option<io::Result<()>>,
}

impl Input {
    pub fn from_stdin() -> Result<Self> {
        let mut stdin = stdio::raw(io::stdin()).context(CANNOT_READ)?;
        let is_file = stdin.metadata().is_ok_and(|about| about.is_file());
        let (sender, pieces) = mpsc::sync_channel(2);
        let reader = threads::spawn(move || {
            let mut buffer = vec![0; BLOCK];
            loop {
                let piece = match stdin.read(&mut buffer) {
                    Ok(0) => break,
                    Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                    // Another program has left the stream non-blocking.
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {
                        thread::sleep(PATIENCE / 10);
                        continue;
                    }
                    result => result.map(|length| buffer[..length].to_vec()),
                };
                let failed = piece.is_err();
                if sender.send(piece).is_err() || failed {
                    break;
                }
            }
        });
        reader.context("cannot start a thread to read standard input")?;
        Ok(Self {
            pieces,
            gathered: Vec::new(),
            patience: if is_file { Duration::MAX } else { PATIENCE },
            slow: false,
            end: None,
        })
    }

    /// The next block, which is short or empty when the input is slow. A caller that is `busy` with
    /// earlier bytes is not kept waiting for slow input.
    pub fn next_block(&mut self, busy: bool) -> Vec<u8> {
        let started = Instant::now();
        let patience = match self.slow && busy {
            true => Duration::ZERO,
            false => self.patience,
        };
        while self.gathered.len() < BLOCK && self.end.is_none() {
            let left = patience.saturating_sub(started.elapsed());
            match self.pieces.recv_timeout(left) {
                Ok(Ok(piece)) => self.gathered.extend(piece),
                Ok(Err(error)) => self.end = Some(Err(error)),
                Err(RecvTimeoutError::Disconnected) => self.end = Some(Ok(())),
                Err(RecvTimeoutError::Timeout) => break,
            }
        }
        self.slow = self.gathered.len() < BLOCK;
        let rest = self.gathered.split_off(self.gathered.len().min(BLOCK));
        mem::replace(&mut self.gathered, rest)
    }

    /// Whether every block has been taken.
    pub fn is_exhausted(&self) -> bool {
        self.end.is_some() && self.gathered.is_empty()
    }

    /// The error that ended the input, if one did.
    pub fn into_result(self) -> Result<()> {
        self.end.unwrap_or(Ok(())).context(CANNOT_READ)
    }
}
