//! Recording violations, breakpoints and bug checks.

use crate::boundary;
use crate::cells::List;
use crate::kernel::cpu::{self, Irql};
use crate::machine::{die, machine};
use crate::module::Module;
use crate::{Break, Fatal, Leak, Rule, Violation};

/// A mistake in a loop must not use up the host's memory.
const KEPT: usize = 1000;

const WDF_VIOLATION: u32 = 0x10D;

#[derive(Default)]
pub struct Findings {
    pub violations: List<Violation>,
    pub breaks: List<Break>,
    pub leaks: List<Leak>,
    pub debug_output: List<String>,
}

/// The first parameter of bug check `WDF_VIOLATION`.
#[derive(Clone, Copy)]
pub enum WdfBugCheck {
    RecursiveLock = 2,
    MemoryReferenced = 3,
    NullParameter = 4,
    InvalidHandle = 5,
    Request = 6,
    Object = 7,
}

/// A violation that has yet to be reported.
#[must_use]
pub struct Finding(Violation);

/// Blames the driver and call on top of the current thread's stack.
pub fn violation(rule: Rule, message: impl Into<String>) -> Finding {
    Finding(Violation {
        rule,
        driver: boundary::top_frame()
            .map_or("", |frame| frame.module.name)
            .to_owned(),
        call: current_call(),
        message: message.into(),
        history: Vec::new(),
    })
}

impl Finding {
    pub fn by(mut self, module: &Module) -> Self {
        module.name.clone_into(&mut self.0.driver);
        self
    }

    pub fn at(mut self, call: &'static str) -> Self {
        self.0.call = call;
        self
    }

    pub fn with_history(mut self, history: Vec<String>) -> Self {
        self.0.history = history;
        self
    }

    /// Records it and goes on whatever the configuration says.
    pub fn record(self) {
        let violations = &machine().findings.violations;
        if violations.len() < KEPT {
            violations.push(self.0);
        }
    }

    /// For a mistake that the real system survives, at least for now.
    pub fn report(self) {
        if machine().config.intended.contains(&self.0.rule) {
            return;
        }
        self.record();
        if machine().config.stop_on_violation {
            die(Fatal::Violation);
        }
    }

    /// For a mistake that stops the real system too.
    pub fn fatal(self, fatal: Fatal) -> ! {
        self.record();
        die(fatal)
    }

    pub fn bug_check(self, code: u32, parameters: [u64; 4]) -> ! {
        self.fatal(Fatal::BugCheck { code, parameters })
    }

    pub fn wdf_bug_check(self, kind: WdfBugCheck, second: u64, third: u64) -> ! {
        let globals = boundary::top_frame().map_or(0, |frame| frame.module.globals.0);
        self.bug_check(WDF_VIOLATION, [kind as u64, second, third, globals])
    }

    /// For a bad pointer or handle that the real system would follow.
    pub fn fault(self, address: u64) -> ! {
        let place = self.0.call.to_owned();
        self.fatal(Fatal::Fault { address, place })
    }
}

pub fn current_call() -> &'static str {
    boundary::top_frame().map_or("", |frame| frame.activity())
}

pub fn kmdf_verifier_on() -> bool {
    machine().config.kmdf_verifier
}

/// Where the real framework breaks into the debugger if its verifier is on.
pub fn kmdf_break(message: &str) {
    if kmdf_verifier_on() {
        breakpoint(message);
    }
}

pub fn breakpoint(message: &str) {
    let hit = Break {
        call: current_call(),
        message: message.to_owned(),
    };
    machine().findings.breaks.push_bounded(hit, KEPT);
}

/// A mistake that both verifiers catch.
pub fn misuse(rule: Rule, message: &str) {
    kmdf_break(message);
    violation(rule, message).report();
}

pub fn debug_print(message: String) {
    machine().findings.debug_output.push_bounded(message, KEPT);
}

pub fn leak(module: &Module, what: String) {
    violation(Rule::Leak, format!("{what} was never freed"))
        .by(module)
        .at("unload")
        .record();
    machine().findings.leaks.push(Leak {
        driver: module.name.to_owned(),
        what,
    });
}

/// Checks a limit that follows from a call's arguments. Returns whether it was kept.
pub fn require_irql(highest: Irql, because: &str) -> bool {
    let irql = cpu::irql();
    if irql > highest {
        let message = format!("{because} needs IRQL {highest} or lower, not {irql}");
        violation(Rule::KmdfIrqlExplicit, message).report();
    }
    irql <= highest
}
