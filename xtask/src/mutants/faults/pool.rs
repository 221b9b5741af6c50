//! Faults in the reuse of requests, and in the pool that keeps them pending.

use super::{CLIENTS, Edit, FILTER, Fault, HOSTILE, SCHEDULES, edit, fault};

const COMPLETION: &str = "crates/request-pool/src/completion.rs";
const STREAM: &str = "crates/request-pool/src/stream.rs";
const SENDER: &str = "crates/request-pool/src/sender.rs";
const MACHINE: &str = "crates/pool-state/src/machine.rs";
const PACE: &str = "crates/pool-state/src/pace.rs";
const CREATED: &str = "crates/kmdf/src/request/created.rs";

/// Gives the completion routine a way to resend after it has given up the sender.
const RESEND_OUT_OF_TURN: Edit = edit(
    COMPLETION,
    "impl<'d, C: Consumer<'d>> Stream<'d, C> {",
    "static OUT_OF_TURN: core::sync::atomic::AtomicBool = core::sync::atomic::AtomicBool::new(false);
    impl<'d, C: Consumer<'d>> Stream<'d, C> {
        fn resend_out_of_turn(
            &self, state: &C::State, mut sender: alloc::boxed::Box<Sender<'d, C>>, request: Completed<'d>,
        ) {
            let wants_serving = self.take_result(state, &mut sender, &request);
            let file = sender.file.clone();
            let more = self.shared.with(|shared| self.finish_in_order(shared, sender, wants_serving, None));
            let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
            let mut refused = (request.reuse(&params).map_err(|error| error.request))
                .and_then(|it| it.format(self.config.target, self.config.operation, file.as_ref()))
                .and_then(|it| {
                    self.counters.reuses.fetch_add(1, Relaxed);
                    self.counters.sends.fetch_add(1, Relaxed);
                    it.set_completion_routine::<Self, _>(self.device).send(None)
                })
                .err();
            OUT_OF_TURN.store(false, Relaxed);
            if let Some(sender) = more {
                self.perform_steps(state, sender);
            }
            if refused.is_some() {
                self.update(state, &mut |machine| if let Some(it) = refused.take() {
                    machine.complete(pool_state::Ticket(it.tag()), crate::sender::PooledRequest::new(it));
                });
            }
        }",
);

const IN_ORDER: &str = "Arrival::InOrder(mut sender, request) =>";

#[rustfmt::skip]
pub const FAULTS: &[Fault] = &[
    // The types refuse this one, so it takes a transmute.
    fault("no-re-arm", FILTER, &[
        edit("crates/request-pool/src/lib.rs", "#![forbid(unsafe_code)]", ""),
        edit(
            COMPLETION,
            "request.set_completion_routine::<Self, _>(self.device);",
            "if self.counters.sends.load(Relaxed) < self.config.depth.into() {
                request.set_completion_routine::<Self, _>(self.device)
            } else {
                unsafe { core::mem::transmute(request) }
            };",
        ),
    ]),
    fault("no-reuse-before-resend", FILTER, &[edit(
        CREATED,
        "unsafe { reuse(self.raw(), params.raw()) }",
        "Ok::<(), super::ReuseRefusal>(())",
    )]),
    fault("no-gate-on-stop", FILTER, &[edit(
        MACHINE,
        "self.is_sending() && self.pace == Pace::Full",
        "self.session == Session::Open && self.pace == Pace::Full",
    )]),
    fault("no-gate-on-the-short-path", FILTER, &[edit(
        MACHINE,
        "self.all_in_flight = self.is_sending() &&",
        "self.all_in_flight = self.session == Session::Open && !self.recalling &&",
    )]),
    fault("drops-data-during-recall", CLIENTS, &[edit(
        MACHINE,
        "if !recalled {",
        "if recalled {
            self.replace(vacated, Slot::Idle(request));
            return self.take_oldest(sink);
        } else {",
    )]),
    fault("unbounded-inline-resend", FILTER, &[
        RESEND_OUT_OF_TURN,
        edit(
            COMPLETION,
            IN_ORDER,
            "Arrival::InOrder(sender, request) if true => return stream.resend_out_of_turn(state, sender, request),
            Arrival::InOrder(mut sender, request) =>",
        ),
    ]),
    // One routine at a time sends out of turn, so the stack stays bounded.
    fault("two-senders", SCHEDULES, &[
        RESEND_OUT_OF_TURN,
        edit(
            COMPLETION,
            IN_ORDER,
            "Arrival::InOrder(sender, request) if stream.config.depth > 1 && !OUT_OF_TURN.swap(true, Relaxed) =>
                return stream.resend_out_of_turn(state, sender, request),
            Arrival::InOrder(mut sender, request) =>",
        ),
    ]),
    fault("unbounded-burst", FILTER, &[edit(SENDER, "const BURST: u32 = ", "const BURST: u32 = 1_000_000 * ")]),
    fault("burst-never-continued", FILTER, &[edit(SENDER, "self.continuation.enqueue();", "")]),
    fault("order-of-completion", FILTER, &[edit(MACHINE, "ticket.0 == self.oldest", "true")]),
    fault("no-back-pressure", FILTER, &[edit(MACHINE, "(1..=sink.room()).contains(&transferred)", "transferred != 0")]),
    fault("no-back-off", FILTER, &[edit(PACE, "*self == Self::Full", "false")]),
    fault("back-off-never-ends", FILTER, &[edit(MACHINE, "self.timer_running = false;", "")]),
    fault("client-waits-out-the-back-off", FILTER, &[edit(MACHINE, "self.pace.hurry();", "")]),
    fault("refused-send-forgotten", FILTER, &[edit(COMPLETION, "request).err();", "request).err().filter(|_| false);")]),
    fault("waiting-read-overlooked", SCHEDULES, &[edit(
        SENDER,
        "Arrival::InOrder(sender, request)",
        "self.awaiting_data.store(true, Relaxed); Arrival::InOrder(sender, request)",
    )]),
    fault("buffer-survives-its-handle", FILTER, &[edit(SENDER, "Some(Step::End) => {", "Some(Step::End) if true => {
            sender.file = None;
            self.drained.set();
        }
        Some(Step::End) => {")]),
    fault("stream-opens-after-cleanup", FILTER, &[edit(STREAM, "!file.is_some_and(File::is_cleaned_up)", "true")]),
    fault("drained-never-cleared", FILTER, &[edit(STREAM, "self.drained.clear();", "")]),
    fault("pause-overwrites-a-discard", FILTER, &[edit(MACHINE, "self.pauses += 1;", "self.pauses += 1; self.discarding = false;")]),
    fault("recalls-oldest-first", FILTER, &[edit(MACHINE, "(0..self.sent).rev()", "(0..self.sent)")]),
    fault("trusts-the-lower-length", HOSTILE, &[edit(CREATED, "result.transferred <= own.limit", "true")]),
    // The flag is still checked, but the lock is dropped before the reuse.
    fault("reuse-erases-a-cancel", FILTER, &[edit(
        "crates/kmdf/src/request/delivered.rs",
        "unsafe { super::reuse::reuse(self.raw(), params.raw()) }",
        "unsafe {
            IoReleaseCancelSpinLock(irql);
            let reused = super::reuse::reuse(self.raw(), params.raw());
            IoAcquireCancelSpinLock(&mut irql);
            reused
        }",
    )]),
];
