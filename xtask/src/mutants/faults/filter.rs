//! Faults in the filter's own code.

use super::{CLIENTS, FILTER, Fault, edit, fault};

const CONTROL: &str = "src/control.rs";
const DELIVERY: &str = "src/delivery.rs";
const DEVICE: &str = "src/device.rs";
const HID: &str = "src/hid.rs";

#[rustfmt::skip]
pub const FAULTS: &[Fault] = &[
    fault("stop-waits-for-the-pool", FILTER, &[edit(DEVICE, "self.stream.suspend(self)", "self.stream.pause(self, passive)")]),
    fault("error-judged-when-taken", FILTER, &[edit(DELIVERY, "returned == Returned::WhilePaused", "{ let _ = returned; !filter.is_started() }")]),
    fault("stops-error-told-after-the-start", FILTER, &[edit(DELIVERY, "is_from_a_stop && filter.is_started()", "false")]),
    fault("no-limit-on-aborted-reads", FILTER, &[edit(CONTROL, "reads.take(filter.waiting_reads.len())", "reads")]),
    fault("refused-purge-takes-effect", FILTER, &[edit(CONTROL, "let agreed = request.status().is_success();", "let agreed = true;")]),
    fault("hid-ignores-fewer-buffers", CLIENTS, &[edit(HID, "count >= DEFAULT_INPUT_BUFFERS", "true")]),
    fault("hid-splits-a-report", CLIENTS, &[edit(HID, "length <= reply.room()", "reply.room() != 0")]),
];
