//! The scenario's side: the handles through which it plays Windows, its applications and hardware.

pub mod bottom;
pub mod client;
pub mod driver;
pub mod open_file;
pub mod sim;
pub mod stack;

use std::cell::Cell;
use std::marker::PhantomData;
use std::rc::Rc;

use crate::cells::{Counter, List};
use crate::kernel::policy::Rng;

/// Makes a handle `!Send`: it means something only on the host thread of its run.
type ThisThread = PhantomData<*const ()>;

/// What the scenario's `Copy` handles stand for.
pub struct Handles {
    stacks: List<Rc<stack::StackState>>,
    last_stack: Counter,
    files: List<Rc<open_file::OpenFile>>,
    live_files: List<Rc<open_file::OpenFile>>,
    signals: List<Rc<Cell<bool>>>,
    /// Apart from the scheduler's, so that a scenario's choices do not depend on the policy.
    rng: Rng,
}

impl Handles {
    pub fn new(seed: u64) -> Self {
        Self {
            stacks: List::default(),
            last_stack: Counter::default(),
            files: List::default(),
            live_files: List::default(),
            signals: List::default(),
            rng: Rng::new(!seed),
        }
    }
}

fn add<T>(list: &List<T>, item: T) -> usize {
    list.push(item);
    list.len() - 1
}

fn look_up<T: Clone>(list: &List<T>, index: usize) -> T {
    list.get(index).expect("the handle belongs to another run")
}
