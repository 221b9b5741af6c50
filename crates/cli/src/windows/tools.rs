//! Runs the system's tools. Only their exit codes are judged, since their words are translated.

use std::io::Read;
use std::os::windows::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, io, thread};

use anyhow::{Context, Result, bail};
use windows_sys::Win32::Globalization::{CP_OEMCP, MultiByteToWideChar};
use windows_sys::Win32::System::Threading::CREATE_NEW_PROCESS_GROUP;

use super::system;
use crate::setup::tool::{Program, Tool};

/// A tool that has ended.
pub struct Ran<'a> {
    tool: &'a Tool,
    pub code: i32,
    /// Standard output and standard error together.
    pub output: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// The package is in the store, but no device took it as an improvement.
    NothingNewer,
    RestartNeeded,
}

impl Ran<'_> {
    pub fn outcome(&self) -> Result<Outcome> {
        let Self { tool, code, output } = self;
        let adds_driver = tool.arguments.iter().any(|each| each == "/add-driver");
        Ok(match (tool.program, code) {
            (_, 0) => Outcome::Done,
            (Program::Pnputil, 259) if adds_driver => Outcome::NothingNewer,
            (Program::Pnputil, 3010 | 1641) | (Program::Verifier, 2) => Outcome::RestartNeeded,
            // Codes from SetupAPI and CryptoAPI are looked up in hexadecimal.
            (_, ..0) => bail!("`{tool}` failed with exit code {code:#X}:\n{output}"),
            _ => bail!("`{tool}` failed with exit code {code}:\n{output}"),
        })
    }
}

pub fn run(tool: &Tool, timeout: Duration) -> Result<Ran<'_>> {
    // An elevated process must not pick a program up from the current folder or from PATH.
    let program = match tool.program {
        Program::Readaheadctl => env::current_exe()?,
        other => system::system_folder()?.join(format!("{}.exe", other.name())),
    };
    let (mut reader, writer) = io::pipe()?;
    // Ctrl-C must not stop pnputil between taking a stack down and building it again.
    let flags = match tool.program {
        Program::Pnputil => CREATE_NEW_PROCESS_GROUP,
        _ => 0,
    };
    let mut child = Command::new(&program)
        .creation_flags(flags)
        .args(&tool.arguments)
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()
        .with_context(|| format!("cannot start {}", program.display()))?;
    let (sender, pieces) = mpsc::channel();
    thread::spawn(move || {
        let mut piece = [0; 4096];
        while let Ok(length @ 1..) = reader.read(&mut piece)
            && sender.send(piece[..length].to_vec()).is_ok()
        {}
    });

    let start = Instant::now();
    let mut status = child.try_wait()?;
    while status.is_none() && start.elapsed() < timeout {
        thread::sleep(Duration::from_millis(20));
        status = child.try_wait()?;
    }
    if status.is_none() {
        // It may have ended just now, or be stuck in the kernel: neither changes the answer.
        let _ = child.kill();
    }
    // A process that the tool started may keep the pipe open for ever.
    let pieces = std::iter::from_fn(|| pieces.recv_timeout(Duration::from_secs(1)).ok());
    let output = decode(pieces.flatten().collect());
    let Some(code) = status.and_then(|status| status.code()) else {
        let hint = match tool.program {
            Program::Pnputil => " It may have been waiting at a prompt about an untrusted signer.",
            _ => "",
        };
        let seconds = timeout.as_secs();
        bail!("`{tool}` did not finish within {seconds} s, and was stopped.{hint}\n{output}");
    };
    Ok(Ran { tool, code, output })
}

/// Tools write UTF-8, UTF-16 or the OEM code page, as each sees fit.
fn decode(bytes: Vec<u8>) -> String {
    let text = if bytes.contains(&0) {
        let units = bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes);
        String::from_utf16_lossy(&units.collect::<Vec<_>>())
    } else {
        String::from_utf8(bytes).unwrap_or_else(|error| from_oem(error.as_bytes()))
    };
    text.trim().replace("\r\n", "\n")
}

fn from_oem(bytes: &[u8]) -> String {
    let mut units = vec![0; bytes.len()];
    let length = i32::try_from(bytes.len()).unwrap_or(i32::MAX);
    let (from, into) = (bytes.as_ptr(), units.as_mut_ptr());
    // SAFETY: each buffer has at least `length` elements.
    let written = unsafe { MultiByteToWideChar(CP_OEMCP, 0, from, length, into, length) };
    String::from_utf16_lossy(&units[..written as usize])
}
