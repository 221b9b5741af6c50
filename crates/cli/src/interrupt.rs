//! Ctrl-C. The first asks the command to clean up and stop, and the second ends the process.

use std::process;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

use crate::threads;

static REQUESTED: AtomicBool = AtomicBool::new(false);

/// Until this is called, Ctrl-C ends the process at once.
pub fn catch() -> Result<()> {
    const FAILED: &str = "cannot start a thread to catch Ctrl-C";
    threads::require_room().context(FAILED)?;
    let caught = ctrlc::set_handler(|| {
        if REQUESTED.swap(true, Ordering::Relaxed) {
            process::exit(1);
        }
    });
    caught.context(FAILED)
}

pub fn is_requested() -> bool {
    REQUESTED.load(Ordering::Relaxed)
}
