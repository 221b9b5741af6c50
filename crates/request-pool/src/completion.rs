//! The completion routine, and the reuse that follows it. IRQL <= `DISPATCH_LEVEL`.

use core::sync::atomic::Ordering::Relaxed;

use kmdf::Status;
use kmdf::request::{Created, OnCompletion, ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT};

use crate::sender::{Arrival, Sender};
use crate::{Completed, Consumer, Outcome, Stream};

impl<'d, C: Consumer<'d>> OnCompletion<'d, C::State, Created> for Stream<'d, C> {
    fn completed(state: &C::State, request: Completed<'d>) {
        let stream = C::stream(state);
        let lock = &stream.shared;
        let more_to_do = match lock.with(|shared| stream.arrive(shared, request)) {
            Arrival::InOrder(mut sender, request) => {
                let wants_serving = stream.take_result(state, &mut sender, &request);
                let refused = stream.resend(&mut sender, request).err();
                lock.with(|shared| stream.finish_in_order(shared, sender, wants_serving, refused))
            }
            // Early, empty, inside a send or during a stop: a later step takes and resends it.
            Arrival::Queued(sender) => sender,
        };
        if let Some(sender) = more_to_do {
            stream.perform_steps(state, sender);
        }
    }
}

impl<'d, C: Consumer<'d>> Stream<'d, C> {
    /// Reuse wipes both the format and the completion routine, so both follow it, every time.
    /// A request that comes back from here was refused, and will get no routine.
    #[inline(always)]
    pub(crate) fn resend(
        &self,
        sender: &mut Sender<'d, C>,
        request: Completed<'d>,
    ) -> Result<(), Completed<'d>> {
        // WdfRequestReuse
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        let mut request = request.reuse(&params).map_err(|error| error.request)?;
        self.counters.reuses.fetch_add(1, Relaxed);

        // WdfIoTargetFormatRequestForRead, or its sibling for the operation
        let operation = sender
            .consumer
            .prepare(request.input_mut(), self.config.operation);
        let request = request.format(self.config.target, operation, sender.file.as_ref())?;

        // WdfRequestSetCompletionRoutine
        let request = request.set_completion_routine::<Self, _>(self.device);

        // WdfRequestSend
        self.counters.sends.fetch_add(1, Relaxed);
        request.send(self.config.timeout)
    }

    /// Gives the consumer a result with bytes, and says whether to ask it to serve a client next.
    #[inline(always)]
    pub(crate) fn take_result(
        &self,
        state: &C::State,
        sender: &mut Sender<'d, C>,
        request: &Completed<'d>,
    ) -> bool {
        let (status, transferred) = (request.status(), request.transferred());
        self.counters.bytes.fetch_add(transferred as u64, Relaxed);
        let outcome = Outcome {
            status,
            transferred,
            data: request.output(),
        };
        let served = sender.consumer.take(state, sender.file.as_ref(), outcome);
        sender.wants_serving(served)
    }
}
