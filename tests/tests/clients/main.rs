//! What serial and HID programs see, without the filter and with it.
//!
//! Each case plays one client's calls against a scripted device. It holds both runs to one
//! expectation or, in a case about lost data, asks that the filter lose none. Every case runs under
//! five schedules, with exact timers and with Windows's clock.

mod buffering;
mod collection;
mod controls;
mod errors;
mod events;
mod hid;
mod libraries;
mod lifecycle;
mod odd_ports;
mod purge;
mod pyserial;
mod timeouts;

/// What the serial cases share.
mod prelude {
    pub use kmdf_sim::{Request, Status};
    pub use readahead_tests::rig::{ms, pattern};
    pub use readahead_tests::serial::codes::*;
    pub use readahead_tests::serial::*;

    // Bytes a millisecond.
    pub const BAUD_115200: usize = 12;
    pub const BAUD_2M: usize = 200;
    pub const BAUD_3M: usize = 300;
    pub const BAUD_15M: usize = 1500;

    pub const OK: &[u8] = b"OK\r\n";

    pub fn intact(tally: &Tally) -> bool {
        tally.intact
    }

    /// Lets `bytes` arrive, and some time pass.
    pub fn receive(com: &Com<'_>, bytes: &[u8]) {
        com.port.burst(ms(1), bytes);
        com.bench.sleep(5);
    }

    /// Whether a wait ended with these events.
    pub fn told(got: &Got, events: u32) -> bool {
        got.ended(Status::SUCCESS, &to_bytes(&[events]))
    }
}
