//! `kmdf` beyond request reuse, in a real driver, `tests/drivers/wrappers`, in the simulator.

#[expect(dead_code, reason = "only the driver decodes a command")]
#[path = "../../drivers/wrappers/src/commands.rs"]
mod commands;
mod control_device;
mod files;
mod life_cycle;
mod requests;
mod rig;
mod routing;
