//! Requests from above: writes are reused, and reads lend their memory.

use kmdf::Status;
use kmdf::queue::{Handler, Read, Write};
use kmdf::request::{
    Borrowing, Delivered, Done, Incoming, NoIrp, OnCompletion, Request, ReuseError, ReuseParams,
    WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP,
};

use crate::commands::OFFER_A_NEW_IRP;
use crate::{Library, State, params};

impl<'d> State<'d> {
    fn reuse_and_forward<S>(&self, write: Request<'d, Delivered<Write>, S>, params: &ReuseParams) {
        let sent = match write.reuse(params) {
            Ok(write) => (write.format(self.device))
                .set_completion_routine::<Library, _>(self.device)
                .send(None),
            Err(ReuseError { reason, request }) => {
                self.journal.refusal(reason, request.status());
                Err(request)
            }
        };
        if let Err(write) = sent {
            write.complete_as_it_ended();
        }
    }
}

impl<'d> Handler<'d, State<'d>, Write> for Library {
    fn handle(state: &State<'d>, write: Incoming<'d, Write>, _: usize) {
        let mut params = params(Status::SUCCESS);
        let mut first = [0];
        if write.read_input(0, &mut first).is_ok() && first == [OFFER_A_NEW_IRP] {
            let with_flag = *WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP(params, NoIrp).raw();
            // SAFETY: the framework refuses this flag for a delivered request.
            params = unsafe { ReuseParams::from_raw(with_flag) };
        }
        state.reuse_and_forward(write, &params);
    }
}

impl<'d> OnCompletion<'d, State<'d>, Delivered<Write>> for Library {
    fn completed(state: &State<'d>, write: Request<'d, Delivered<Write>, Done>) {
        if write.status() == Status::DEVICE_BUSY {
            state.reuse_and_forward(write, &params(Status::SUCCESS));
        } else {
            write.complete_as_it_ended();
        }
    }
}

impl<'d> Handler<'d, State<'d>, Read> for Library {
    fn handle(state: &State<'d>, read: Incoming<'d, Read>, _: usize) {
        let Some(borrower) = state.pool.take() else {
            return read.complete(Status::DEVICE_BUSY);
        };
        let sent = (borrower.read_into(state.config.target, read))
            .map(|request| request.set_completion_routine::<Self, _>(state.device))
            .and_then(|request| request.send(state.config.timeout));
        if let Err(refused) = sent {
            Self::completed(state, refused);
        }
    }
}

impl<'d> OnCompletion<'d, State<'d>, Borrowing> for Library {
    fn completed(state: &State<'d>, request: Request<'d, Borrowing, Done>) {
        if !state.drops_borrower
            && let Ok((borrower, read)) = request.reuse(&params(Status::SUCCESS))
        {
            state.pool.give_back(borrower.abandon(Status::SUCCESS));
            read.complete_as_it_ended();
        }
    }
}
