//! The simulator as a [`Backend`].

use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use kmdf_sim::{Driver, File, Image, Io, JoinHandle, Sim, Stack, StackConfig};
use readahead_protocol::status;

use super::images::Images;
use super::memory;
use super::timeline::Timeline;
use crate::backend::{Backend, Completion, Request, Status};
use crate::interrupt;
use crate::setup::OUR_DEVICE;
use crate::values::{Happening, Update};

/// How long the device stays asleep, or stopped for a rebalance.
const OUTAGE: Duration = Duration::from_millis(20);

/// What the machine notes for after the run. It outlives a machine that dies.
#[derive(Default)]
pub struct Notes {
    /// The filter's count of allocations when the device was last opened, and then closed.
    pub allocations_at_open: Option<u64>,
    pub allocations_at_close: Option<u64>,
    pub timeline: Option<Timeline>,
}

#[derive(Clone)]
pub struct Machine {
    sim: Sim,
    filter: Driver,
    testdev: Driver,
    state: Rc<State>,
    notes: Rc<RefCell<Notes>>,
}

#[derive(Default)]
struct State {
    registry: RefCell<BTreeMap<&'static str, u32>>,
    /// Added when it is first opened, and again after the registry has changed.
    stack: Cell<Option<Stack>>,
    filter_left_out: Cell<bool>,
    unplugged: Cell<bool>,
    handles: Cell<usize>,
    /// The thread of a sleep or a rebalance, which races the client.
    outage: Cell<Option<JoinHandle<Result<()>>>>,
}

impl Machine {
    pub fn boot(sim: Sim, images: &Images, notes: Rc<RefCell<Notes>>) -> Result<Self> {
        let load = |image: &Image| {
            let loaded = sim.load(image).map_err(failure);
            loaded.with_context(|| format!("DriverEntry of {} failed", image.name()))
        };
        Ok(Self {
            sim,
            testdev: load(&images.testdev)?,
            filter: load(&images.filter)?,
            state: Rc::default(),
            notes,
        })
    }

    /// Removes the device and unloads both drivers, which is when leaks show.
    pub fn shut_down(&self) -> Result<()> {
        self.remove_device()?;
        self.filter.unload();
        self.testdev.unload();
        Ok(())
    }

    fn device(&self) -> Result<Stack> {
        if let Some(stack) = self.state.stack.get() {
            return Ok(stack);
        }
        let mut config = StackConfig::new(&[self.testdev]);
        if !self.state.filter_left_out.get() {
            config.drivers.push(self.filter);
        }
        for (&name, &value) in self.state.registry.borrow().iter() {
            config = config.dword(name, value);
        }
        let stack = self.sim.add_stack_as(OUR_DEVICE, config);
        self.state.stack.set(Some(stack));
        succeeded("start", stack.start())?;
        Ok(stack)
    }

    fn remove_device(&self) -> Result<()> {
        self.await_outage()?;
        match self.state.stack.take() {
            Some(stack) if self.state.unplugged.take() => stack.remove(),
            Some(stack) => succeeded("removal", stack.eject())?,
            None => {}
        }
        Ok(())
    }

    fn await_outage(&self) -> Result<()> {
        self.state.outage.take().map_or(Ok(()), JoinHandle::join)
    }

    fn allocations(&self) -> Option<u64> {
        Some(self.filter.stats().allocations.total())
    }
}

fn succeeded(what: &str, status: kmdf_sim::Status) -> Result<()> {
    match status.is_success() {
        true => Ok(()),
        false => Err(failure(status).context(format!("the device's {what} failed"))),
    }
}

fn failure(status: kmdf_sim::Status) -> anyhow::Error {
    anyhow!("{}", noted(status))
}

/// No failure is injected here, so when a driver has no memory, the host has none.
fn noted(status: kmdf_sim::Status) -> Status {
    let status = Status(status.0);
    if status.is_lack_of_memory() {
        memory::run_out();
    }
    status
}

impl Backend for Machine {
    type Handle = File;
    type Io = Io;

    const SIMULATED: bool = true;

    const FILTER_MISSING: &str = "its device add failed, as it does with no memory for the pool, \
                                  or the readahead.sys given is another driver";

    fn configure(&self, values: &[Update]) -> Result<()> {
        let mut registry = self.state.registry.borrow().clone();
        for &(setting, value) in values {
            match value {
                Some(value) => registry.insert(setting.name, value),
                None => registry.remove(setting.name),
            };
        }
        if self.state.registry.replace(registry.clone()) == registry {
            return Ok(());
        }
        self.remove_device()
    }

    fn instance_id(&self) -> Result<String> {
        Ok(OUR_DEVICE.into())
    }

    fn ask_control_device(&self, request: Request<'_>) -> Result<Option<Completion>> {
        self.device()?;
        let file = match self.sim.open(status::PATH) {
            Ok(file) => file,
            Err(kmdf_sim::Status::OBJECT_NAME_NOT_FOUND) => return Ok(None),
            Err(status) => return Err(failure(status).context("cannot open the control device")),
        };
        let reply = self.call(&file, request);
        file.close();
        Ok(Some(reply))
    }

    fn open(&self) -> Result<File> {
        let opened = self.device()?.open().map_err(failure);
        let file = opened.context("cannot open the device")?;
        if self.state.handles.replace(self.state.handles.get() + 1) == 0 {
            let allocations = self.allocations();
            let mut notes = self.notes.borrow_mut();
            (notes.allocations_at_open, notes.allocations_at_close) = (allocations, None);
        }
        Ok(file)
    }

    fn close(&self, file: File) {
        let last = self.state.handles.replace(self.state.handles.get() - 1) == 1;
        if last {
            self.notes.borrow_mut().allocations_at_close = self.allocations();
        }
        file.close();
        if last && let Some(timeline) = &mut self.notes.borrow_mut().timeline {
            timeline.stream_ended();
        }
    }

    fn submit(&self, file: &File, request: Request<'_>) -> Io {
        file.submit(match request {
            Request::Read(length) => kmdf_sim::Request::read(length),
            Request::Write(data) => kmdf_sim::Request::write(data),
            Request::Control {
                code,
                input,
                output_len,
            } => kmdf_sim::Request::ioctl(code, input, output_len),
        })
    }

    fn wait_any(&self, pending: &[&Io], timeout: Duration) -> Option<usize> {
        let done = pending.iter().position(|io| io.is_done());
        if done.is_some() || timeout.is_zero() {
            return done;
        }
        let pending: Vec<Io> = pending.iter().copied().cloned().collect();
        self.sim.wait_any(&pending, Some(timeout))
    }

    fn cancel(&self, io: &Io) {
        io.cancel();
    }

    fn finish(&self, io: Io) -> Completion {
        let done = io.wait();
        Completion {
            status: noted(done.status),
            transferred: done.information,
            data: done.data,
        }
    }

    fn now(&self) -> Duration {
        self.sim.now()
    }

    fn sleep(&self, duration: Duration) {
        match duration {
            Duration::ZERO => self.sim.yield_now(),
            _ => self.sim.sleep(duration),
        }
    }

    fn in_parallel<T: Send + 'static>(
        &self,
        &file: &File,
        threads: usize,
        work: impl Fn(&Self, &File, usize) -> T + Send + Sync + 'static,
    ) -> Vec<T> {
        let work = Rc::new(work);
        let spawn = |index| {
            let (machine, work) = (self.clone(), Rc::clone(&work));
            self.sim.spawn(move || work(&machine, &file, index))
        };
        let spawned: Vec<_> = (0..threads).map(spawn).collect();
        spawned.into_iter().map(JoinHandle::join).collect()
    }

    fn interrupted(&self) -> bool {
        interrupt::is_requested() || memory::has_run_out()
    }

    fn cause(&self, what: Happening) -> Result<()> {
        self.await_outage()?;
        let (sim, stack) = (self.sim, self.device()?);
        let outage = match what {
            Happening::Sleep => sim.spawn(move || {
                stack.sleep();
                sim.sleep(OUTAGE);
                stack.resume();
                Ok(())
            }),
            Happening::Rebalance => sim.spawn(move || {
                succeeded("stop", stack.query_stop())?;
                stack.stop();
                sim.sleep(OUTAGE);
                succeeded("restart", stack.start())
            }),
            Happening::Unplug => {
                self.state.unplugged.set(true);
                stack.surprise_remove();
                return Ok(());
            }
        };
        self.state.outage.set(Some(outage));
        Ok(())
    }

    fn annotate(&self, during: std::ops::Range<Duration>, text: &str) {
        if let Some(timeline) = &mut self.notes.borrow_mut().timeline {
            timeline.annotate(during, text);
        }
    }

    fn draw_loss(&self, count: impl FnOnce() -> Result<u64>) -> Result<()> {
        // The timeline observes the count's own request, so it cannot stay borrowed meanwhile.
        let timeline =
            || RefMut::filter_map(self.notes.borrow_mut(), |notes| notes.timeline.as_mut());
        if timeline()
            .map(|mut timeline| timeline.begin_sample())
            .is_ok()
        {
            let lost = count()?;
            _ = timeline().map(|mut timeline| timeline.end_sample(lost));
        }
        Ok(())
    }

    fn leave_filter_out(&self, out: bool) -> Result<()> {
        self.state.filter_left_out.set(out);
        self.remove_device()
    }

    fn set_clock_tick(&self, tick: Duration) {
        self.sim.set_clock_tick(tick);
    }
}
