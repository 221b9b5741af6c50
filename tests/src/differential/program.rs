//! A client, its line and its machine, as data.

use std::fmt;
use std::time::Duration;

use crate::rig::Value;
use crate::serial::codes::*;
use crate::serial::{Conditions, Quirks};

/// Everything that one seed decides.
#[derive(Clone, Debug)]
pub struct Program {
    /// The schedule and the clock.
    pub conditions: Conditions,
    /// The port.
    pub quirks: Quirks,
    /// The filter's settings.
    pub settings: Vec<Value>,
    /// What happens on the line, and when.
    pub line: Vec<(Duration, Arrival)>,
    /// What the client does, on one thread, once it has opened the port.
    pub steps: Vec<Step>,
}

/// Something that the far end does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Arrival {
    Bytes(Vec<u8>),
    FramingError,
    Cts,
}

/// Names a call, for the steps that refer to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Label(pub usize);

/// A delay that ends at a microsecond of the millisecond that nothing else in its program uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delay {
    pub at_least_ms: u64,
    pub residue: u64,
}

impl Delay {
    /// How long it lasts if it begins at `now`.
    pub fn from(self, now: Duration) -> Duration {
        let to_residue = (self.residue + 1000 - now.as_micros() as u64 % 1000) % 1000;
        Duration::from_micros(self.at_least_ms * 1000 + to_residue)
    }
}

/// A step begins in the instant in which the one before it ends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Does something else.
    Pause(Delay),
    /// Makes a call that a port answers at once, and waits for the answer.
    Call(Label, Call),
    /// Makes an overlapped call.
    Begin(Label, Call),
    /// Waits for an overlapped call, but no longer than this.
    Await(Label, Delay),
    /// Cancels a call, and waits for its end.
    Cancel(Label),
    /// Cancels what is pending, closes, and opens again: at once, or after a delay.
    Reopen(Option<Delay>),
    /// The machine sleeps and wakes. Nothing on it runs meanwhile, so no time passes.
    Sleep,
}

/// A request to the port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    Read(usize),
    Write(Vec<u8>),
    Control {
        code: u32,
        input: Vec<u8>,
        output: usize,
    },
}

impl Call {
    /// Whether it is none of the filter's business, and yet bears on a wait or shows a resize.
    pub fn passes_through(&self) -> bool {
        match self {
            Self::Read(_) => false,
            Self::Write(_) => true,
            Self::Control { code, .. } => matches!(*code, GET_HANDFLOW | GET_PROPERTIES),
        }
    }

    /// `read`, `write`, or the control code's name.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Read(_) => "read",
            Self::Write(_) => "write",
            Self::Control { code, .. } => {
                let known = CONTROLS.iter().find(|known| known.0 == *code);
                known.map_or("unknown control", |known| known.1)
            }
        }
    }
}

/// Data, as text cut short.
pub struct Text<'a>(pub &'a [u8]);

impl fmt::Display for Text<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shown, rest) = self.0.split_at(self.0.len().min(24));
        let more = if rest.is_empty() { "" } else { "..." };
        let (count, shown) = (self.0.len(), shown.escape_ascii());
        write!(formatter, "{count} B `{shown}`{more}")
    }
}

/// A control structure: its `ULONG`s, with M for `MAXULONG`, or its bytes if it has an odd size.
pub struct Structure<'a>(pub &'a [u8]);

impl fmt::Display for Structure<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (words, []) = self.0.as_chunks() else {
            return write!(formatter, "{:02x?}", self.0);
        };
        let show = |&bytes: &[u8; 4]| match u32::from_le_bytes(bytes) {
            MAX => "M".to_owned(),
            large @ 0x10000.. => format!("{large:#x}"),
            small => small.to_string(),
        };
        let words = Vec::from_iter(words.iter().map(show));
        write!(formatter, "({})", words.join(", "))
    }
}

/// A simulated time, in milliseconds.
pub struct At(pub Duration);

impl fmt::Display for At {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:8.3}", self.0.as_secs_f64() * 1000.0)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "#{}", self.0)
    }
}

impl fmt::Display for Delay {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (at_least, residue) = (self.at_least_ms, self.residue);
        write!(formatter, "{at_least} ms and on to .{residue:03}")
    }
}

impl fmt::Display for Call {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.name())?;
        match self {
            Self::Read(length) => write!(formatter, " {length}"),
            Self::Write(bytes) => write!(formatter, " {}", Text(bytes)),
            Self::Control { input, output, .. } => match input.is_empty() {
                true => write!(formatter, " into {output} B"),
                false => write!(formatter, " {}", Structure(input)),
            },
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pause(delay) => write!(formatter, "pause {delay}"),
            Self::Call(label, call) => write!(formatter, "{label} {call}"),
            Self::Begin(label, call) => write!(formatter, "{label} {call}, overlapped"),
            Self::Await(label, delay) => write!(formatter, "wait for {label}, at most {delay}"),
            Self::Cancel(label) => write!(formatter, "cancel {label}"),
            Self::Reopen(None) => write!(formatter, "close and open"),
            Self::Reopen(Some(delay)) => write!(formatter, "close, pause {delay}, open"),
            Self::Sleep => write!(formatter, "the machine sleeps and wakes"),
        }
    }
}

impl fmt::Display for Program {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "Machine: {}", self.conditions)?;
        writeln!(formatter, "Port: {:?}", self.quirks)?;
        writeln!(formatter, "Settings: {:?}\nLine:", self.settings)?;
        for (at, arrival) in &self.line {
            match arrival {
                Arrival::Bytes(bytes) => writeln!(formatter, "  {} {}", At(*at), Text(bytes)),
                other => writeln!(formatter, "  {} {other:?}", At(*at)),
            }?;
        }
        writeln!(formatter, "Client:")?;
        (self.steps.iter()).try_for_each(|step| writeln!(formatter, "    {step}"))
    }
}
