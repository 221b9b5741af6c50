//! The driver packages, the setup commands' dry runs, and the archive.

mod archive;
#[cfg(unix)]
mod cargo_make;
mod dry_run;
mod infs;
mod kmdf_versions;
mod moved;
