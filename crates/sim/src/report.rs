//! What a run leaves behind.

use std::fmt;
use std::time::Duration;

use crate::{DriverStats, Event};

/// The result of [`run`](crate::run).
#[derive(Debug)]
#[must_use = "a run can die or break a rule; see `expect_clean`"]
pub struct Outcome<T> {
    /// What the scenario returned, unless the run died first.
    pub value: Option<T>,
    /// What the simulator saw.
    pub report: Report,
}

impl<T> Outcome<T> {
    /// The scenario's value.
    ///
    /// # Panics
    ///
    /// With the report, unless it [is clean](Report::is_clean).
    #[track_caller]
    pub fn expect_clean(self) -> T {
        match self.value {
            Some(value) if self.report.is_clean() => value,
            _ => panic!("{}", self.report),
        }
    }
}

/// Everything the simulator saw in a run.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The seed that replays the run.
    pub seed: u64,
    /// Why the run died, if it did.
    pub fatal: Option<Fatal>,
    /// Rules broken, in order. Only the first thousand are kept.
    pub violations: Vec<Violation>,
    /// Debugger breakpoints, KMDF's verifier's and the drivers' own. The run steps over them.
    pub breaks: Vec<Break>,
    /// What drivers still held when they were unloaded.
    pub leaks: Vec<Leak>,
    /// Counters, in the order of loading.
    pub drivers: Vec<DriverStats>,
    /// The last thousand `DbgPrint` messages.
    pub debug_output: Vec<String>,
    /// The end of the trace.
    pub last_calls: Vec<Event>,
    /// Simulated time.
    pub elapsed: Duration,
    /// Scheduling points passed.
    pub steps: u64,
}

impl Report {
    /// The run did not die, and there was no violation, leak or breakpoint.
    pub fn is_clean(&self) -> bool {
        self.fatal.is_none()
            && self.violations.is_empty()
            && self.leaks.is_empty()
            && self.breaks.is_empty()
    }

    /// The counters of the driver last loaded under this name.
    pub fn driver(&self, name: &str) -> Option<&DriverStats> {
        self.drivers.iter().rfind(|driver| driver.name == name)
    }

    /// Whether `rule` was broken.
    pub fn has(&self, rule: Rule) -> bool {
        self.violations
            .iter()
            .any(|violation| violation.rule == rule)
    }

    fn headline(&self, verdict: &str) -> String {
        let Self { seed, elapsed, .. } = self;
        format!("seed {seed}, {elapsed:?} of simulated time: {verdict}")
    }

    /// The text for a run that was not clean: the verdict, the findings and the last calls.
    pub(crate) fn ended_by(&self, verdict: &str) -> String {
        let mut lines = vec![self.headline(verdict)];
        lines.extend(self.violations.iter().map(Violation::to_string));
        for Break { call, message } in &self.breaks {
            lines.push(format!("breakpoint in {call}: {message}"));
        }
        lines.push("last calls:".to_owned());
        lines.extend(self.last_calls.iter().map(Event::to_string));
        lines.join("\n")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&match &self.fatal {
            Some(fatal) => self.ended_by(&fatal.to_string()),
            None if self.is_clean() => self.headline("clean"),
            None => self.ended_by("finished with findings"),
        })
    }
}

/// Why a run died.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fatal {
    /// A driver, the framework or the kernel called `KeBugCheckEx`.
    BugCheck {
        /// The stop code.
        code: u32,
        /// Its parameters.
        parameters: [u64; 4],
    },
    /// A Rust driver panicked.
    Panic {
        /// The source file.
        file: String,
        /// The line in it.
        line: u32,
    },
    /// An access violation, a stack overflow or an invalid instruction.
    Fault {
        /// The address that was touched.
        address: u64,
        /// The code that touched it.
        place: String,
    },
    /// A driver used something that the simulator does not model.
    Unmodelled {
        /// The function, or the feature of it.
        function: String,
    },
    /// Nothing can make progress. The violations say who waits for what.
    Hang,
    /// The last of the violations stopped the run.
    Violation,
}

impl fmt::Display for Fatal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BugCheck {
                code,
                parameters: [a, b, c, d],
            } => {
                write!(f, "bug check {code:#X} ({a:#x}, {b:#x}, {c:#x}, {d:#x})")
            }
            Self::Panic { file, line } => write!(f, "the driver panicked at {file}:{line}"),
            Self::Fault { address, place } => write!(f, "fault at address {address:#x} in {place}"),
            Self::Unmodelled { function } => write!(f, "the simulator does not model {function}"),
            Self::Hang => write!(f, "the run hangs"),
            Self::Violation => write!(f, "stopped at a violation"),
        }
    }
}

/// A mistake that the simulator's verifier caught.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// The rule broken.
    pub rule: Rule,
    /// The driver at fault, where that is known.
    pub driver: String,
    /// The call or callback in which it was caught.
    pub call: &'static str,
    /// What went wrong.
    pub message: String,
    /// The latest steps in the life of the request concerned, oldest first.
    pub history: Vec<String>,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.rule)?;
        if !self.driver.is_empty() {
            write!(f, " by {}", self.driver)?;
        }
        if !self.call.is_empty() {
            write!(f, " in {}", self.call)?;
        }
        write!(f, ": {}", self.message)?;
        if !self.history.is_empty() {
            write!(f, " (history: {})", self.history.join(", "))?;
        }
        Ok(())
    }
}

/// A debugger breakpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Break {
    /// The call or callback that ran it.
    pub call: &'static str,
    /// Why.
    pub message: String,
}

/// Something a driver still held when it was unloaded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leak {
    /// The driver.
    pub driver: String,
    /// The block, IRP or object.
    pub what: String,
}

/// The rules of the simulator's verifier. The first seven are named after Microsoft's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Rule {
    /// `DriverEntry`, and nothing else, calls `WdfDriverCreate`, before other framework calls.
    DriverCreate,
    /// A delivered request is not used once it is completed or back in a queue.
    InvalidReqAccess,
    /// A created request is not used once it is deleted.
    InvalidReqAccessLocal,
    /// A function is not called from a callback that runs above its highest IRQL.
    KmdfIrql,
    /// The same after the driver raised the IRQL itself; and it restores what it raises.
    KmdfIrql2,
    /// A call whose arguments ask for waiting or paged memory is made at an IRQL that allows it.
    KmdfIrqlExplicit,
    /// A delivered request whose send failed is completed, and not with success.
    ReqSendFail,
    /// An asynchronous send has a completion routine, set since the last reuse or completion.
    SendWithoutRoutine,
    /// A request is formatted after its last reuse or completion, before it is sent.
    SendWithoutFormat,
    /// A request in flight is not reused, formatted, sent, completed or deleted.
    RequestInFlight,
    /// A request is not completed while another is formatted with its memory.
    MemoryStillLent,
    /// Nothing is completed twice.
    DoubleCompletion,
    /// Every delivered request is completed.
    MissingCompletion,
    /// A created request is deleted, not completed.
    CompleteCreatedRequest,
    /// Marking and unmarking pair up.
    CancelProtocol,
    /// A delivered request is not reused after its sender has cancelled it.
    CancelErased,
    /// A handle names a live object of the right type.
    InvalidHandle,
    /// Arguments keep to the function's contract.
    InvalidParameter,
    /// An IRP is alive and has the stack locations it needs.
    IrpMisuse,
    /// Locks are released by their holder, once, and before the callback returns.
    LockMisuse,
    /// Nothing outside a block is touched.
    PoolOverrun,
    /// A freed block is not touched.
    UseAfterFree,
    /// Only live pool blocks are freed.
    BadFree,
    /// Paged memory is not touched at `DISPATCH_LEVEL`.
    PagedAtDispatch,
    /// Nothing is left at unload.
    Leak,
    /// The kernel stack stays within 24 KiB.
    StackUse,
    /// A CPU does not stay at `DISPATCH_LEVEL` for too long.
    DispatchTime,
    /// No thread waits for a lock that will never be released.
    Deadlock,
    /// The scenario makes progress.
    Hang,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
