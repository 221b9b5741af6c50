//! The model of KMDF 1.33. Its rules follow Microsoft's published source; comments name the
//! function there where the behaviour is surprising.

mod attributes;
mod control;
mod deferred;
pub mod device;
mod device_init;
mod dispatch;
pub mod driver;
mod file;
mod format;
mod handle;
pub mod layout;
mod locks;
mod memory;
mod object;
mod object_api;
pub mod pnp;
mod queue;
mod queue_api;
mod queue_reserve;
mod queue_state;
mod registry;
pub mod request;
mod request_api;
mod reuse;
mod send;
mod target;
mod target_api;

use std::rc::Rc;

use crate::abi::Table;
use crate::cells::{Counter, List};
use crate::machine::machine;

pub use object::queue_work;

/// The names of the WDF functions, one a line, in the order of the function table.
pub const FUNCTION_ORDER: &str = include_str!("function_order.txt");

#[derive(Default)]
pub struct Framework {
    handles: handle::HandleTable,
    /// The `WDFDEVICE_INIT`s that have been neither used up nor freed.
    device_inits: List<Rc<device_init::DeviceInit>>,
    last_request: Counter,
}

fn framework() -> &'static Framework {
    &machine().framework
}

impl Framework {
    /// Breaks the reference cycles among the objects that are left when a run ends.
    pub fn sever(&self) {
        for object in self.handles.live() {
            object.header().sever();
            object.sever();
        }
        machine()
            .modules
            .for_each(|module| module.framework_driver.clear());
    }
}

pub fn register(table: &mut Table) {
    for register in [
        control::register,
        deferred::register,
        device::register,
        device_init::register,
        dispatch::register,
        driver::register,
        file::register,
        format::register,
        locks::register,
        memory::register,
        object_api::register,
        queue_api::register,
        registry::register,
        request_api::register,
        reuse::register,
        send::register,
        target_api::register,
    ] {
        register(table);
    }
}
