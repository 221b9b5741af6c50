//! The things that the setup commands do, and how each reads as a line of a script.

use std::path::PathBuf;

use readahead_protocol::testdev::HARDWARE_ID;

use super::state::{Checks, Place, Record};
use super::tool::{Program, Tool, quoted};

// What a script leaves out is read only by a real run.
#[cfg_attr(not(windows), expect(dead_code))]
pub enum Step {
    /// Tells the user something.
    Say(String),
    /// Stores what is ours to undo.
    Remember(Record),
    RequireTestSigning,
    Run(Tool),
    CreateDevice,
    /// Sets a `REG_DWORD`, or with `None` deletes it.
    Store(Place, Option<u32>),
    /// Leaves a mark that the next boot wipes out.
    MarkArmed,
    /// Fails if a tool has put its work off until Windows restarts.
    RequireNoRestart,
    /// Asks the device for the filter's statistics, which only the filter can give.
    ConfirmFilter,
    /// Runs the [`tests`] and writes the report. `checks` is what Driver Verifier is armed with.
    Test {
        checks: Option<Checks>,
        device: String,
        report: PathBuf,
    },
}

/// What `verify` runs under the verifiers.
pub fn tests() -> [Tool; 2] {
    ["selftest", "stress"].map(|command| Program::Readaheadctl.with(&[command]))
}

impl Step {
    /// The commands that do the same at an elevated prompt.
    pub fn script(&self) -> Vec<String> {
        match self {
            Self::Remember(_) | Self::MarkArmed | Self::RequireNoRestart => vec![],
            Self::Say(text) => vec![format!("rem {text}")],
            Self::RequireTestSigning => {
                vec!["rem Test signing must be on: bcdedit /set testsigning on".into()]
            }
            Self::Run(tool) => vec![tool.to_string()],
            Self::CreateDevice => vec![
                "rem readaheadctl creates the device itself. With the WDK's tool, that is:".into(),
                format!("devgen /add /bus ROOT /hardwareid {HARDWARE_ID}"),
            ],
            Self::Store(Place { key, name }, value) => vec![match value {
                Some(value) => format!(r"reg add HKLM\{key} /v {name} /t REG_DWORD /d {value} /f"),
                None => format!(r"reg delete HKLM\{key} /v {name} /f"),
            }],
            Self::ConfirmFilter => vec!["readaheadctl status".into()],
            Self::Test { report, .. } => {
                let report = quoted(&report.to_string_lossy());
                let tests = tests().map(|test| test.to_string());
                [format!("rem The output of these goes to {report}")]
                    .into_iter()
                    .chain(tests)
                    .collect()
            }
        }
    }
}
