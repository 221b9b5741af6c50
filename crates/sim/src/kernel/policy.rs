//! The seeded choices of the scheduler.

use std::cell::Cell;

use crate::cells::{Counter, List};
use crate::{Config, Schedule};

/// Under PCT, a thread that has run this long is demoted, so that one that polls starves nobody.
const PCT_TIME_SLICE: u64 = 20_000;

/// SplitMix64. Written out because a seed must mean the same run in every version.
pub struct Rng(Cell<u64>);

impl Rng {
    pub fn new(seed: u64) -> Self {
        Self(Cell::new(seed))
    }

    pub fn next(&self) -> u64 {
        self.0
            .update(|state| state.wrapping_add(0x9E37_79B9_7F4A_7C15));
        let mut mixed = self.0.get();
        mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        mixed ^ (mixed >> 31)
    }

    pub fn below(&self, bound: u64) -> u64 {
        ((u128::from(self.next()) * u128::from(bound)) >> 64) as u64
    }
}

pub struct Policy {
    schedule: Schedule,
    pub rng: Rng,
    /// The random policy switches at one point in this many.
    odds: u64,
    /// The steps at which PCT demotes the running thread, in order.
    change_points: List<u64>,
    /// Demoted threads take ever lower priorities, all below the initial ones.
    lowest_priority: Counter,
}

impl Policy {
    pub fn new(config: &Config) -> Self {
        let rng = Rng::new(config.seed);
        let change_points = List::default();
        if let Schedule::Pct { depth, steps } = config.schedule {
            let mut points: Vec<u64> = (1..depth).map(|_| rng.below(steps)).collect();
            points.sort_unstable();
            points
                .into_iter()
                .for_each(|point| change_points.push(point));
        }
        let lowest_priority = Counter::default();
        lowest_priority.set(u64::MAX / 2);
        let odds = [3, 8, 24, 96][rng.below(4) as usize];
        Self {
            schedule: config.schedule,
            rng,
            odds,
            change_points,
            lowest_priority,
        }
    }

    pub fn initial_priority(&self) -> u64 {
        match self.schedule {
            Schedule::Pct { .. } => self.rng.next() | 1 << 63,
            _ => self.lowest_priority.sub(1),
        }
    }

    pub fn demote(&self, priority: &Cell<u64>) {
        priority.set(self.lowest_priority.sub(1));
    }

    /// Whether to choose again at this step, although the running thread could go on.
    pub fn reconsiders(&self, step: u64, priority: &Cell<u64>) -> bool {
        match self.schedule {
            Schedule::Sequential => false,
            Schedule::Random => self.rng.below(self.odds) == 0,
            Schedule::Pct { .. } => {
                let changes = self
                    .change_points
                    .remove_first(|&point| point <= step)
                    .is_some();
                if changes || step.is_multiple_of(PCT_TIME_SLICE) {
                    self.demote(priority);
                }
                true
            }
        }
    }

    /// Of the threads that can run, the one with the highest rank does.
    pub fn rank(&self, priority: u64, raised: bool) -> u64 {
        match self.schedule {
            Schedule::Sequential => priority | u64::from(raised) << 63,
            Schedule::Random => self.rng.next(),
            Schedule::Pct { .. } => priority,
        }
    }

    /// One of `count` equally good things.
    pub fn any_of(&self, count: usize) -> usize {
        if self.schedule == Schedule::Sequential {
            0
        } else {
            self.rng.below(count as u64) as usize
        }
    }
}
