//! Stands in for the tools that Wine lacks. The name under which it is run says which.
//!
//! Each call is added to `C:\work\calls.log`. `ANSWERS` overrides how calls end: in
//! `/add-driver=3010;/standard=1;/reset=hang`, each entry is a first argument and its exit code.
//! With `wait`, the call goes ahead once `C:\work\go` exists.
//! Like the real tools on a German machine, it prints German in the OEM code page.

mod certificates;
mod device;
mod inf;
mod pnputil;
mod unelevated;
mod verifier;

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;
use std::{env, process, thread};

use anyhow::{Context, Result, bail};

/// The exit codes with which a tool has done its work all the same.
const SUCCESSES: [i32; 4] = [0, 2, 1641, 3010];

fn main() -> Result<()> {
    let program = env::current_exe()?;
    let name = program.file_stem().context("a program has a name")?;
    let name = name.to_string_lossy().into_owned();
    let arguments: Vec<String> = env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match (name.as_str(), arguments.as_slice()) {
        ("stand-in", ["makecert", file]) => return certificates::make(file),
        ("stand-in", ["unelevated", command]) => process::exit(unelevated::run(command)?),
        _ => {}
    }

    let mut log = (OpenOptions::new().create(true).append(true)).open(r"C:\work\calls.log")?;
    writeln!(log, "{name}|{}", arguments.join("|"))?;
    io::stdout().write_all(b"Der Befehl wird ausgef\x81hrt.\r\n")?;
    io::stdout().flush()?;

    let answers = env::var("ANSWERS").unwrap_or_default();
    let answer = (answers.split(';'))
        .filter_map(|entry| entry.split_once('='))
        .find_map(|(first, answer)| (arguments.first() == Some(&first)).then_some(answer));
    let forced = match answer {
        Some("hang") => loop {
            thread::park();
        },
        Some("wait") => {
            while !Path::new(r"C:\work\go").exists() {
                thread::sleep(Duration::from_millis(20));
            }
            None
        }
        answer => answer.map(str::parse::<i32>).transpose()?,
    };
    if let Some(code) = forced.filter(|code| !SUCCESSES.contains(code)) {
        process::exit(code);
    }
    let code = match name.as_str() {
        "certutil" => certificates::certutil(&arguments)?,
        "pnputil" => pnputil::run(&arguments)?,
        "verifier" => verifier::run(&arguments)?,
        other => bail!("there is no stand-in for {other}"),
    };
    process::exit(forced.unwrap_or(code));
}

fn wide(text: &str) -> Vec<u16> {
    text.encode_utf16().chain([0]).collect()
}

/// Fails with the last error unless `succeeded`.
fn check(succeeded: bool, what: &str) -> Result<()> {
    if !succeeded {
        return Err(io::Error::last_os_error()).context(what.to_owned());
    }
    Ok(())
}
