//! Both forms of the pool.

use kmdf::request::{Created, OnCompletion, Operation};
use kmdf::{File, Result, Status};
use request_pool::{Completed, Consumer, Outcome, Served, Stream};

use crate::commands::Note;
use crate::{Library, State};

impl<'d> State<'d> {
    pub fn send_from_pool(&self, filling: u8, file: Option<&File<'d>>) -> Result<()> {
        let mut request = self.pool.take().ok_or(Status::DEVICE_BUSY)?;
        request.input_mut().fill(filling);
        (self.pool).send::<Library>(request, self.config.operation, file)
    }
}

impl<'d> OnCompletion<'d, State<'d>, Created> for Library {
    fn completed(state: &State<'d>, request: Completed<'d>) {
        let (status, transferred) = (request.status(), request.transferred());
        (state.journal).note(Note::Ended, status, transferred, request.output());
        state.pool.give_back(request);
    }
}

#[derive(Default)]
pub(crate) struct Recorder {
    prepared: u8,
}

impl<'d> Consumer<'d> for Recorder {
    type State = State<'d>;

    fn stream<'s>(state: &'s State<'d>) -> &'s Stream<'d, Self> {
        &state.stream
    }

    fn prepare(&mut self, input: &mut [u8], operation: Operation) -> Operation {
        self.prepared = self.prepared.wrapping_add(1);
        input.fill(self.prepared);
        operation
    }

    fn take(&mut self, state: &State<'d>, _: Option<&File<'d>>, result: Outcome<'_>) -> Served {
        (state.journal).note(Note::Ended, result.status, result.transferred, result.data);
        Served::Nobody
    }
}
