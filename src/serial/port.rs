//! The filter's own control requests, made at device add and reused like its reads.
//!
//! They go down from a work item, because a port's control routine may be pageable or may block.
//! One thread at a time sends and cancels them, so they keep their order, and a cancel cannot hit
//! a later use of its request.

use core::mem::{replace, take};

use kmdf::request::{
    Canceller, ControlCode, Created, OnCompletion, Operation, Request, ReuseFlags,
    WDF_REQUEST_REUSE_PARAMS_INIT,
};
use kmdf::{Device, File, OnWork, Passive, Result, SpinLock, Status, WorkItem};
use request_pool::Completed;
use serial_contract::{Answer, Call, Code, Message, Slot};

use super::{Serial, notify};
use crate::device::Filter;

/// The request of one [`Slot`].
struct Carrier<'d> {
    /// None while it is in flight.
    request: Option<Completed<'d>>,
    canceller: Canceller<'d>,
    /// What it carries, or carried last.
    call: Call,
    is_to_be_sent: bool,
    is_to_be_cancelled: bool,
}

struct State<'d> {
    /// By [`Slot`].
    carriers: [Carrier<'d>; Slot::ALL.len()],
    /// The client's, which the requests carry.
    file: Option<File<'d>>,
    has_leftovers: bool,
    is_working: bool,
}

enum Job<'d> {
    Send(Completed<'d>, Call, Option<File<'d>>),
    Cancel(Canceller<'d>),
    ReleaseLeftovers,
}

impl<'d> State<'d> {
    fn next_job(&mut self) -> Option<Job<'d>> {
        for carrier in &mut self.carriers {
            if take(&mut carrier.is_to_be_sent)
                && let Some(request) = carrier.request.take()
            {
                return Some(Job::Send(request, carrier.call, self.file.clone()));
            }
            if take(&mut carrier.is_to_be_cancelled) && carrier.request.is_none() {
                return Some(Job::Cancel(carrier.canceller));
            }
        }
        self.is_working = self.has_leftovers;
        take(&mut self.has_leftovers).then_some(Job::ReleaseLeftovers)
    }
}

pub struct Port<'d> {
    state: SpinLock<'d, State<'d>>,
    worker: WorkItem<'d>,
}

/// A code with no output still gets room, since some ports report a length for it all the same.
fn operation(code: Code) -> Operation {
    let output = Some(code.output_length()).filter(|length| *length != 0);
    Operation::Control {
        code: ControlCode(code.number()),
        input: code.input_length() as u32,
        output: output.unwrap_or(Message::LONGEST) as u32,
    }
}

impl<'d> Carrier<'d> {
    fn new(device: Device<'d, Filter<'d>>, slot: Slot) -> Result<Self> {
        // It has the longest buffers, and the first format allocates for all later ones.
        let code = Code::SetTimeouts;
        let (target, longest) = (device.io_target(), operation(code));
        let request = Request::create(device, target, longest)?.format(target, longest, None)?;
        let mut request = request.abandon(Status::SUCCESS);
        request.set_tag(slot as usize);
        Ok(Self {
            canceller: request.canceller(),
            request: Some(request),
            call: Call {
                code,
                input: Message::default(),
            },
            is_to_be_sent: false,
            is_to_be_cancelled: false,
        })
    }
}

impl<'d> Port<'d> {
    pub fn new(device: Device<'d, Filter<'d>>) -> Result<Self> {
        let [wait, resize, prompt] = Slot::ALL.map(|slot| Carrier::new(device, slot));
        let state = State {
            carriers: [wait?, resize?, prompt?],
            file: None,
            has_leftovers: false,
            is_working: false,
        };
        Ok(Self {
            state: SpinLock::new(device, state)?,
            worker: WorkItem::new::<Self, _>(device)?,
        })
    }

    pub fn set_file(&self, file: Option<File<'d>>) {
        let _last = self.state.with(|state| replace(&mut state.file, file));
    }

    pub fn file(&self) -> Option<File<'d>> {
        self.state.with(|state| state.file.clone())
    }

    pub fn send(&self, slot: Slot, call: Call) {
        self.order(slot, |carrier| {
            carrier.call = call;
            (carrier.is_to_be_sent, carrier.is_to_be_cancelled) = (true, false);
        });
    }

    pub fn cancel(&self, slot: Slot) {
        self.order(slot, |carrier| carrier.is_to_be_cancelled = true);
    }

    /// Hands the port the client requests that are still queued when no session is open.
    pub fn release_leftovers(&self) {
        self.add_work(|state| state.has_leftovers = true);
    }

    fn order(&self, slot: Slot, change: impl FnOnce(&mut Carrier<'d>) + Send) {
        self.add_work(|state| _ = state.carriers.get_mut(slot as usize).map(change));
    }

    fn add_work(&self, change: impl FnOnce(&mut State<'d>) + Send) {
        let was_working = self.state.with(|state| {
            change(state);
            replace(&mut state.is_working, true)
        });
        if !was_working {
            self.worker.enqueue();
        }
    }
}

fn send<'d>(
    filter: &Filter<'d>,
    mut request: Completed<'d>,
    call: Call,
    file: Option<File<'d>>,
) -> Result<(), Completed<'d>> {
    let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
    request.zero_output();
    let mut request = request.reuse(&params).map_err(|error| error.request)?;
    for (place, byte) in request.input_mut().iter_mut().zip(call.input.bytes()) {
        *place = *byte;
    }
    let target = filter.device.io_target();
    let request = request.format(target, operation(call.code), file.as_ref())?;
    // The answer may end the session inside the send, and the close must then find no hold left.
    drop(file);
    let request = request.set_completion_routine::<Port<'d>, _>(filter.device);
    request.send(None)
}

fn release_leftovers<'d>(filter: &Filter<'d>, serial: &Serial<'d>) {
    // No session can get as far as its first client request meanwhile: that needs this thread.
    while !serial.is_open()
        && let Some(request) = filter.waiting_reads.pop().or_else(|| serial.arrivals.pop())
    {
        filter.release(request);
    }
}

impl<'d> OnWork<Filter<'d>> for Port<'d> {
    fn work(filter: &Filter<'d>, _: Passive<'_>) {
        let Some(serial) = &filter.serial else { return };
        while let Some(job) = serial.port.state.with(State::next_job) {
            match job {
                Job::Send(request, call, file) => {
                    if call.code == Code::Purge {
                        filter.before_purge();
                    }
                    if let Err(refused) = send(filter, request, call, file) {
                        Self::completed(filter, refused);
                    }
                }
                Job::Cancel(canceller) => canceller.cancel(),
                Job::ReleaseLeftovers => release_leftovers(filter, serial),
            }
        }
    }
}

impl<'d> OnCompletion<'d, Filter<'d>, Created> for Port<'d> {
    fn completed(filter: &Filter<'d>, request: Completed<'d>) {
        let Some(serial) = &filter.serial else { return };
        let (slot, status) = (request.tag(), request.status());
        let output = Message::new(request.output());
        let call = serial.port.state.with(|state| {
            let carrier = state.carriers.get_mut(slot)?;
            carrier.request = Some(request);
            Some(carrier.call)
        });
        let Some(call) = call else { return };
        if call.code == Code::Purge {
            filter.after_purge(call.input.word(0), status.is_success());
        }
        let answer = Answer {
            status: serial_contract::Status(status.0),
            output: match call.code.output_length() {
                0 => Message::default(),
                _ => output,
            },
        };
        notify(filter, |inbox| {
            _ = inbox.answers.get_mut(slot).map(|it| it.insert(answer));
        });
    }
}
