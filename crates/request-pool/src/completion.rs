//! The completion routine, and the reuse that follows it. IRQL <= `DISPATCH_LEVEL`.

use core::sync::atomic::Ordering::Relaxed;

use kmdf::Status;
use kmdf::request::{Created, OnCompletion, ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT};

use crate::turn::{Baton, Start};
use crate::{Consumer, Outcome, Served, Spent, Stream};

impl<'d, C: Consumer<'d>> OnCompletion<'d, C::State, Created> for Stream<'d, C> {
    #[inline(always)]
    fn completed(state: &C::State, request: Spent<'d>) {
        let stream = C::stream(state);
        let lock = &stream.shared;
        let more_to_do = match lock.with(|shared| stream.start_turn(shared, request)) {
            Start::InOrder(mut baton, request) => {
                let served = stream.take_data(state, &mut baton, &request);
                let refused = stream.resend(&mut baton, request).err();
                lock.with(|shared| stream.end_turn(shared, baton, served, refused))
            }
            // Early, empty, inside a send or during a stop: a later step takes and resends it.
            Start::Otherwise(turn) => turn,
        };
        if let Some(baton) = more_to_do {
            stream.perform_steps(state, baton);
        }
    }
}

impl<'d, C: Consumer<'d>> Stream<'d, C> {
    /// Reuse wipes both the format and the completion routine, so both follow it, every time.
    /// A request that comes back from here was refused, and will get no routine.
    #[inline(always)]
    pub(crate) fn resend(
        &self,
        baton: &mut Baton<'d, C>,
        request: Spent<'d>,
    ) -> Result<(), Spent<'d>> {
        // WdfRequestReuse
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        let mut request = request.reuse(&params).map_err(|error| error.request)?;
        self.counters.reuses.fetch_add(1, Relaxed);

        // WdfIoTargetFormatRequestForRead, or its sibling for the operation
        let operation = baton
            .consumer
            .prepare(request.input_mut(), self.config.operation);
        let request = request.format(self.config.target, operation, baton.file.as_ref())?;

        // WdfRequestSetCompletionRoutine
        let request = request.set_completion_routine::<Self, _>(self.device);

        // WdfRequestSend
        self.counters.sends.fetch_add(1, Relaxed);
        request.send(self.config.timeout)
    }

    #[inline(always)]
    pub(crate) fn take_data(
        &self,
        state: &C::State,
        baton: &mut Baton<'d, C>,
        request: &Spent<'d>,
    ) -> Served {
        let (status, transferred) = (request.status(), request.transferred());
        self.counters.bytes.fetch_add(transferred as u64, Relaxed);
        let data = request.output();
        let outcome = Outcome {
            status,
            transferred,
            data,
        };
        baton.consumer.take(state, baton.file.as_ref(), outcome)
    }
}
