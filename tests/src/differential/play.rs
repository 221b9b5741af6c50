//! Runs a program in the simulator.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use kmdf_sim::{File, Io, Request, Schedule, Sim};

use super::program::{Arrival, Call, Delay, Label, Program, Step};
use super::transcript::Transcript;
use crate::serial::{Bench, Port};

/// How long the client waits for what a port does at once.
const PATIENCE: Duration = Duration::from_secs(1);

/// What a program runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The port alone, under the sequential schedule.
    Bare,
    /// The port alone, under a random schedule.
    BareRescheduled,
    /// The filter above the port, under the program's own schedule.
    Filtered,
}

impl fmt::Display for Side {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Bare => "Without the filter",
            Self::BareRescheduled => "Without the filter, under another schedule",
            Self::Filtered => "With the filter",
        })
    }
}

/// Runs `program` once. `prepare` is called before the port is opened, to watch the run.
pub fn play(program: &Program, side: Side, prepare: impl FnOnce(Sim)) -> Transcript {
    let mut conditions = program.conditions.clone();
    let config = &mut conditions.config;
    match side {
        Side::Bare => config.schedule = Schedule::Sequential,
        Side::BareRescheduled => (config.schedule, config.cpus) = (Schedule::Random, 3),
        Side::Filtered => {}
    }
    let settings = (side == Side::Filtered).then_some(&program.settings[..]);
    // It is kept outside the run, so that one that crashes or hangs still leaves its calls.
    let transcript = Rc::new(RefCell::new(Transcript::default()));
    // The sample reports success for a request that is cancelled before its turn. The filter must
    // cope with that from below, and does not pass the slip on: it is held to `STATUS_CANCELLED`.
    let mut quirks = program.quirks;
    quirks.says_cancelled |= side != Side::Filtered;
    let port = |sim| Port::new(sim, quirks);
    let outcome = conditions.run(settings, port, |bench, port| {
        prepare(bench.sim);
        for (at, arrival) in &program.line {
            match arrival {
                Arrival::Bytes(bytes) => port.burst(*at, bytes),
                Arrival::FramingError => port.line_error(*at),
                Arrival::Cts => port.toggle_cts(*at),
            }
        }
        let result = Client::run(bench, &program.steps, &transcript);
        bench.sim.settle();
        (result, port.log())
    });
    let mut transcript = transcript.take();
    if let Some((result, log)) = outcome.value {
        (transcript.fault, transcript.port) = (result.err(), log);
    }
    if !outcome.report.is_clean() {
        transcript.fault = Some(outcome.report.to_string());
    }
    transcript
}

struct Client<'a> {
    bench: &'a Bench,
    file: File,
    calls: BTreeMap<Label, Io>,
    transcript: &'a Rc<RefCell<Transcript>>,
}

fn open(bench: &Bench) -> Result<File, String> {
    (bench.stack.open()).map_err(|status| format!("An open failed with {status}."))
}

impl<'a> Client<'a> {
    fn run(
        bench: &'a Bench,
        steps: &[Step],
        transcript: &'a Rc<RefCell<Transcript>>,
    ) -> Result<(), String> {
        let mut client = Self {
            bench,
            file: open(bench)?,
            calls: BTreeMap::new(),
            transcript,
        };
        steps.iter().try_for_each(|step| client.step(step))?;
        client.close();
        Ok(())
    }

    fn step(&mut self, step: &Step) -> Result<(), String> {
        match step {
            Step::Pause(delay) => self.pause(*delay),
            Step::Call(label, call) => _ = self.begin(*label, call).wait_timeout(PATIENCE),
            Step::Begin(label, call) => _ = self.begin(*label, call),
            Step::Await(label, delay) => {
                if let Some(io) = self.calls.get(label) {
                    io.wait_timeout(delay.from(self.bench.sim.now()));
                }
            }
            Step::Cancel(label) => self
                .calls
                .get(label)
                .into_iter()
                .for_each(|io| self.cancel(io)),
            Step::Reopen(delay) => {
                self.close();
                delay.iter().for_each(|delay| self.pause(*delay));
                self.file = open(self.bench)?;
            }
            Step::Sleep => {
                self.bench.stack.sleep();
                self.bench.stack.resume();
            }
        }
        Ok(())
    }

    fn pause(&self, delay: Delay) {
        self.bench.sim.sleep(delay.from(self.bench.sim.now()));
    }

    fn begin(&mut self, label: Label, call: &Call) -> Io {
        // Such a call goes straight to the port, and could overtake an overlapped one of this
        // instant. Windows promises no order between a call and one that has yet to end.
        if call.passes_through() && self.transcript.borrow().has_pending_control() {
            self.bench.sim.settle();
        }
        let request = match call {
            Call::Read(length) => Request::read(*length),
            Call::Write(bytes) => Request::write(bytes),
            Call::Control {
                code,
                input,
                output,
            } => Request::ioctl(*code, input, *output),
        };
        let (sim, transcript) = (self.bench.sim, self.transcript.clone());
        let index = transcript.borrow_mut().begin(label, call, sim.now());
        let request =
            request.on_complete(move |done| transcript.borrow_mut().end(index, done, sim.now()));
        let io = self.file.submit(request);
        self.calls.insert(label, io.clone());
        io
    }

    /// A cancel races whatever else happens to its request in the same instant, on any port, and
    /// either may win. So it comes last in its instant.
    fn cancel(&self, io: &Io) {
        self.bench.sim.settle();
        io.cancel();
        io.wait_timeout(PATIENCE);
    }

    /// Newest first, so that no read gets its turn from the end of the one before it.
    fn close(&mut self) {
        self.bench.sim.settle();
        for io in std::mem::take(&mut self.calls).values().rev() {
            if !io.is_done() {
                self.cancel(io);
            }
        }
        self.file.close();
    }
}
