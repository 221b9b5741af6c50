//! The differential test. A seed makes a serial client, what arrives on its line, and the filter's
//! settings. The client runs without the filter and with it, and must see the same.
//!
//! `docs/differential.md` says what is compared, and why no tie decides an outcome.

mod coverage;
mod generate;
mod play;
mod program;
mod shrink;
mod transcript;

use std::fmt::Write;
use std::ops::Range;
use std::sync::Mutex;
use std::thread;

pub use coverage::Coverage;
pub use play::{Side, play};
pub use program::Program;
pub use transcript::Transcript;

/// What some seeds came to.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// Programs whose two runs agreed.
    pub agreed: u64,
    /// Programs set aside, because the port overran without the filter.
    pub overran: u64,
    /// What the programs that agreed did.
    pub coverage: Coverage,
}

impl Totals {
    fn add(&mut self, program: &Program, without: &Transcript) {
        if without.overran() {
            self.overran += 1;
        } else {
            self.agreed += 1;
            self.coverage.add(program, without);
        }
    }
}

/// A program that could tell that the filter was there, or that the simulator objected to.
#[derive(Clone, Debug)]
pub struct Failure {
    /// Its seed.
    pub seed: u64,
    /// The smallest program found that still fails.
    pub program: Box<Program>,
    report: String,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { seed, report, .. } = self;
        write!(formatter, "{report}\nSeed {seed} failed. ")?;
        write!(formatter, "To replay it with a trace:\n    ")?;
        if let Some(path) = std::env::var_os(crate::OTHER_FILTER) {
            let quoted = path.to_string_lossy().replace('\'', r"'\''");
            write!(formatter, "{}='{quoted}' ", crate::OTHER_FILTER)?;
        }
        write!(formatter, "cargo xtask soak --only programs --seed {seed}")
    }
}

/// Two runs of one program that do not agree.
struct Difference {
    what: String,
    without: Transcript,
    other: Transcript,
    side: Side,
}

/// Plays `program` on the bare port and on each of `sides`. Returns what it saw on the bare port.
fn compare(program: &Program, sides: &[Side]) -> Result<Transcript, Box<Difference>> {
    let without = play(program, Side::Bare, |_| {});
    for &side in sides {
        let other = play(program, side, |_| {});
        let what = match side {
            // After an overrun the two clients have different bytes, as they should.
            Side::Filtered if without.overran() => other.fault.clone(),
            Side::Filtered => without.difference(&other, program.conditions.tick),
            _ => without.difference(&other, std::time::Duration::ZERO),
        };
        if let Some(what) = without.fault.clone().or(what) {
            return Err(Box::new(Difference {
                what,
                without,
                other,
                side,
            }));
        }
    }
    Ok(without)
}

/// Every seed is held to both: the first shows that it has no tie that decides anything.
pub const BOTH_SIDES: &[Side] = &[Side::BareRescheduled, Side::Filtered];

fn explain(seed: u64, sides: &[Side], difference: Box<Difference>) -> Failure {
    let mut last = difference;
    let program = shrink::shrink(Program::new(seed), |smaller| {
        compare(smaller, sides).map_err(|it| last = it).is_err()
    });
    let mut report = format!("{}\n\n{program}", last.what);
    for (side, transcript) in [(Side::Bare, &last.without), (last.side, &last.other)] {
        _ = write!(report, "\n{side}:\n{transcript}");
    }
    Failure {
        seed,
        program: Box::new(program),
        report,
    }
}

/// Runs `seeds` on every core, calling `passed` after each, up to the lowest seed that fails.
pub fn run_all(
    seeds: Range<u64>,
    sides: &[Side],
    passed: impl Fn() + Sync,
) -> Result<Totals, Failure> {
    let shared = Mutex::new((seeds, Totals::default(), Vec::new()));
    let lock = || shared.lock().expect("nothing panics under this lock");
    let next = || lock().0.next();
    let work = || {
        while let Some(seed) = next() {
            let program = Program::new(seed);
            let compared = compare(&program, sides);
            let (seeds, totals, differences) = &mut *lock();
            match compared {
                Ok(without) => totals.add(&program, &without),
                Err(difference) => {
                    seeds.start = seeds.end;
                    return differences.push((seed, difference));
                }
            }
            passed();
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let (_, totals, differences) = std::mem::take(&mut *lock());
    match differences.into_iter().min_by_key(|(seed, _)| *seed) {
        Some((seed, difference)) => Err(explain(seed, sides, difference)),
        None => Ok(totals),
    }
}
