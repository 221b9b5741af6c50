//! Standard input and output, and the files that options name.

mod output;

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Write};
#[cfg(unix)]
use std::os::fd::AsFd as Stream;
#[cfg(windows)]
use std::os::windows::io::AsHandle as Stream;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, Mutex, PoisonError};

use anyhow::{Context, Result};

pub use self::output::Output;

pub const CANNOT_READ: &str = "cannot read standard input";
pub const CANNOT_WRITE: &str = "cannot write to standard output";

type Text = LazyLock<Mutex<Output>>;

static STDOUT: Text = LazyLock::new(|| Mutex::new(Output::new(|| Ok(Box::new(io::stdout())))));
static STDERR: Text = LazyLock::new(|| Mutex::new(Output::new(|| Ok(Box::new(io::stderr())))));

/// A standard stream as a plain file. The standard library's own would buffer by line, refuse bytes
/// that are not UTF-8 on a console, and take a stream open in the wrong direction for an empty one.
pub fn raw(stream: impl Stream) -> io::Result<File> {
    #[cfg(unix)]
    let borrowed = stream.as_fd();
    #[cfg(windows)]
    let borrowed = stream.as_handle();
    borrowed.try_clone_to_owned().map(File::from)
}

/// `println!` that fails instead of panicking. A reader that has had enough, as `head` has, is no
/// failure.
pub fn print(text: impl Display) -> Result<()> {
    print_if_read(text).map(drop)
}

/// Like [`print`], and returns whether anyone is still reading.
pub fn print_if_read(text: impl Display) -> Result<bool> {
    match write_line(&STDOUT, text) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context(CANNOT_WRITE),
    }
}

/// Prints progress. A closed standard output is no reason to stop halfway through changing a machine.
#[cfg(windows)]
pub fn say(text: impl Display) {
    let _ = print(text);
}

/// Tells the user something on standard error.
pub fn tell(text: impl Display) {
    log(format_args!("readaheadctl: {text}"));
}

/// Writes a line to standard error. If that is closed, there is no one to tell.
pub fn log(text: impl Display) {
    let _ = write_line(&STDERR, text);
}

fn write_line(stream: &Text, text: impl Display) -> io::Result<()> {
    let mut stream = stream.lock().unwrap_or_else(PoisonError::into_inner);
    stream.write_all(format!("{text}\n").as_bytes())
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
