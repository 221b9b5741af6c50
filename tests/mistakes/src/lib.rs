//! Correct code, into which `cfg(mistake = "...")` puts one mistake at a time.
//!
//! `//~ NAME: CODE TEXT` says that with that mistake the next line of code gets an error with this
//! code and text, and that there is no other error. `TEXT @ FILE` is for an error
//! that is reported inside the library. `tests/tests/compile.rs` checks each.

#![no_std]
#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "the names say it")]

pub mod devices;
pub mod kernel_only;
pub mod requests;
#[cfg(driver_model__driver_type = "KMDF")]
pub mod routing;
