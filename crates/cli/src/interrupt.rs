//! Ctrl-C. The first asks the command to clean up and stop, and the second ends the process.

use std::process;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};

static REQUESTED: AtomicBool = AtomicBool::new(false);

/// Until this is called, Ctrl-C ends the process at once.
pub fn catch() -> Result<()> {
    let caught = ctrlc::set_handler(|| {
        if REQUESTED.swap(true, Ordering::Relaxed) {
            process::exit(1);
        }
    });
    match caught {
        Err(ctrlc::Error::System(error)) => {
            Err(error).context("too little memory, or too many threads, to catch Ctrl-C")
        }
        other => Ok(other?),
    }
}

pub fn is_requested() -> bool {
    REQUESTED.load(Ordering::Relaxed)
}
