//! Faults in the filter's own code.

use super::{CLIENTS, FILTER, Fault, edit, fault};

const CONTROL: &str = "src/control.rs";
const DEVICE: &str = "src/device.rs";
const HID: &str = "src/hid.rs";

#[rustfmt::skip]
pub const FAULTS: &[Fault] = &[
    fault("stop-waits-for-the-pool", FILTER, &[edit(DEVICE, "self.stream.suspend(self)", "self.stream.pause(self, passive)")]),
    fault("no-limit-on-aborted-reads", FILTER, &[edit(CONTROL, "reads.take(filter.waiting_reads.len())", "reads")]),
    fault("refused-purge-takes-effect", FILTER, &[edit(CONTROL, "let agreed = request.status().is_success();", "let agreed = true;")]),
    fault("hid-ignores-fewer-buffers", CLIENTS, &[edit(HID, "count >= DEFAULT_INPUT_BUFFERS", "true")]),
    fault("hid-splits-a-report", CLIENTS, &[edit(HID, "length <= reply.room()", "reply.room() != 0")]),
];
