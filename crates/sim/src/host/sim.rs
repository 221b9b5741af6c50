//! The machine as a scenario sees it: threads, time and observation.

use std::cell::Cell;
use std::marker::PhantomData;
use std::rc::Rc;
use std::time::Duration;

use super::open_file::OpenFile;
use super::{ThisThread, add, look_up};
use crate::cells::Slot;
use crate::kernel::security::Caller;
use crate::kernel::thread::{self, Reason, Thread};
use crate::kernel::{cpu, layout};
use crate::machine::machine;
use crate::{Driver, Event, File, Image, Io, RegistryValue, Report, Stack, StackConfig, Status};

/// The running machine. Every duration it takes or gives is simulated time.
#[derive(Clone, Copy, Debug)]
pub struct Sim(ThisThread);

impl Sim {
    pub(crate) fn new() -> Self {
        Self(PhantomData)
    }

    /// Maps the image and runs its `DriverEntry`. If that fails, the driver is unloaded again.
    pub fn load(self, image: &Image) -> Result<Driver, Status> {
        self.load_with(image, |_| ())
    }

    /// Like [`load`](Self::load), but first lets `prepare` set faults and hooks.
    pub fn load_with(self, image: &Image, prepare: impl FnOnce(Driver)) -> Result<Driver, Status> {
        Driver::load(image, prepare)
    }

    /// Builds a device stack, from the bottom up. It is not started.
    pub fn add_stack(self, config: StackConfig) -> Stack {
        Stack::add(config, |_| ())
    }

    /// Like [`add_stack`](Self::add_stack), for a device with this instance ID.
    pub fn add_stack_as(self, instance_id: &str, config: StackConfig) -> Stack {
        Stack::add(config, |node| {
            node.instance_id.replace(instance_id.to_owned());
        })
    }

    /// Opens a device by its name or a symbolic link, such as `\\.\COM3`, as an administrator.
    pub fn open(self, name: impl AsRef<str>) -> Result<File, Status> {
        open_as(name.as_ref(), Caller::Administrator)
    }

    /// Like [`open`](Self::open), for a standard user. It fails with `STATUS_ACCESS_DENIED` unless
    /// the device's SDDL grants such a user some right.
    pub fn open_as_user(self, name: impl AsRef<str>) -> Result<File, Status> {
        open_as(name.as_ref(), Caller::User)
    }

    /// The symbolic links that drivers have created, as they spelt them, oldest first.
    pub fn symbolic_links(self) -> Vec<String> {
        machine().names.links()
    }

    /// The values of a key under `HKLM\HARDWARE\DEVICEMAP`, such as `SERIALCOMM`.
    pub fn device_map(self, key: &str) -> Vec<(String, RegistryValue)> {
        machine().device_map.key(key).to_vec()
    }

    /// Starts another simulated thread, at `PASSIVE_LEVEL`.
    pub fn spawn<T: 'static>(self, body: impl FnOnce() -> T + 'static) -> JoinHandle<T> {
        let value = Rc::new(Slot::default());
        let result = value.clone();
        JoinHandle {
            thread: thread::spawn(move || result.set(body())),
            value,
        }
    }

    /// Blocks this thread. At `DISPATCH_LEVEL` it keeps its CPU meanwhile.
    pub fn sleep(self, duration: Duration) {
        thread::sleep(duration);
    }

    /// Lets other threads run.
    pub fn yield_now(self) {
        thread::sleep(Duration::ZERO);
    }

    /// Waits until every other thread is blocked. No time passes.
    pub fn settle(self) {
        thread::wait_until(Reason::Idle, None, || true);
    }

    /// The time since the run began.
    pub fn now(self) -> Duration {
        machine().clock.now()
    }

    /// Runs `routine` in a DPC after `delay`, as hardware would have it.
    pub fn dpc_after(self, delay: Duration, routine: impl FnOnce() + 'static) {
        if delay.is_zero() {
            cpu::queue_dpc_from_interrupt(routine);
        } else {
            cpu::dpc_after(delay, routine);
        }
    }

    /// Gives the machine a clock interrupt, such as [`CLOCK_TICK`](crate::CLOCK_TICK); zero, the
    /// default, takes it away. From now on drivers' ordinary timers, send time-outs and timed waits
    /// fall due at the next multiple of `tick`.
    /// High-resolution timers, the clocks and the scenario's own delays stay exact.
    pub fn set_clock_tick(self, tick: Duration) {
        machine().clock.tick.set(tick);
    }

    /// Like [`dpc_after`](Self::dpc_after), but as late as a driver's ordinary timer would be.
    pub fn timer_after(self, delay: Duration, routine: impl FnOnce() + 'static) {
        cpu::dpc_after(machine().clock.to_next_tick(delay), routine);
    }

    /// This thread's number, as in [`Event::thread`] and [`Irp::thread`](crate::Irp::thread).
    pub fn thread(self) -> u32 {
        thread::current().id
    }

    /// Runs `body` at another IRQL.
    pub fn at_irql<T>(self, irql: u8, body: impl FnOnce() -> T) -> T {
        let earlier = cpu::set_irql(irql);
        let result = body();
        cpu::set_irql(earlier);
        thread::switch_point();
        result
    }

    /// This thread's IRQL.
    pub fn irql(self) -> u8 {
        cpu::irql()
    }

    /// A number below `bound`, from the run's seed.
    pub fn random(self, bound: u64) -> u64 {
        machine().handles.rng.below(bound)
    }

    /// Waits for one of `ios` to be done, and returns the index of the first that is.
    pub fn wait_any(self, ios: &[Io], timeout: Option<Duration>) -> Option<usize> {
        thread::wait_until(Reason::For("any of its I/O"), timeout, || {
            ios.iter().any(Io::is_done)
        });
        ios.iter().position(Io::is_done)
    }

    /// A new signal, not set.
    pub fn signal(self) -> Signal {
        Signal(add(&machine().handles.signals, Rc::default()), PhantomData)
    }

    /// Passes every later event to `observer`, which must not call into the simulator.
    pub fn observe(self, observer: impl FnMut(&Event) + 'static) {
        machine()
            .trace
            .observers
            .borrow_mut()
            .push(Box::new(observer));
    }

    /// The report so far.
    pub fn report(self) -> Report {
        machine().report()
    }

    /// Reads the simulated kernel's memory. A bad address ends the run with a fault.
    pub fn read_memory(self, address: u64, len: usize) -> Vec<u8> {
        layout::read_bytes(address, len)
    }

    /// Writes the simulated kernel's memory. Like a driver, it can reach the host's as well.
    pub fn write_memory(self, address: u64, bytes: &[u8]) {
        layout::write_bytes(address, bytes);
    }
}

fn open_as(name: &str, caller: Caller) -> Result<File, Status> {
    OpenFile::open(&machine().names.resolve(name, caller)?).map(File::new)
}

/// A thread from [`Sim::spawn`].
pub struct JoinHandle<T> {
    thread: Rc<Thread>,
    value: Rc<Slot<T>>,
}

impl<T> JoinHandle<T> {
    /// Whether the thread has returned.
    pub fn is_finished(&self) -> bool {
        self.thread.finished.get()
    }

    /// Waits for the thread's value.
    pub fn join(self) -> T {
        thread::wait_for("another thread to end", || self.is_finished());
        self.value
            .take()
            .expect("a finished thread has left its value")
    }
}

/// A flag that threads can wait for. It stays set until it is cleared.
#[derive(Clone, Copy, Debug)]
pub struct Signal(usize, ThisThread);

impl Signal {
    fn flag(self) -> Rc<Cell<bool>> {
        look_up(&machine().handles.signals, self.0)
    }

    /// Sets it. Waiters go on if it is still set when their turn comes.
    pub fn set(self) {
        self.flag().set(true);
    }

    /// Clears it.
    pub fn clear(self) {
        self.flag().set(false);
    }

    /// Whether it is set.
    pub fn is_set(self) -> bool {
        self.flag().get()
    }

    /// Waits until it is set.
    pub fn wait(self) {
        thread::wait_for("a signal", || self.is_set());
    }

    /// Returns whether it was set in time.
    pub fn wait_timeout(self, timeout: Duration) -> bool {
        thread::wait_until(Reason::For("a signal"), Some(timeout), || self.is_set())
    }
}
