//! WDFTIMER, WDFDPC and WDFWORKITEM.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use super::attributes::Allowed;
use super::device::Device;
use super::handle::{Handle, Typed};
use super::layout::{
    AttributesPtr, DeferredConfig, OLD_TIMER_CONFIG_SIZE, TimerConfig, check_either_size,
    check_size,
};
use super::object::{HandleOut, Header, NewObject, Object, queue_work};
use crate::abi::Table;
use crate::boundary::{Callback, Routine};
use crate::cells::List;
use crate::kernel::clock::TimerId;
use crate::kernel::cpu::{self, DISPATCH, DpcId, HIGH, PASSIVE};
use crate::kernel::thread;
use crate::machine::machine;
use crate::status::NtResult;
use crate::verifier::{misuse, require_irql, violation};
use crate::{Rule, Status};

/// What the three have in common.
struct Deferred {
    header: Header,
    callback: Callback,
    routine: Routine,
    parent: Handle,
    /// The threads that are in the callback now. It can be queued again as soon as it starts.
    running: List<u32>,
    is_running_down: Cell<bool>,
}

impl Deferred {
    fn create<T: Typed>(
        new: NewObject,
        callback: Callback,
        routine: Routine,
        build: impl FnOnce(Self) -> T,
    ) -> NtResult<Rc<T>> {
        let parent = new.parent.clone().ok_or(Status::WDF_PARENT_NOT_SPECIFIED)?;
        Status::INVALID_DEVICE_REQUEST.unless(parent.header().ancestor::<Device>().is_some())?;
        let parent = parent.header().handle;
        new.create(|header| {
            header.disposes_at_passive.set(true);
            build(Self {
                header,
                callback,
                routine,
                parent,
                running: List::default(),
                is_running_down: Cell::new(false),
            })
        })
    }

    fn run(&self) {
        let thread = thread::current().id;
        self.running.push(thread);
        self.header
            .module
            .invoke(self.callback, self.routine, &[self.header.handle.0]);
        self.running.remove_first(|&running| running == thread);
    }

    fn is_running_here(&self) -> bool {
        self.running.any(|&running| running == thread::current().id)
    }

    fn may_queue(&self) -> bool {
        if self.is_running_down.get() {
            misuse(
                Rule::InvalidHandle,
                &format!("the {} is being deleted", self.header.type_name),
            );
        }
        !self.is_running_down.get()
    }

    fn may_wait(&self) -> bool {
        if self.is_running_here() {
            misuse(Rule::Deadlock, "the callback would wait for itself");
        }
        !self.is_running_here() && require_irql(PASSIVE, "waiting for the callback")
    }
}

struct Timer {
    base: Deferred,
    period: Option<Duration>,
    /// Its callback runs on a worker thread. Unlike a queue's, this is never inherited.
    is_passive: bool,
    is_high_resolution: bool,
    pending: Cell<Option<TimerId>>,
    worker_queued: Cell<bool>,
    /// While a thread waits in a stop: whether a start has been turned away meanwhile.
    stopping: Cell<Option<bool>>,
}

impl Timer {
    fn arm(self: &Rc<Self>, delay: Duration) {
        let timer = self.clone();
        let delay = if self.is_high_resolution {
            delay
        } else {
            machine().clock.to_next_tick(delay)
        };
        self.pending
            .set(Some(machine().clock.set_timer(delay, move || {
                timer.pending.set(None);
                if let Some(period) = timer.period {
                    timer.arm(period);
                }
                cpu::queue_dpc_from_interrupt(move || timer.expired());
            })));
    }

    fn expired(self: Rc<Self>) {
        if !self.is_passive {
            self.base.run();
        } else if !self.worker_queued.replace(true) {
            queue_work(self.base.header.module, move || {
                self.worker_queued.set(false);
                self.base.run();
            });
        }
    }

    fn disarm(&self) -> bool {
        self.pending
            .take()
            .is_some_and(|pending| machine().clock.cancel(pending))
    }

    fn start(self: &Rc<Self>, due: i64) -> bool {
        if !self.base.may_queue() {
            return false;
        }
        if self.stopping.get().is_some() {
            self.stopping.set(Some(true));
            return false;
        }
        if self.is_high_resolution && due > 0 {
            let message = "a high-resolution timer takes only a relative due time";
            violation(Rule::InvalidParameter, message).report();
        }
        let was_pending = self.disarm();
        self.arm(machine().clock.delay(due));
        was_pending
    }

    fn stop_and_wait(&self) -> bool {
        if !self.base.may_wait() {
            return false;
        }
        if self.stopping.replace(Some(false)).is_some() {
            misuse(
                Rule::InvalidParameter,
                "another thread is already waiting to stop this timer",
            );
        }
        let was_pending = self.disarm();
        cpu::flush_dpcs();
        thread::wait_for("a timer's callback", || {
            self.base.running.is_empty() && !self.worker_queued.get()
        });
        self.stopping.take() == Some(true) || was_pending
    }
}

struct Dpc {
    base: Deferred,
    queued: Cell<Option<DpcId>>,
}

impl Dpc {
    fn enqueue(self: Rc<Self>) -> bool {
        let is_new = self.base.may_queue() && self.queued.get().is_none();
        if is_new {
            let dpc = self.clone();
            self.queued.set(Some(cpu::queue_dpc(move || {
                dpc.queued.set(None);
                dpc.base.run();
            })));
        }
        is_new
    }

    fn cancel(&self, wait: bool) -> bool {
        let was_queued = self.queued.take().is_some_and(cpu::remove_dpc);
        if wait && self.base.may_wait() && !was_queued {
            cpu::flush_dpcs();
        }
        was_queued
    }
}

struct WorkItem {
    base: Deferred,
    is_queued: Cell<bool>,
}

impl WorkItem {
    fn enqueue(self: Rc<Self>) {
        if self.is_queued.get() || !self.base.may_queue() {
            return;
        }
        self.is_queued.set(true);
        self.base.header.reference();
        queue_work(self.base.header.module, move || {
            self.is_queued.set(false);
            self.base.run();
            self.base.header.release();
        });
    }

    fn flush(&self) {
        thread::wait_for("a work item", || {
            !self.is_queued.get() && self.base.running.is_empty()
        });
    }
}

macro_rules! deferred_object {
    ($type:ident, $name:literal, $code:literal, |$this:ident| $run_down:expr) => {
        impl Object for $type {
            fn header(&self) -> &Header {
                &self.base.header
            }

            fn dispose(self: Rc<Self>) {
                self.base.is_running_down.set(true);
                let $this = &self;
                $run_down;
                self.base.header.call_cleanup();
            }
        }

        impl Typed for $type {
            const TYPE: (&'static str, u64) = ($name, $code);
        }
    };
}

deferred_object!(Timer, "WDFTIMER", 0x1028, |timer| timer.stop_and_wait());
deferred_object!(Dpc, "WDFDPC", 0x1015, |_dpc| cpu::flush_dpcs());
deferred_object!(
    WorkItem,
    "WDFWORKITEM",
    0x1025,
    |item| if !item.base.is_running_here() {
        item.flush();
    }
);

pub fn register(table: &mut Table) {
    table.fallible("WdfTimerCreate", DISPATCH, create_timer);
    table.add("WdfTimerStart", DISPATCH, |timer: Rc<Timer>, due: i64| {
        timer.start(due)
    });
    table.add("WdfTimerStop", DISPATCH, |timer: Rc<Timer>, wait: bool| {
        if wait {
            timer.stop_and_wait()
        } else {
            timer.disarm()
        }
    });
    table.add("WdfTimerGetParentObject", DISPATCH, |timer: Rc<Timer>| {
        timer.base.parent
    });

    table.fallible(
        "WdfDpcCreate",
        DISPATCH,
        |config: DeferredConfig, attributes: Option<AttributesPtr>, out: HandleOut| {
            let (new, routine) = read_config(config, attributes)?;
            out.receive(Deferred::create(
                new,
                Callback::EvtDpcFunc,
                routine,
                |base| Dpc {
                    base,
                    queued: Cell::new(None),
                },
            ))
        },
    );
    table.add("WdfDpcEnqueue", HIGH, Dpc::enqueue);
    table.add("WdfDpcCancel", HIGH, |dpc: Rc<Dpc>, wait: bool| {
        dpc.cancel(wait)
    });
    table.add("WdfDpcGetParentObject", HIGH, |dpc: Rc<Dpc>| {
        dpc.base.parent
    });

    table.fallible(
        "WdfWorkItemCreate",
        DISPATCH,
        |config: DeferredConfig, attributes: Option<AttributesPtr>, out: HandleOut| {
            let (new, routine) = read_config(config, attributes)?;
            out.receive(Deferred::create(
                new,
                Callback::EvtWorkItem,
                routine,
                |base| WorkItem {
                    base,
                    is_queued: Cell::new(false),
                },
            ))
        },
    );
    table.add("WdfWorkItemEnqueue", DISPATCH, WorkItem::enqueue);
    table.add("WdfWorkItemFlush", PASSIVE, |item: Rc<WorkItem>| {
        if item.base.may_wait() {
            item.flush();
        }
    });
    table.add(
        "WdfWorkItemGetParentObject",
        DISPATCH,
        |item: Rc<WorkItem>| item.base.parent,
    );
}

fn read_config(
    config: DeferredConfig,
    attributes: Option<AttributesPtr>,
) -> NtResult<(NewObject, Routine)> {
    let new = NewObject::for_caller(attributes, Allowed::DEFERRED)?;
    check_size(config.size().get(), DeferredConfig::SIZE)?;
    Status::INVALID_PARAMETER.unless(config.routine().get().is_set())?;
    Ok((new, config.routine().get()))
}

fn create_timer(
    config: TimerConfig,
    attributes: Option<AttributesPtr>,
    out: HandleOut,
) -> NtResult {
    let new = NewObject::for_caller(attributes, Allowed::TIMER)?;
    let size = config.size().get();
    check_either_size(size, TimerConfig::SIZE, OLD_TIMER_CONFIG_SIZE)?;
    let period = Some(Duration::from_millis(config.period_ms().get().into()))
        .filter(|period| !period.is_zero());
    let is_high_resolution =
        size as usize == TimerConfig::SIZE && config.high_resolution().get() != 0;
    let is_umdf = new.module.image.0.is_umdf;
    crate::umdf::NO_HIGH_RESOLUTION.unless(!(is_umdf && is_high_resolution))?;
    Status::INVALID_PARAMETER.unless(!is_high_resolution || config.tolerable_delay().get() == 0)?;
    let is_passive = new.attributes.passive == Some(true);
    Status::NOT_SUPPORTED.unless(!(is_passive && period.is_some()))?;
    out.receive(Deferred::create(
        new,
        Callback::EvtTimerFunc,
        config.routine().get(),
        |base| Timer {
            base,
            period,
            is_passive: is_passive || is_umdf,
            is_high_resolution,
            pending: Cell::default(),
            worker_queued: Cell::new(false),
            stopping: Cell::default(),
        },
    ))
}
