//! The trace: one event for each crossing between a driver and the system.

use std::cell::RefCell;
use std::fmt;
use std::time::Duration;

use crate::Status;
use crate::cells::List;
use crate::kernel::thread;
use crate::machine::machine;

/// How many events a report ends with.
const RECENT_EVENTS: usize = 48;

/// One line of the trace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Simulated time.
    pub time: Duration,
    /// The CPU it happened on.
    pub cpu: u8,
    /// The simulated thread.
    pub thread: u32,
    /// The IRQL.
    pub irql: u8,
    /// The driver's name, or nothing for the system.
    pub driver: &'static str,
    /// What happened.
    pub kind: EventKind,
    /// The function, callback, PnP event or type of I/O.
    pub name: &'static str,
    /// The request concerned.
    pub request: Option<RequestId>,
    /// The status returned or delivered.
    pub status: Option<Status>,
    /// Bytes asked for, or on completion bytes transferred.
    pub length: Option<usize>,
}

/// The kinds of [`Event`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    /// A driver calls the framework or the kernel.
    Call,
    /// That call returns.
    Return,
    /// The framework enters a driver.
    Callback,
    /// That callback returns.
    CallbackReturn,
    /// The bottom device sees a PnP or power request.
    Pnp,
    /// A client issues I/O.
    Submit,
    /// A client's I/O completes.
    Complete,
}

/// Identifies a WDFREQUEST for the whole run; reuse does not change it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RequestId {
    /// Unique in the run.
    pub serial: u64,
    /// A driver created it; otherwise a queue delivered it.
    pub created: bool,
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = if self.created { "created" } else { "delivered" };
        write!(f, "{origin} request #{}", self.serial)
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self.kind {
            EventKind::Call => "calls",
            EventKind::Return => "back from",
            EventKind::Callback => "enters",
            EventKind::CallbackReturn => "leaves",
            EventKind::Pnp => "PnP",
            EventKind::Submit => "submits",
            EventKind::Complete => "completes",
        };
        let who = if self.driver.is_empty() {
            "system"
        } else {
            self.driver
        };
        let Self {
            cpu,
            thread,
            irql,
            name,
            ..
        } = self;
        let milliseconds = self.time.as_secs_f64() * 1e3;
        write!(
            f,
            "{milliseconds:10.3} ms cpu{cpu} thread{thread:<3} irql{irql} {who} {verb} {name}"
        )?;
        if let Some(request) = self.request {
            write!(f, ", {request}")?;
        }
        if let Some(status) = self.status {
            write!(f, ", {status}")?;
        }
        if let Some(length) = self.length {
            write!(f, ", {length} bytes")?;
        }
        Ok(())
    }
}

/// The optional parts of an event.
#[derive(Clone, Copy, Default)]
pub(crate) struct Details {
    pub request: Option<RequestId>,
    pub status: Option<Status>,
    pub length: Option<usize>,
}

type Observer = Box<dyn FnMut(&Event)>;

#[derive(Default)]
pub(crate) struct Trace {
    pub recent: List<Event>,
    pub observers: RefCell<Vec<Observer>>,
}

pub(crate) fn emit(driver: &'static str, kind: EventKind, name: &'static str, details: Details) {
    let machine = machine();
    let thread = thread::current();
    let Details {
        request,
        status,
        length,
    } = details;
    let event = Event {
        time: machine.clock.now(),
        cpu: thread.cpu.get() as u8,
        thread: thread.id,
        irql: thread.irql.get(),
        driver,
        kind,
        name,
        request,
        status,
        length,
    };
    for observer in machine.trace.observers.borrow_mut().iter_mut() {
        observer(&event);
    }
    // A return with nothing to say would only push a useful line out of a report.
    if status.is_some() || kind != EventKind::Return {
        machine.trace.recent.push_bounded(event, RECENT_EVENTS);
    }
}
