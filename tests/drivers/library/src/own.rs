//! The driver's one request of its own, whose IRP changes hands.

use kmdf::request::{
    ControlCode, Created, Done, DriverIrp, FrameworkIrp, Idle, Irp, IrpOwner, NewIrp, NoIrp,
    OnCompletion, Operation, Request, ReuseError, ReuseParams,
    WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP,
};
use kmdf::{Hresult, Result, Status};
use wdk_sys::WDF_REQUEST_REUSE_PARAMS;

use crate::commands::{Command, Note, READ_LENGTH};
use crate::{State, params};

const READ: Operation = Operation::Read {
    length: READ_LENGTH,
};
const STACK_LOCATIONS: u8 = 4;

#[derive(Default)]
pub struct Home<'d> {
    request: Option<Resting<'d>>,
    returned_irp: Option<Irp>,
}

pub enum Resting<'d> {
    Framework(Request<'d, Created<FrameworkIrp>, Done>),
    Driver(Request<'d, Created<DriverIrp>, Done>),
}

trait Owner: IrpOwner + Sized {
    fn rest(request: Request<'_, Created<Self>, Done>) -> Resting<'_>;
}

impl Owner for FrameworkIrp {
    fn rest(request: Request<'_, Created<Self>, Done>) -> Resting<'_> {
        Resting::Framework(request)
    }
}

impl Owner for DriverIrp {
    fn rest(request: Request<'_, Created<Self>, Done>) -> Resting<'_> {
        Resting::Driver(request)
    }
}

impl<'d, I: Owner> OnCompletion<'d, State<'d>, Created<I>> for Own {
    fn completed(state: &State<'d>, request: Request<'d, Created<I>, Done>) {
        let (status, transferred) = (request.status(), request.transferred());
        (state.journal).note(Note::Ended, status, transferred, request.output());
        state.put_home(request);
    }
}

struct Own;

impl<'d> State<'d> {
    pub fn command_own_request(&self, code: ControlCode, argument: i32) -> Result<()> {
        let (device, irp) = (self.device, || Irp::allocate(STACK_LOCATIONS));
        match code.0 {
            code if code == Command::Create.code() => {
                self.send(Request::create(device, self.config.target, READ)?);
            }
            code if code == Command::CreateFromIrp.code() => {
                self.send(Request::from_irp(device, irp()?, READ)?);
            }
            code if code == Command::CreateFromDriverIrp.code() => {
                self.send(Request::from_driver_irp(device, irp()?, READ)?);
            }
            code => match self.own.with(|home| home.request.take()) {
                Some(Resting::Framework(request)) => self.act_on(request, code, argument)?,
                Some(Resting::Driver(request)) => self.act_on(request, code, argument)?,
                None => return Err(Status::INVALID_DEVICE_STATE),
            },
        }
        Ok(())
    }

    fn act_on<I: Owner>(
        &self,
        request: Request<'d, Created<I>, Done>,
        code: u32,
        argument: i32,
    ) -> Result<()> {
        let is = |command: Command| code == command.code();
        let chosen = params(Status(argument));
        let good = *chosen.raw();
        // SAFETY: it is only given structures that the framework refuses.
        let malformed = |raw| unsafe { ReuseParams::from_raw(raw) };
        if is(Command::Delete) {
            drop(request);
        } else if is(Command::Reuse) {
            self.reuse(request, &chosen);
        } else if is(Command::ReuseWithHresult) {
            self.reuse(request, &params(Hresult(argument)));
        } else if is(Command::ReuseWithWrongSize) {
            self.reuse(
                request,
                &malformed(WDF_REQUEST_REUSE_PARAMS { Size: 23, ..good }),
            );
        } else if is(Command::ReuseWithUnknownFlag) {
            self.reuse(
                request,
                &malformed(WDF_REQUEST_REUSE_PARAMS { Flags: 4, ..good }),
            );
        } else if is(Command::ReuseWithNewIrp) {
            let returned = self.own.with(|home| home.returned_irp.take());
            let irp = returned.map_or_else(|| Irp::allocate(STACK_LOCATIONS), Ok)?;
            self.replace_irp(request, WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP(chosen, irp));
        } else if is(Command::ReuseWithNoIrp) {
            self.replace_irp(request, WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP(chosen, NoIrp));
        } else {
            return Err(Status::INVALID_DEVICE_REQUEST);
        }
        Ok(())
    }

    fn reuse<I: Owner>(&self, request: Request<'d, Created<I>, Done>, params: &ReuseParams) {
        match request.reuse(params) {
            Ok(request) => self.send(request),
            Err(ReuseError { reason, request }) => {
                self.journal.refusal(reason, request.status());
                self.put_home(request);
            }
        }
    }

    fn replace_irp<I: Owner, N: NewIrp<Owner: Owner>>(
        &self,
        request: Request<'d, Created<I>, Done>,
        params: ReuseParams<N>,
    ) {
        match request.reuse_with_irp(params) {
            Ok((request, old_irp)) => {
                if let Some(irp) = old_irp {
                    self.journal
                        .note(Note::IrpReturned, Status::SUCCESS, 0, &[]);
                    let _earlier = self.own.with(|home| home.returned_irp.replace(irp));
                }
                self.send(request);
            }
            Err(ReuseError {
                reason,
                request: (request, _new_irp),
            }) => {
                self.journal.refusal(reason, request.status());
                self.put_home(request);
            }
        }
    }

    fn send<I: Owner>(&self, request: Request<'d, Created<I>, Idle>) {
        let sent = (request.format(self.config.target, READ, None))
            .map(|request| request.set_completion_routine::<Own, _>(self.device))
            .and_then(|request| request.send(self.config.timeout));
        if let Err(refused) = sent {
            Own::completed(self, refused);
        }
    }

    fn put_home<I: Owner>(&self, request: Request<'d, Created<I>, Done>) {
        let request = I::rest(request);
        let _earlier = self.own.with(|home| home.request.replace(request));
    }
}
