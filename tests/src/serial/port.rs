//! A serial port that behaves as Microsoft's serial sample does, and the far end of its line.
//!
//! A change to the port takes effect at once and whole, as under the sample's device lock. The
//! completions that it causes follow in order, at `DISPATCH_LEVEL`.

mod controls;
mod line;
mod state;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use kmdf_sim::{Bottom, Irp, Major, PnpEvent, Sim, Stack, Status};

use self::state::{Act, State};
use super::Device;
use super::codes::{FILE_DEVICE_SERIAL_PORT, word};
use crate::rig::ms;

const DISPATCH_LEVEL: u8 = 2;
/// The offset of `IoStatus` in an IRP.
const IO_STATUS: u64 = 0x30;

/// Where a port may differ from the sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quirks {
    /// The size of its ring at each open.
    pub ring: usize,
    /// It accepts `SET_QUEUE_SIZE`, and does nothing.
    pub ignores_resize: bool,
    /// What it makes of the time-outs (MAXULONG, MAXULONG, t).
    pub first_byte: FirstByte,
    /// How it tells of a byte that ends both a read and a wait.
    pub order: Order,
    /// Bytes that arrive together are one event, as a USB packet's may be. The sample signals each:
    /// the first ends a wait, and the rest end the next one at once.
    pub signals_once: bool,
    /// A request that is cancelled before its turn ends with `STATUS_CANCELLED`. The sample ends it
    /// with the status that it came with, which for a program's request is success.
    pub says_cancelled: bool,
    /// Unplugging ends the current read and the wait. The sample keeps both for ever, and no longer
    /// lets them be cancelled.
    pub lets_go_when_unplugged: bool,
}

impl Default for Quirks {
    fn default() -> Self {
        Self {
            ring: 4096,
            ignores_resize: false,
            first_byte: FirstByte::Awaited,
            order: Order::EventFirst,
            signals_once: false,
            says_cancelled: false,
            lets_go_when_unplugged: false,
        }
    }
}

/// See [`Quirks::first_byte`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FirstByte {
    /// A read waits for its first byte, as documented.
    Awaited,
    /// It refuses those time-outs.
    Refused,
    /// It accepts them, and returns an empty read at once all the same.
    NotAwaited,
}

/// See [`Quirks::order`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The wait ends first: the sample's interrupt queues that DPC first.
    EventFirst,
    /// The read ends first.
    ReadFirst,
    /// The read's DPC runs this much later, and the port answers other requests meanwhile.
    ReadLate(Duration),
}

/// What a port has seen.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortLog {
    /// Bytes that found the ring full.
    pub lost: usize,
    /// Reads that arrived.
    pub reads: usize,
    /// Control requests that arrived.
    pub controls: usize,
    /// The codes of those that arrived above `PASSIVE_LEVEL`.
    pub raised_controls: Vec<u32>,
    /// Each write's bytes, and the write time-outs that it ran under.
    pub writes: Vec<(Vec<u8>, [u32; 2])>,
    /// The time-outs that each close left.
    pub timeouts_at_close: Vec<[u32; 5]>,
}

/// The port. Clones are the same port.
#[derive(Clone)]
pub struct Port {
    sim: Sim,
    state: Rc<RefCell<State>>,
}

impl Device for Port {
    fn bottom(&self) -> Bottom {
        let port = self.clone();
        Bottom {
            device_type: FILE_DEVICE_SERIAL_PORT,
            exclusive: true,
            ..Bottom::new(move |irp| port.arrive(&irp))
        }
    }

    fn join(&self, stack: Stack) {
        let port = self.clone();
        stack.on_pnp(move |event| match event {
            PnpEvent::PowerDown => port.change(State::power_down),
            PnpEvent::PowerUp => port.change(State::power_up),
            PnpEvent::SurpriseRemoval => port.change(State::unplug),
            _ => {}
        });
    }
}

impl Port {
    /// A closed port.
    pub fn new(sim: Sim, quirks: Quirks) -> Self {
        let state = Rc::new(RefCell::new(State::new(quirks)));
        Self { sim, state }
    }

    /// What it has seen so far.
    pub fn log(&self) -> PortLog {
        self.state.borrow().log.clone()
    }

    /// After `delay`, `bytes` arrive in one interrupt.
    pub fn burst(&self, delay: Duration, bytes: &[u8]) {
        let bytes = bytes.to_vec();
        self.after(delay, move |state| state.receive(&bytes));
    }

    /// After `delay` milliseconds, the far end sends `bytes`, so many each millisecond.
    pub fn send(&self, delay: u64, bytes: impl AsRef<[u8]>, per_ms: usize) {
        for (at, chunk) in (delay..).zip(bytes.as_ref().chunks(per_ms)) {
            self.burst(ms(at), chunk);
        }
    }

    /// The far end sends `bytes` one at a time, `gap` microseconds apart.
    pub fn trickle(&self, bytes: &[u8], gap: u64) {
        for (count, &byte) in (1..).zip(bytes) {
            self.burst(Duration::from_micros(gap * count), &[byte]);
        }
    }

    /// The far end answers each write with `bytes`, after `delay` milliseconds.
    pub fn answer_writes(&self, delay: u64, bytes: &[u8]) {
        self.state.borrow_mut().reply = Some((ms(delay), bytes.to_vec()));
    }

    /// After `delay`, a framing error.
    pub fn line_error(&self, delay: Duration) {
        self.after(delay, State::line_error);
    }

    /// After `delay`, CTS changes.
    pub fn toggle_cts(&self, delay: Duration) {
        self.after(delay, State::toggle_cts);
    }

    /// The next purge fails, and does nothing.
    pub fn refuse_next_purge(&self, status: Status) {
        self.state.borrow_mut().purge_refusal = Some(status);
    }

    fn after(&self, delay: Duration, change: impl FnOnce(&mut State) + 'static) {
        let port = self.clone();
        self.sim.dpc_after(delay, move || port.change(change));
    }

    fn arrive(&self, irp: &Irp) {
        let of_the_file: fn(&mut State) = match irp.major() {
            Major::Create => State::open,
            Major::Cleanup => State::cancel_queued,
            Major::Close => State::close,
            _ => return self.take(irp),
        };
        self.change(of_the_file);
        irp.complete(Status::SUCCESS, &[]);
    }

    fn take(&self, irp: &Irp) {
        let is_raised = self.sim.irql() != 0;
        self.change(|state| {
            if irp.major() == Major::Read {
                state.log.reads += 1;
            } else if irp.major() == Major::DeviceControl {
                state.log.controls += 1;
                (state.log.raised_controls).extend(is_raised.then(|| irp.control_code()));
            }
            state.dispatch(irp.clone());
        });
        let port = self.clone();
        irp.on_cancel(move |irp| port.change(|state| state.cancel(irp)));
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let must_act = {
            let mut state = self.state.borrow_mut();
            change(&mut state);
            state.start_reads();
            !state.acts.is_empty() && !std::mem::replace(&mut state.is_acting, true)
        };
        if must_act {
            self.sim.at_irql(DISPATCH_LEVEL, || self.act());
        }
    }

    /// One thread at a time does this, which keeps the completions in order.
    fn act(&self) {
        loop {
            let act = self.state.borrow_mut().acts.pop_front();
            match act {
                Some(Act::End(irp, status, bytes)) => {
                    if !irp.complete(status, &bytes) {
                        self.state.borrow_mut().raced.push((irp, status, bytes));
                    }
                }
                Some(Act::EndAsItCame(irp)) => {
                    let status = self.sim.read_memory(irp.address() + IO_STATUS, 4);
                    let end = Act::End(irp, Status(word(&status, 0)), Vec::new());
                    self.state.borrow_mut().acts.push_front(end);
                }
                Some(Act::Timer(delay, timer)) => {
                    let port = self.clone();
                    let expire = move || port.change(|state| state.expire(&timer));
                    self.sim.timer_after(delay, expire);
                }
                Some(Act::Later(delay, change)) => self.after(delay, change),
                None => break,
            }
        }
        self.state.borrow_mut().is_acting = false;
    }
}
