//! A scripted serial port, the calls that real libraries make of one, and a bench that plays a
//! client without the filter and with it.

mod bench;
pub mod codes;
mod com;
mod port;
mod seen;

pub use bench::{Bench, Conditions, Device, Got};
pub use com::{Com, Tally, serial, serial_on};
pub use port::{FirstByte, Order, Port, PortLog, Quirks};
pub use seen::Seen;
