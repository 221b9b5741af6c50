//! The faults to plant, each as edits to the sources.

/// Replaces `old`, which must occur exactly once in `file`.
pub struct Edit {
    pub file: &'static str,
    pub old: &'static str,
    pub new: &'static str,
}

pub struct Fault {
    pub name: &'static str,
    pub edits: &'static [Edit],
}

const COMPLETION: &str = "crates/request-pool/src/completion.rs";
const STREAM: &str = "crates/request-pool/src/stream.rs";
const TURN: &str = "crates/request-pool/src/turn.rs";
const MACHINE: &str = "crates/pool-state/src/machine.rs";
const CREATED: &str = "crates/kmdf/src/request/created.rs";

const fn edit(file: &'static str, old: &'static str, new: &'static str) -> Edit {
    Edit { file, old, new }
}

const fn fault(name: &'static str, edits: &'static [Edit]) -> Fault {
    Fault { name, edits }
}

/// Gives the completion routine a way to resend after it has given up its turn.
const RESEND_OUT_OF_TURN: Edit = edit(
    COMPLETION,
    "impl<'d, C: Consumer<'d>> Stream<'d, C> {",
    "static OUT_OF_TURN: core::sync::atomic::AtomicBool = core::sync::atomic::AtomicBool::new(false);
    impl<'d, C: Consumer<'d>> Stream<'d, C> {
        fn resend_out_of_turn(
            &self, state: &C::State, mut baton: alloc::boxed::Box<Baton<'d, C>>, request: Spent<'d>,
        ) {
            let served = self.take_data(state, &mut baton, &request);
            let file = baton.file.clone();
            let more = self.shared.with(|shared| self.end_turn(shared, baton, served, None));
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
            if let Some(baton) = more {
                self.perform_steps(state, baton);
            }
            if refused.is_some() {
                self.update(state, &mut |machine| if let Some(it) = refused.take() {
                    machine.complete(pool_state::Ticket(it.tag()), crate::turn::Member(it));
                });
            }
        }",
);

const IN_ORDER: &str = "Start::InOrder(mut baton, request) =>";

pub const FAULTS: &[Fault] = &[
    // The types refuse this one, so it takes a transmute.
    fault("no-re-arm", &[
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
    fault("no-reuse-before-resend", &[edit(
        CREATED,
        "unsafe { reuse(self.raw(), params.raw()) }",
        "Ok::<(), super::ReuseRefusal>(())",
    )]),
    fault("no-gate-on-stop", &[edit(
        MACHINE,
        "self.is_sending() && self.pace == Pace::Full",
        "self.session == Session::Open && self.pace == Pace::Full",
    )]),
    fault("no-gate-on-the-short-path", &[edit(
        MACHINE,
        "self.pauses += 1;",
        "self.pauses += 1; let was_full = self.full;",
    ), edit(MACHINE, "if self.stop != Stop::Discarding {", "self.full = was_full; if self.stop != Stop::Discarding {")]),
    fault("trusts-target-stop-to-wait", &[
        edit(
            "crates/kmdf/src/target.rs",
            "impl<'d> IoTarget<'d> {",
            "impl<'d> IoTarget<'d> {
                pub fn stop_and_start(self) {
                    let cancel = wdk_sys::_WDF_IO_TARGET_SENT_IO_ACTION::WdfIoTargetCancelSentIo;
                    unsafe { wdf!(WdfIoTargetStop, self.raw(), cancel) };
                    let _ = unsafe { wdf!(WdfIoTargetStart, self.raw()) };
                }",
        ),
        edit(STREAM, "self.stopped.wait(passive);", "self.config.target.stop_and_start();"),
    ]),
    fault("drops-data-during-stop", &[edit(
        MACHINE,
        "if !recalled {",
        "if recalled {
            self.replace(vacated, Slot::Home(request));
            return self.take_oldest(sink);
        } else {",
    )]),
    fault("unbounded-inline-resend", &[
        RESEND_OUT_OF_TURN,
        edit(
            COMPLETION,
            IN_ORDER,
            "Start::InOrder(baton, request) if true => return stream.resend_out_of_turn(state, baton, request),
            Start::InOrder(mut baton, request) =>",
        ),
    ]),
    // One routine at a time sends out of turn, so the stack stays bounded.
    fault("two-senders", &[
        RESEND_OUT_OF_TURN,
        edit(
            COMPLETION,
            IN_ORDER,
            "Start::InOrder(baton, request) if stream.config.depth > 1 && !OUT_OF_TURN.swap(true, Relaxed) =>
                return stream.resend_out_of_turn(state, baton, request),
            Start::InOrder(mut baton, request) =>",
        ),
    ]),
    fault("unbounded-burst", &[edit(TURN, "const BURST: u32 = ", "const BURST: u32 = 1_000_000 * ")]),
    fault("burst-never-continued", &[edit(TURN, "self.continuation.enqueue();", "")]),
    fault("order-of-completion", &[edit(MACHINE, "ticket.0 == self.oldest && ", "")]),
    fault("no-back-pressure", &[edit(MACHINE, "(1..=sink.room()).contains(&transferred)", "transferred != 0")]),
    fault("no-back-off", &[edit("crates/pool-state/src/pace.rs", "*self == Self::Full", "false")]),
    fault("back-off-never-ends", &[edit(MACHINE, "self.timer_running = false;", "")]),
    fault("refused-send-forgotten", &[edit(COMPLETION, "request).err();", "request).err().filter(|_| false);")]),
    fault("waiting-read-overlooked", &[edit(TURN, "self.awaiting_data.store(false, Relaxed);", "")]),
    fault("buffer-survives-its-handle", &[edit(TURN, "Some(Step::End) => {", "Some(Step::End) if true => {
            baton.file = None;
            self.drained.set();
        }
        Some(Step::End) => {")]),
    fault("stream-opens-after-cleanup", &[edit(STREAM, "!file.is_some_and(File::is_cleaned_up)", "true")]),
    fault("trusts-the-lower-length", &[edit(CREATED, "result.transferred <= own.limit", "true")]),
    // The flag is still checked, but the lock is dropped before the reuse.
    fault("reuse-erases-a-cancel", &[edit(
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
