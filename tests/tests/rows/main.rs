//! Holds the simulator to the rows of `docs/conformance.md`: one test a row, named by its id, each
//! run with KMDF's verifier off and on.

mod bench;
mod probe;
mod request;

mod allocations;
mod arguments;
mod callback_order;
mod cancel;
mod file_objects;
mod in_flight;
mod inline_completion;
mod irps;
mod listing;
mod memory;
mod ordering;
mod races;
mod removal;
mod selftest;
mod stop;

/// What the rows are written in.
mod prelude {
    pub use std::time::Duration;

    pub use kmdf_sim::{IoType, Major, Rule, Status};

    pub use crate::bench::{Bench, Setup, row, row_with};
    pub use crate::probe::{Handle, Purge, State, Stop};
    pub use crate::request::*;

    pub const DISPATCH_LEVEL: u8 = 2;
    pub const SECOND: Duration = Duration::from_secs(1);

    pub const SUCCESS: Status = Status(0);
    pub const INVALID_PARAMETER: Status = Status(0xC000_000D);
    pub const NO_SUCH_DEVICE: Status = Status(0xC000_000E);
    pub const INVALID_DEVICE_REQUEST: Status = Status(0xC000_0010);
    pub const DEVICE_POWER_FAILURE: Status = Status(0xC000_009E);
    pub const IO_TIMEOUT: Status = Status(0xC000_00B5);
    pub const REQUEST_NOT_ACCEPTED: Status = Status(0xC000_00D0);
    pub const CANCELLED: Status = Status(0xC000_0120);
    pub const INVALID_DEVICE_STATE: Status = Status(0xC000_0184);
    pub const REMOVED_NOT_SENT: Status = Status(0xC020_0206);
    pub const REQUEST_INVALID_STATE: Status = Status(0xC020_0208);
    /// A status for the test to choose, which the framework never produces by itself.
    pub const CHOSEN: Status = Status(0xE000_1234);
}
