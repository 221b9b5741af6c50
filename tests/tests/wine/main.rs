//! The real `readaheadctl.exe` under Wine. See `tests/wine` for the driver and the tools it meets.

#![cfg(target_os = "linux")]

mod attach;
mod device;
mod install;
mod machine;
mod upgrade;
mod verify;
