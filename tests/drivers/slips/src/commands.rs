//! The control codes of the driver, which its tests include too.

/// How many requests its pool has.
pub const DEPTH: usize = 2;

/// A buffered control code with no input or output.
pub const fn code(number: u32) -> u32 {
    0x0022_2000 + number * 4
}

/// Sends a request of the pool, whose routine drops it. `STATUS_DEVICE_BUSY` if there is none.
pub const SEND: u32 = code(0);

// Each of these takes a request from the pool and lets go of it.
pub const DROP_FRESH: u32 = code(1);
pub const DROP_FORMATTED: u32 = code(2);
pub const DROP_ARMED: u32 = code(3);
pub const DROP_REFUSED: u32 = code(4);
pub const DROP_CANCELLED: u32 = code(5);
pub const DROP_UNDER_A_LOCK: u32 = code(6);
pub const GIVE_TO_ANOTHER_POOL: u32 = code(7);

/// Takes a request from the pool, and leaves it in the device's state.
pub const KEEP: u32 = code(8);
/// Creates a request, and gives it to the pool.
pub const GIVE_A_STRANGER: u32 = code(9);

// Each opens the stream, and fails with `STATUS_UNSUCCESSFUL` if that returns false.
pub const OPEN_WITH_FILE: u32 = code(10);
pub const OPEN_WITHOUT_FILE: u32 = code(11);
