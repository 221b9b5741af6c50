//! A stream that does not hold a command up after Ctrl-C.
//!
//! A write to a pipe that nobody reads blocks for ever, and no portable call ends it. So a thread
//! does the writing, and the command waits for that thread.

use std::io::{self, ErrorKind, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use crate::{interrupt, threads};

/// How long a write may still take after Ctrl-C.
const GRACE: Duration = Duration::from_millis(250);
/// How long to wait for room in a stream that another program has left non-blocking.
const RETRY: Duration = Duration::from_millis(10);
/// A pipe takes this much whole or not at all, so the count of bytes written stays exact.
const PIECE: usize = 4096;

type Open = fn() -> io::Result<Box<dyn Write>>;

pub enum Output {
    Threaded {
        pieces: Sender<Vec<u8>>,
        results: Receiver<io::Result<usize>>,
    },
    /// There was no memory for the thread, and that is just what must be told.
    Direct(Open),
    /// A write was still blocked after Ctrl-C.
    Abandoned,
}

impl Output {
    pub fn new(open: Open) -> Self {
        let (pieces, inbox) = mpsc::channel::<Vec<u8>>();
        let (outbox, results) = mpsc::channel();
        let writer = threads::spawn(move || {
            let mut stream = open();
            for piece in inbox {
                let _ = outbox.send(match &mut stream {
                    Ok(stream) => write(stream, &piece),
                    Err(error) => Err(io::Error::other(error.to_string())),
                });
            }
        });
        match writer {
            Ok(()) => Self::Threaded { pieces, results },
            Err(_) => Self::Direct(open),
        }
    }
}

fn write(stream: &mut impl Write, bytes: &[u8]) -> io::Result<usize> {
    loop {
        match stream.write(bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => thread::sleep(RETRY),
            written => return written,
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let blocked = || io::Error::other("interrupted while its reader was not reading");
        let (pieces, results) = match self {
            Self::Threaded { pieces, results } => (pieces, results),
            Self::Direct(open) => return write(&mut open()?, bytes),
            Self::Abandoned => return Err(blocked()),
        };
        let piece = &bytes[..bytes.len().min(PIECE)];
        pieces.send(piece.to_vec()).map_err(io::Error::other)?;
        loop {
            let is_last_chance = interrupt::is_requested();
            match results.recv_timeout(GRACE) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Timeout) if !is_last_chance => {}
                Err(_) => break,
            }
        }
        *self = Self::Abandoned;
        Err(blocked())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
