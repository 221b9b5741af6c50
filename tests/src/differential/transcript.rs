//! What a client saw in one run, and how two runs are compared.

use std::fmt;
use std::time::Duration;

use kmdf_sim::Completion;

use super::program::{At, Call, Label, Structure, Text};
use crate::serial::PortLog;

/// One call.
#[derive(Clone, Debug)]
pub struct Entry {
    pub label: Label,
    pub call: Call,
    pub began: Duration,
    pub ended: Option<(Duration, Completion)>,
}

/// One run of a program.
#[derive(Clone, Debug, Default)]
pub struct Transcript {
    pub(super) entries: Vec<Entry>,
    /// The reads that brought bytes, in the order in which a completion port would report them.
    read_order: Vec<Label>,
    pub(super) port: PortLog,
    /// What the simulator objected to, or why the client gave up.
    pub(super) fault: Option<String>,
}

impl Transcript {
    pub(super) fn begin(&mut self, label: Label, call: &Call, now: Duration) -> usize {
        self.entries.push(Entry {
            label,
            call: call.clone(),
            began: now,
            ended: None,
        });
        self.entries.len() - 1
    }

    pub(super) fn end(&mut self, index: usize, completion: &Completion, now: Duration) {
        let entry = &mut self.entries[index];
        entry.ended = Some((now, completion.clone()));
        if matches!(entry.call, Call::Read(_)) && !completion.data.is_empty() {
            self.read_order.push(entry.label);
        }
    }

    pub(super) fn has_pending_control(&self) -> bool {
        (self.entries.iter())
            .any(|it| it.ended.is_none() && matches!(it.call, Call::Control { .. }))
    }

    /// Whether the port lost bytes.
    pub fn overran(&self) -> bool {
        self.port.lost != 0
    }

    /// The first way in which `other` differs, if times may be out by `tolerance`.
    pub fn difference(&self, other: &Self, tolerance: Duration) -> Option<String> {
        let agree = |(ours, theirs): &(&Entry, &Entry)| match (&ours.ended, &theirs.ended) {
            (Some(ours), Some(theirs)) => {
                ours.1 == theirs.1 && ours.0.abs_diff(theirs.0) <= tolerance
            }
            _ => false,
        };
        let mut pairs = self.entries.iter().zip(&other.entries);
        let (ours, theirs) = (&self.port, &other.port);
        (other.fault.clone())
            .or_else(|| {
                let (ours, theirs) = pairs.find(|pair| !agree(pair))?;
                Some(format!("A call ended differently:\n{ours}\n{theirs}"))
            })
            .or_else(|| unequal("The order of reads", &self.read_order, &other.read_order))
            .or_else(|| unequal("The count of lost bytes", &ours.lost, &theirs.lost))
            .or_else(|| unequal("What was written", &ours.writes, &theirs.writes))
            .or_else(|| {
                let what = "The list of time-outs left at each close";
                unequal(what, &ours.timeouts_at_close, &theirs.timeouts_at_close)
            })
            .or_else(|| {
                let what = "The list of control codes that came above PASSIVE_LEVEL";
                unequal(what, &ours.raised_controls, &theirs.raised_controls)
            })
    }
}

fn unequal<T: PartialEq + fmt::Debug>(what: &str, ours: &T, theirs: &T) -> Option<String> {
    (ours != theirs).then(|| format!("{what} differs:\n  {ours:?}\n  {theirs:?}"))
}

impl fmt::Display for Entry {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (began, label, call) = (At(self.began), self.label, &self.call);
        let Some((ended, done)) = &self.ended else {
            return write!(formatter, "  {began} {:11} {label} {call}: never ended", "");
        };
        let (ended, status) = (At(*ended), done.status);
        write!(formatter, "  {began} to {ended} {label} {call}: {status}")?;
        match call {
            _ if done.information != done.data.len() => {
                write!(formatter, ", a count of {}", done.information)
            }
            _ if done.data.is_empty() => Ok(()),
            Call::Control { .. } => write!(formatter, " {}", Structure(&done.data)),
            _ => write!(formatter, " {}", Text(&done.data)),
        }
    }
}

impl fmt::Display for Transcript {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.entries.iter()).try_for_each(|entry| writeln!(formatter, "{entry}"))
    }
}
