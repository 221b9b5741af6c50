//! Standard input and output, and the files that options name.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
#[cfg(unix)]
use std::os::fd::AsFd as Stream;
#[cfg(windows)]
use std::os::windows::io::AsHandle as Stream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub const CANNOT_READ: &str = "cannot read standard input";
pub const CANNOT_WRITE: &str = "cannot write to standard output";

/// A standard stream as a plain file. The standard library's own would buffer by line, refuse bytes
/// that are not UTF-8 on a console, and take a stream open in the wrong direction for an empty one.
pub fn raw(stream: impl Stream) -> io::Result<File> {
    #[cfg(unix)]
    let borrowed = stream.as_fd();
    #[cfg(windows)]
    let borrowed = stream.as_handle();
    borrowed.try_clone_to_owned().map(File::from)
}

/// `println!` that fails instead of panicking.
pub fn print(text: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{text}").context(CANNOT_WRITE)
}

/// Tells the user something on standard error. If that is closed, there is no one to tell.
pub fn tell(text: impl Display) {
    let _ = writeln!(io::stderr(), "readaheadctl: {text}");
}

/// A file that is written after the work, and known to be writable before it.
pub struct Destination {
    file: File,
    path: PathBuf,
}

impl Destination {
    /// Opens or creates the file. What it holds stays until [`Destination::write`].
    pub fn open(path: &Path) -> Result<Self> {
        let file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(false)
            .open(path)
            .with_context(|| format!("cannot write to {}", path.display()))?;
        let path = path.to_owned();
        Ok(Self { file, path })
    }

    pub fn write(mut self, text: &str) -> Result<()> {
        let mut replace = || {
            if self.file.metadata().is_ok_and(|about| about.is_file()) {
                self.file.set_len(0)?;
            }
            self.file.write_all(text.as_bytes())
        };
        replace().with_context(|| format!("cannot write to {}", self.path.display()))
    }
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}
