//! Faults in the serial contract. Each lets a client tell that the filter is there.

use super::{CLIENTS, Fault, PROGRAMS, edit, fault};

const CONTRACT: &str = "crates/serial-contract/src/contract.rs";
const CONTROLS: &str = "crates/serial-contract/src/controls.rs";
const EVENTS: &str = "crates/serial-contract/src/events.rs";
const READS: &str = "crates/serial-contract/src/reads.rs";
const SESSION: &str = "crates/serial-contract/src/session.rs";
const SYNC: &str = "crates/serial-contract/src/sync.rs";
const TIMEOUTS: &str = "crates/serial-contract/src/timeouts.rs";

#[rustfmt::skip]
pub const FAULTS: &[Fault] = &[
    fault("total-ignores-the-length", PROGRAMS, &[edit(TIMEOUTS, "(length as u64).saturating_mul", "1_u64.saturating_mul")]),
    fault("timeout-a-microsecond-early", PROGRAMS, &[edit(READS, "host.now().plus(delay)", "host.now().plus(Micros(delay.0 - 1))")]),
    fault("interval-from-the-first-byte", PROGRAMS, &[edit(
        READS,
        "read.interval_ends = read.interval.map(|interval| host.now().plus(interval));",
        "read.interval_ends = read.interval_ends.or(read.interval.map(|interval| host.now().plus(interval)));",
    )]),
    fault("timer-never-moved-sooner", PROGRAMS, &[edit(CONTRACT, "self.timer.is_none_or(|due| deadline < due)", "self.timer.is_none()")]),
    fault("first-byte-waits-until-full", PROGRAMS, &[edit(READS, "read.room = 1", "{}")]),
    fault("short-read-without-asking", PROGRAMS, &[edit(SYNC, "self.is_answered(ticket) && !self.is_receiving(host)", "true")]),
    fault("cancelled-read-leaves-its-bytes", PROGRAMS, &[edit(READS, "host.drop_bytes(read.claimed);", "")]),
    fault("count-includes-claimed-bytes", PROGRAMS, &[edit(CONTROLS, "host.buffered() - self.reads.claimed()", "host.buffered()")]),
    fault("count-leaves-out-the-port", PROGRAMS, &[edit(CONTROLS, "(self.sync.arrived - self.sync.received)", "0")]),
    fault("own-question-swallows-an-error", PROGRAMS, &[edit(SYNC, "sync.errors |= errors;", "sync.errors = errors;")]),
    fault("rxabort-drops-the-data", PROGRAMS, &[edit(CONTROLS, "mask & PURGE_RXCLEAR != 0", "mask & (PURGE_RXCLEAR | PURGE_RXABORT) != 0")]),
    fault("rxclear-empties-the-read", PROGRAMS, &[edit(CONTROLS, "self.reads.fill(host, self.reads.claimed());", "")]),
    fault("rxabort-spares-queued-reads", PROGRAMS, &[edit(READS, "self.doomed = host.queued_reads();", "")]),
    fault("reports-the-pools-timeouts", PROGRAMS, &[edit(CONTROLS, "ReadTimeouts::of(&self.timeouts).over(answer.output)", "answer.output")]),
    fault("close-leaves-the-pools-timeouts", PROGRAMS, &[edit(SESSION, "self.owes_timeouts = true;", "")]),
    fault("close-in-error-not-cleared", PROGRAMS, &[edit(SESSION, "self.session = Session::ClearError", "self.session = Session::RestoreTimeouts")]),
    fault("resize-waits-behind-the-pool", PROGRAMS, &[edit(CONTRACT, "self.reads.is_resizing() || ", "")]),
    fault("second-wait-accepted", PROGRAMS, &[edit(EVENTS, " || host.has_wait()", "")]),
    fault("new-mask-leaves-the-wait", PROGRAMS, &[edit(EVENTS, "host.finish_wait(reported(0));", "")]),
    fault("event-before-its-byte", CLIENTS, &[edit(EVENTS, "events.signalled &= !RECEIVE_EVENTS |", "events.signalled &= u32::MAX |")]),
    fault("empty-reads-leave-it-deaf", CLIENTS, &[edit(READS, "self.events.port_does_not_wait();", "")]),
    fault("pool-stays-with-a-stopping-port", CLIENTS, &[edit(CONTRACT, "Presence::Stopped => is_needed,", "Presence::Stopped => true,")]),
];
