//! Counts what programs did, so that a generator that has stopped reaching something is noticed.

use std::collections::BTreeMap;

use kmdf_sim::{Completion, Status};

use super::program::{Call, Program, Step};
use super::transcript::{Entry, Transcript};
use crate::serial::codes::*;

/// How often each subject, such as `read`, had each outcome, such as `timed out with bytes`.
#[derive(Clone, Debug, Default)]
pub struct Coverage {
    counts: BTreeMap<(&'static str, &'static str), u64>,
    /// Calls compared.
    pub calls: u64,
    /// Bytes that reads brought.
    pub bytes: u64,
}

impl Coverage {
    /// How often `subject` had `outcome`.
    pub fn count(&self, subject: &'static str, outcome: &'static str) -> u64 {
        self.counts.get(&(subject, outcome)).copied().unwrap_or(0)
    }

    fn note(&mut self, subject: &'static str, outcome: &'static str) {
        *self.counts.entry((subject, outcome)).or_default() += 1;
    }

    pub(super) fn add(&mut self, program: &Program, transcript: &Transcript) {
        for step in &program.steps {
            match step {
                Step::Cancel(_) => self.note("client", "cancelled"),
                Step::Reopen(_) => self.note("client", "reopened"),
                Step::Sleep => self.note("client", "slept"),
                _ => {}
            }
        }
        for (index, entry) in transcript.entries.iter().enumerate() {
            self.add_call(entry, &transcript.entries[..index]);
        }
    }

    fn add_call(&mut self, entry: &Entry, earlier: &[Entry]) {
        let (name, Some((ended, done))) = (entry.call.name(), &entry.ended) else {
            return;
        };
        self.calls += 1;
        self.note(name, done.status.name().unwrap_or("another status"));
        if *ended > entry.began {
            self.note(name, "waited");
        }
        let end = |other: &Entry| other.ended.as_ref().map(|(at, _)| *at);
        if (earlier.iter()).any(|it| it.began < entry.began && end(it) == Some(entry.began)) {
            self.note(name, "began as another call ended");
        }
        if (earlier.iter())
            .any(|it| matches!(it.call, Call::Read(_)) && end(it) > Some(entry.began))
        {
            self.note(name, "began while a read waited");
        }
        match &entry.call {
            Call::Read(length) => self.add_read(*length, done),
            Call::Control { code, input, .. } if done.status == Status::SUCCESS => {
                self.add_control(name, *code, input, &done.data);
            }
            _ => {}
        }
    }

    fn add_read(&mut self, length: usize, done: &Completion) {
        self.bytes += done.data.len() as u64;
        let outcome = match (done.status, done.data.len()) {
            (Status::SUCCESS, 0) => "empty",
            (Status::SUCCESS, count) if count < length => "short",
            (Status::SUCCESS, _) => "full",
            (Status::TIMEOUT, 0) => "timed out empty",
            (Status::TIMEOUT, _) => "timed out with bytes",
            _ => return,
        };
        self.note("read", outcome);
    }

    fn add_control(&mut self, name: &'static str, code: u32, input: &[u8], output: &[u8]) {
        let mut flags = |word: u32, names: &[(u32, &'static str)]| {
            let set = names.iter().filter(|(flag, _)| word & flag != 0);
            set.for_each(|(_, outcome)| self.note(name, outcome));
        };
        match code {
            WAIT_ON_MASK if word(output, 0) == 0 => self.note(name, "no event"),
            WAIT_ON_MASK => {
                let received = [(EV_RXCHAR, "RXCHAR"), (EV_RXFLAG, "RXFLAG")];
                flags(word(output, 0), &received);
                let others = [(EV_TXEMPTY, "TXEMPTY"), (EV_CTS, "CTS"), (EV_ERR, "ERR")];
                flags(word(output, 0), &others);
            }
            PURGE => flags(
                word(input, 0),
                &[(RXABORT, "RXABORT"), (RXCLEAR, "RXCLEAR")],
            ),
            GET_COMMSTATUS => {
                flags(word(output, 0), &[(ERROR_FRAMING, "an error")]);
                flags(word(output, 2), &[(MAX, "bytes")]);
            }
            SET_TIMEOUTS => {
                let kind = match [0, 1, 2].map(|index| word(input, index)) {
                    [0, 0, 0] => "none",
                    [MAX, 0, 0] => "at once",
                    [MAX, _, MAX] => "undocumented",
                    [MAX, MAX, _] => "first byte",
                    [MAX, ..] => "what is there, or a total",
                    [0, ..] => "total",
                    [_, 0, 0] => "interval",
                    _ => "interval and total",
                };
                self.note(name, kind);
            }
            _ => {}
        }
    }
}
