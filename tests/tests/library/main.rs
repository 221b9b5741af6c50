//! `kmdf` and `request-pool` at work in a real driver, `tests/drivers/library`, in the simulator.

#[expect(dead_code, reason = "no test can bring about `Note::OtherRefusal`")]
#[path = "../../drivers/library/src/commands.rs"]
mod commands;
mod created;
mod delivered;
mod example;
mod pool;
mod rig;
