//! Simulated threads, and the loop that runs them one at a time.

use std::cell::{Cell, RefCell};
use std::fmt::Write;
use std::ptr;
use std::rc::Rc;
use std::time::Duration;

use corosensei::stack::{DefaultStack, Stack};
use corosensei::{Coroutine, CoroutineResult, Yielder};

use super::cpu::{DISPATCH, Irql};
use super::policy::Policy;
use crate::boundary::Frame;
use crate::cells::{Counter, List, Slot};
use crate::machine::{contain_panic, die, machine, out_of_memory};
use crate::mapping::AddressRange;
use crate::trap::{self, Traps};
use crate::verifier::violation;
use crate::wdf::request;
use crate::{Config, Fatal, Rule};

/// The model's own frames share a stack with the drivers'. A run that goes on after the stack rule
/// is broken gets room for recursion thousands deep; only what is touched costs memory.
const HOST_STACK: usize = 2 << 20;
const DEEP_HOST_STACK: usize = 256 << 20;
const HOST_STACK_RESERVE: u64 = 256 << 10;

/// This many steps in which no time passes and no client I/O completes are a livelock.
const LIVELOCK_STEPS: u64 = 50_000_000;

/// With time jitter, one scheduling point in this many lets a timer fire early.
const JITTER_ODDS: u64 = 64;

thread_local! {
    static SPARE_STACKS: RefCell<Vec<(usize, DefaultStack)>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy)]
pub enum Reason {
    Lock(&'static str),
    For(&'static str),
    /// Runs only when nothing else can.
    Idle,
}

#[derive(Clone, Copy)]
struct Wait {
    reason: Reason,
    /// Points into the waiting thread's stack.
    is_over: *const dyn Fn() -> bool,
    since: Duration,
    deadline: Option<Duration>,
}

#[derive(Default)]
pub struct Thread {
    pub id: u32,
    pub irql: Cell<Irql>,
    pub cpu: Cell<usize>,
    pub locks_held: Counter,
    pub frames: RefCell<Vec<Frame>>,
    pub finished: Cell<bool>,
    priority: Cell<u64>,
    wait: Cell<Option<Wait>>,
    body: Slot<Box<dyn FnOnce()>>,
    coroutine: Slot<Coroutine<(), (), (), DefaultStack>>,
    yielder: Cell<Option<ptr::NonNull<Yielder<(), ()>>>>,
    stack_limit: Cell<u64>,
}

impl Thread {
    pub fn is_raised(&self) -> bool {
        self.irql.get() >= DISPATCH
    }

    pub fn is_out_of_host_stack(&self, stack_pointer: u64) -> bool {
        stack_pointer < self.stack_limit.get() + HOST_STACK_RESERVE
    }

    fn suspend(&self) {
        let yielder = self
            .yielder
            .get()
            .expect("this call cannot be made outside a simulated thread");
        // SAFETY: the yielder lives at the root of this thread's stack, which we are running on.
        unsafe { yielder.as_ref() }.suspend(());
    }

    fn is_awake(&self, now: Duration) -> bool {
        self.wait.get().is_none_or(|wait| {
            // SAFETY: the thread is suspended inside `wait_until`, which borrows the closure.
            wait.deadline.is_some_and(|deadline| deadline <= now) || unsafe { (*wait.is_over)() }
        })
    }
}

pub struct Scheduler {
    threads: List<Rc<Thread>>,
    /// Stands in as the current thread while the scheduler itself runs.
    idle: Rc<Thread>,
    current: Cell<*const Thread>,
    chosen: Slot<Rc<Thread>>,
    last_id: Counter,
    stack_size: usize,
    last_progress: Counter,
    pub policy: Policy,
    pub steps: Counter,
    pub traps: Traps,
    /// The image whose code is running now, if any.
    pub driver_code: Cell<AddressRange>,
}

pub fn current() -> &'static Thread {
    // SAFETY: `resume` keeps the thread alive for as long as it is current, and code on a thread
    // runs only while it is.
    unsafe { &*machine().scheduler.current.get() }
}

pub fn spawn(body: impl FnOnce() + 'static) -> Rc<Thread> {
    machine().scheduler.spawn(Box::new(body))
}

/// A place where another CPU could get ahead of this one.
pub fn switch_point() {
    let machine = machine();
    let (scheduler, thread) = (&machine.scheduler, current());
    let step = scheduler.steps.add(1);
    if machine.config.max_steps.is_some_and(|most| step > most)
        || step - scheduler.last_progress.get() > LIVELOCK_STEPS
    {
        violation(Rule::Hang, format!("still busy after {step} steps")).fatal(Fatal::Hang);
    }
    let jitter = machine.config.time_jitter;
    if !jitter.is_zero()
        && scheduler.policy.rng.below(JITTER_ODDS) == 0
        && let Some(next) = scheduler
            .next_deadline()
            .filter(|&next| next <= machine.clock.after(jitter))
    {
        machine.clock.advance_to(next);
    }
    let reconsider =
        scheduler.policy.reconsiders(step, &thread.priority) && scheduler.threads.len() > 1;
    if !reconsider && machine.cpus.place(thread) {
        return;
    }
    match scheduler.pick() {
        Some(next) if next.id == thread.id => _ = machine.cpus.place(thread),
        next => {
            next.into_iter().for_each(|next| scheduler.chosen.set(next));
            thread.suspend();
        }
    }
}

/// Blocks until `is_over`, or for `timeout`, and returns `is_over()`. The condition still holds
/// when the thread goes on, so it can claim what it waited for. It must only read.
pub fn wait_until(reason: Reason, timeout: Option<Duration>, is_over: impl Fn() -> bool) -> bool {
    if is_over() && !matches!(reason, Reason::Idle) {
        return true;
    }
    let (thread, clock) = (current(), &machine().clock);
    // SAFETY: only the lifetime changes, and the pointer is withdrawn before this returns.
    let condition = unsafe {
        std::mem::transmute::<&(dyn Fn() -> bool + '_), *const dyn Fn() -> bool>(&is_over)
    };
    let deadline = timeout.map(|timeout| clock.after(timeout));
    thread.wait.set(Some(Wait {
        reason,
        is_over: condition,
        since: clock.now(),
        deadline,
    }));
    thread.suspend();
    thread.wait.set(None);
    is_over()
}

pub fn wait_for(what: &'static str, is_over: impl Fn() -> bool) {
    wait_until(Reason::For(what), None, is_over);
}

pub fn sleep(duration: Duration) {
    if duration.is_zero() {
        machine().scheduler.policy.demote(&current().priority);
    }
    wait_until(Reason::For("time to pass"), Some(duration), || false);
}

/// Leaves the current thread for good. The run must be dead.
pub fn abandon() -> ! {
    loop {
        current().suspend();
    }
}

impl Scheduler {
    pub fn new(config: &Config) -> Self {
        let idle = Rc::new(Thread::default());
        Self {
            threads: List::default(),
            current: Cell::new(Rc::as_ptr(&idle)),
            idle,
            chosen: Slot::default(),
            last_id: Counter::default(),
            stack_size: if config.stop_on_violation {
                HOST_STACK
            } else {
                DEEP_HOST_STACK
            },
            last_progress: Counter::default(),
            policy: Policy::new(config),
            steps: Counter::default(),
            traps: Traps::default(),
            driver_code: Cell::default(),
        }
    }

    fn spawn(&self, body: Box<dyn FnOnce()>) -> Rc<Thread> {
        let thread = Rc::new(Thread {
            id: (self.last_id.add(1) as u32).max(1),
            ..Thread::default()
        });
        thread.priority.set(self.policy.initial_priority());
        thread.body.set(body);
        self.threads.push(thread.clone());
        thread
    }

    pub fn note_progress(&self) {
        self.last_progress.set(self.steps.get());
    }

    pub fn run_until_done(&self, main: Box<dyn FnOnce()>) {
        let machine = machine();
        let main = self.spawn(main);
        while !main.finished.get() && !machine.is_dead() {
            if let Some(next) = self.chosen.take().or_else(|| self.pick()) {
                self.resume(&next);
                continue;
            }
            let untimed_wait = main.wait.get().filter(|wait| wait.deadline.is_none());
            let patience = untimed_wait.map_or(Duration::MAX, |wait| {
                wait.since.saturating_add(machine.config.hang_after)
            });
            match self.next_deadline() {
                Some(next) if next <= patience => {
                    if next > machine.clock.now() {
                        self.note_progress();
                    }
                    machine.clock.advance_to(next);
                }
                _ => self.report_hang(),
            }
        }
    }

    fn pick(&self) -> Option<Rc<Thread>> {
        let machine = machine();
        let now = machine.clock.now();
        let mut best: Option<((bool, u64), Rc<Thread>)> = None;
        self.threads.for_each(|thread| {
            if machine.cpus.find_for(thread).is_some() && thread.is_awake(now) {
                let busy = !matches!(
                    thread.wait.get(),
                    Some(Wait {
                        reason: Reason::Idle,
                        ..
                    })
                );
                let rank = (
                    busy,
                    self.policy.rank(thread.priority.get(), thread.is_raised()),
                );
                if best.as_ref().is_none_or(|(best, _)| rank > *best) {
                    best = Some((rank, thread.clone()));
                }
            }
        });
        best.map(|(_, thread)| thread)
    }

    fn next_deadline(&self) -> Option<Duration> {
        let clock = &machine().clock;
        let mut next = clock.next_due();
        self.threads.for_each(|thread| {
            // A thread whose time is up already is only waiting for a CPU.
            let deadline = thread
                .wait
                .get()
                .and_then(|wait| wait.deadline)
                .filter(|&due| due > clock.now());
            next = next.into_iter().chain(deadline).min();
        });
        next
    }

    fn resume(&self, thread: &Rc<Thread>) {
        let machine = machine();
        let mut coroutine = thread
            .coroutine
            .take()
            .unwrap_or_else(|| self.start(thread));
        machine.cpus.place(thread);
        machine.pool.page_out(thread.is_raised());
        self.current.set(Rc::as_ptr(thread));
        self.traps.escape.set(Some(coroutine.trap_handler()));
        let result = coroutine.resume(());
        self.traps.escape.set(None);
        if let Some(trap) = self.traps.fatal.take() {
            trap::diagnose(trap);
        }
        self.current.set(Rc::as_ptr(&self.idle));
        match result {
            CoroutineResult::Yield(()) => thread.coroutine.set(coroutine),
            CoroutineResult::Return(()) => {
                thread.finished.set(true);
                self.threads.remove(thread);
                self.keep_stack(coroutine);
            }
        }
    }

    fn start(&self, thread: &Thread) -> Coroutine<(), (), (), DefaultStack> {
        let spare = SPARE_STACKS.with_borrow_mut(|spare| {
            let index = spare
                .iter()
                .rposition(|(size, _)| *size == self.stack_size)?;
            Some(spare.remove(index).1)
        });
        let stack = spare.unwrap_or_else(|| {
            DefaultStack::new(self.stack_size).unwrap_or_else(|_| out_of_memory())
        });
        thread.stack_limit.set(stack.limit().get() as u64);
        Coroutine::with_stack(stack, |yielder, ()| {
            let thread = current();
            thread.yielder.set(Some(yielder.into()));
            contain_panic(|| thread.body.take().map(|body| body()));
            if thread.is_raised() {
                violation(Rule::KmdfIrql2, "a thread ended at a raised IRQL").record();
                die(Fatal::Violation);
            }
        })
    }

    fn keep_stack(&self, coroutine: Coroutine<(), (), (), DefaultStack>) {
        SPARE_STACKS.with_borrow_mut(|spare| spare.push((self.stack_size, coroutine.into_stack())));
    }

    pub fn abandon_threads(&self) {
        for thread in self.threads.take_all() {
            thread.body.clear();
            if let Some(mut coroutine) = thread.coroutine.take() {
                // SAFETY: driver frames cannot be unwound, so what is on the stack is leaked. The
                // only pointers into it are the thread's own, and it never runs again.
                unsafe { coroutine.force_reset() };
                self.keep_stack(coroutine);
            }
        }
    }

    fn report_hang(&self) {
        let mut waits = String::new();
        let mut on_lock = None;
        self.threads.for_each(|thread| {
            let frame = thread.frames.borrow().last().copied();
            let what = match thread.wait.get().map(|wait| wait.reason) {
                Some(Reason::Lock(what)) => {
                    on_lock = on_lock.or(Some(frame));
                    what
                }
                Some(Reason::For(what)) => what,
                Some(Reason::Idle) | None => "a CPU",
            };
            _ = write!(waits, "; thread {} waits for {what}", thread.id);
            if let Some(frame) = frame {
                _ = write!(waits, " in {}'s {}", frame.module.name, frame.activity());
            }
        });
        // Requests left by threads that are stuck on locks are a consequence, and not the mistake.
        if on_lock.is_none() {
            request::report_uncompleted();
        }
        let rule = if on_lock.is_some() {
            Rule::Deadlock
        } else {
            Rule::Hang
        };
        let finding = violation(rule, format!("the scenario cannot go on{waits}"));
        match on_lock.flatten() {
            Some(frame) => finding.by(frame.module).at(frame.activity()).record(),
            None => finding.record(),
        }
        machine().halt(Fatal::Hang);
    }
}
