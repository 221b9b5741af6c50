//! Builds windows-drivers-rs KMDF crates into real `.sys` files on a machine with no WDK, and
//! UMDF crates that do without `std` into DLLs.
//!
//! The wdk crates come unmodified from crates.io. Three things that they expect of the WDK are
//! supplied from a work folder, so that no manifest and no lock file of the driver changes:
//!
//! | Missing | Supplied by |
//! |---|---|
//! | Headers for bindgen | the KMDF 1.33 bindings published in wdk-sys 0.2.0 |
//! | wdk-build, which needs Windows | a stand-in that prints the same configuration |
//! | Import libraries and `WdfDriverEntry.lib` | libraries made with `rust-lld`, and our own stub |
//!
//! The images carry a section named `.simonly`. They are for the simulator, not for installing.

mod bindings;
mod builder;
mod libraries;
mod system;
mod toolchain;

pub use bindings::Model;
pub use builder::Builder;
pub use system::{install_packages, run, write_if_changed};
pub use toolchain::{Target, Toolchain};
