//! Cuts a failing program down to what it needs in order to fail.

use std::time::Duration;

use kmdf_sim::Schedule;

use super::program::{Arrival, Program};
use crate::serial::Quirks;

/// A program from which no single cut can be made and `fails` still hold. It is the last one of
/// which `fails` said true, or `program` itself.
pub fn shrink(mut program: Program, mut fails: impl FnMut(&Program) -> bool) -> Program {
    loop {
        let mut is_smaller = false;
        let mut attempt = |program: &mut Program, cut: &dyn Fn(&mut Program) -> bool| {
            let mut smaller = program.clone();
            if cut(&mut smaller) && fails(&smaller) {
                (*program, is_smaller) = (smaller, true);
            }
        };
        for index in (0..program.steps.len()).rev() {
            attempt(&mut program, &|it| remove(&mut it.steps, index));
        }
        for index in (0..program.line.len()).rev() {
            attempt(&mut program, &|it| halve(&mut it.line[index].1));
            attempt(&mut program, &|it| remove(&mut it.line, index));
        }
        attempt(&mut program, &|it| change(&mut it.settings, Vec::new()));
        attempt(&mut program, &|it| {
            change(&mut it.quirks, Quirks::default())
        });
        attempt(&mut program, &|it| {
            change(&mut it.conditions.tick, Duration::ZERO)
        });
        attempt(&mut program, &|it| {
            change(&mut it.conditions.config.schedule, Schedule::Sequential)
        });
        if !is_smaller {
            return program;
        }
    }
}

// Each of these says whether it changed anything.

fn remove<T>(list: &mut Vec<T>, index: usize) -> bool {
    list.remove(index);
    true
}

fn halve(arrival: &mut Arrival) -> bool {
    match arrival {
        Arrival::Bytes(bytes) if bytes.len() > 1 => bytes.truncate(bytes.len() / 2),
        _ => return false,
    }
    true
}

fn change<T: PartialEq>(place: &mut T, plain: T) -> bool {
    let was = std::mem::replace(place, plain);
    was != *place
}
