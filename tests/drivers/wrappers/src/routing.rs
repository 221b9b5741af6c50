//! The routers, and what becomes of reads and writes.

use kmdf::dispatch::{Arrival, Dispatched, Router};
use kmdf::queue::{Control, Handler, OnCancelled, Read, Write};
use kmdf::request::{Delivered, Done, Incoming, OnCompletion, Request};
use kmdf::{Passive, Status};
use wdk::println;

use crate::commands::{Command, write};
use crate::{State, Wrappers};

impl<'d> Router<'d, State<'d>, Read> for Wrappers {
    fn route(state: &State<'d>, read: Arrival<'d, Read>) -> Dispatched {
        match read.detail() {
            0 => read.pass_down(),
            _ => read.to_queue(&state.reads),
        }
    }
}

impl<'d> Router<'d, State<'d>, Write> for Wrappers {
    fn route(state: &State<'d>, write: Arrival<'d, Write>) -> Dispatched {
        write.to_queue(&state.writes)
    }
}

impl<'d> Router<'d, State<'d>, Control> for Wrappers {
    fn route(state: &State<'d>, request: Arrival<'d, Control>) -> Dispatched {
        match Command::from_code(request.detail().0) {
            None => request.pass_down(),
            Some(Command::CompleteOnArrival) => {
                let status = request.input_word().map(|word| Status(word as i32));
                request.complete(status.unwrap_or(Status::BUFFER_TOO_SMALL))
            }
            Some(Command::PinAndPass) => {
                let (id, pinned) = (request.file_id().map(usize::from), request.pin_file());
                let dispatched = request.pass_down();
                state.pinned.with(|place| *place = pinned);
                println!("passed {id:?}");
                dispatched
            }
            Some(Command::WaitAmongReads) => match request.into_read() {
                Ok(read) => read.to_queue(&state.reads),
                Err(request) => request.complete(Status::NOT_SUPPORTED),
            },
            Some(_) => request.to_queue(&state.commands),
        }
    }
}

impl<'d> OnCancelled<'d, State<'d>, Read> for Wrappers {
    fn cancelled(_: &State<'d>, read: Incoming<'d, Read>) {
        match read.into_control() {
            Ok(request) => println!("cancelled a control request of {}", request.input_length()),
            Err(read) => println!("cancelled a read of {}", read.length()),
        }
    }
}

impl<'d> Handler<'d, State<'d>, Write> for Wrappers {
    fn handle(state: &State<'d>, request: Incoming<'d, Write>, length: usize) {
        let mut first = [0];
        let _empty = request.read_input(0, &mut first);
        match first[0] {
            write::CLAIM_TOO_MUCH => request.complete_write(Status::SUCCESS, length + 100),
            write::COMPLETE_AS_PENDING => request.complete(Status::PENDING),
            write::ARM_THEN_WAIT => {
                let formatted = request.format(state.device);
                let armed = formatted.set_completion_routine::<Self, _>(state.device);
                let request = armed.abandon(Status::CANCELLED).into_incoming();
                // SAFETY: the tests send this from a thread that is at `PASSIVE_LEVEL`.
                let passive = unsafe { Passive::new_unchecked() };
                (request.format(state.device).send_and_wait(passive)).complete_as_it_ended();
            }
            _ => state.send_write(request),
        }
    }
}

impl<'d> State<'d> {
    pub fn send_write(&self, write: Incoming<'d, Write>) {
        let formatted = write.format(self.device);
        let armed = formatted.set_completion_routine::<Wrappers, _>(self.device);
        if let Err(refused) = armed.send(None) {
            refused.complete_as_it_ended();
        }
    }
}

impl<'d> OnCompletion<'d, State<'d>, Delivered<Write>> for Wrappers {
    fn completed(state: &State<'d>, write: Request<'d, Delivered<Write>, Done>) {
        println!("write returned");
        match write.status() {
            Status::DEVICE_BUSY => state.busy_writes.push(write.into_incoming()),
            _ => write.complete_as_it_ended(),
        }
    }
}
