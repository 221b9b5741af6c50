//! What the filter promises, one behaviour a test, on the built `readahead.sys`.

mod delivery;
mod image;
mod ownership;
mod pacing;
mod pass_through;
mod purge;
mod reuse;
mod serial;
mod settings;
mod status;
mod stop;
mod writes;
