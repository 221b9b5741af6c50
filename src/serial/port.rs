//! The filter's own control requests, made at device add and reused like its reads.

use kmdf::request::{
    Armed, Canceller, ControlCode, Created, OnCompletion, Operation, Request, ReuseFlags,
    WDF_REQUEST_REUSE_PARAMS_INIT,
};
use kmdf::{Device, File, Passive, Result, Status};
use request_pool::Completed;
use serial_contract::{Answer, Call, Code, Message, Slot};

use super::worker::notify;
use crate::device::Filter;

/// Something to do once the worker has let go of the stream, since the port may block in it.
pub enum Order<'d> {
    Send(Request<'d, Created, Armed>),
    Cancel(Canceller<'d>),
}

impl<'d> Order<'d> {
    /// `PASSIVE_LEVEL`, because a port's control routine may be pageable.
    pub fn carry_out(self, filter: &Filter<'d>, _: Passive<'_>) {
        match self {
            Self::Cancel(canceller) => canceller.cancel(),
            Self::Send(request) => {
                if let Err(refused) = request.send(None) {
                    Carrier::completed(filter, refused);
                }
            }
        }
    }
}

/// The request of one [`Slot`].
pub struct Carrier<'d> {
    /// None until the contract has had its answer.
    request: Option<Completed<'d>>,
    canceller: Canceller<'d>,
    /// What it carries, or carried last.
    call: Call,
    pub order: Option<Order<'d>>,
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
    pub fn new(device: Device<'d, Filter<'d>>, slot: Slot) -> Result<Self> {
        // It has the longest buffers, and the first format allocates for all later ones.
        let (code, input) = (Code::SetTimeouts, Message::default());
        let (target, longest) = (device.io_target(), operation(code));
        let request = Request::create(device, target, longest)?.format(target, longest, None)?;
        let mut request = request.abandon(Status::SUCCESS);
        request.set_tag(slot as usize);
        Ok(Self {
            canceller: request.canceller(),
            request: Some(request),
            call: Call { code, input },
            order: None,
        })
    }

    pub fn send(&mut self, filter: &Filter<'d>, file: Option<&File<'d>>, call: Call) {
        let Some(request) = self.request.take() else {
            return;
        };
        self.call = call;
        if call.code == Code::Purge {
            filter.before_purge();
        }
        match arm(filter, request, file, &call) {
            Ok(request) => self.order = Some(Order::Send(request)),
            Err(refused) => Self::completed(filter, refused),
        }
    }

    pub fn cancel(&mut self) {
        if self.request.is_none() {
            self.order = Some(Order::Cancel(self.canceller));
        }
    }

    /// Takes the request back, and says how its call ended.
    pub fn answer(&mut self, filter: &Filter<'d>, request: Completed<'d>) -> Answer {
        let (Call { code, input }, status) = (self.call, request.status());
        if code == Code::Purge {
            filter.after_purge(input.word(0), status.is_success());
        }
        let output = Some(request.output()).filter(|_| code.output_length() != 0);
        let answer = Answer {
            status: serial_contract::Status(status.0),
            output: Message::new(output.unwrap_or_default()),
        };
        self.request = Some(request);
        answer
    }
}

fn arm<'d>(
    filter: &Filter<'d>,
    mut request: Completed<'d>,
    file: Option<&File<'d>>,
    call: &Call,
) -> Result<Request<'d, Created, Armed>, Completed<'d>> {
    request.zero_output();
    // Microsoft's sample ends a queued request that is cancelled with the status that it came with.
    let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::CANCELLED);
    let mut request = request.reuse(&params).map_err(|error| error.request)?;
    for (place, byte) in request.input_mut().iter_mut().zip(call.input.bytes()) {
        *place = *byte;
    }
    let request = request.format(filter.device.io_target(), operation(call.code), file)?;
    Ok(request.set_completion_routine::<Carrier<'d>, _>(filter.device))
}

impl<'d> OnCompletion<'d, Filter<'d>, Created> for Carrier<'d> {
    fn completed(filter: &Filter<'d>, request: Completed<'d>) {
        notify(filter, |inbox| {
            if let Some(place) = inbox.returned.get_mut(request.tag()) {
                *place = Some(request);
            }
        });
    }
}
