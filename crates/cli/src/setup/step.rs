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
    /// Fails unless Windows is new enough, and has test signing on.
    RequireSuitableWindows,
    /// Fails if another device has this port name.
    RequireFreePort(String),
    Run(Tool),
    CreateDevice,
    /// Sets a `REG_DWORD`, or with `None` deletes it.
    Store(Place, Option<u32>),
    /// Leaves a mark that the next boot wipes out.
    MarkArmed,
    /// Fails with this message if a tool has put its work off until Windows restarts.
    RequireNoRestart(&'static str),
    /// Fails unless the filter's service and its image exist.
    RequireFilter,
    /// Puts the filter on the test device, and makes that a serial port if it has a name for one.
    AttachTestDevice {
        id: String,
        port: Option<String>,
    },
    /// Puts the filter back on a device that had it from an extension INF, or says why not.
    Reattach(String),
    Detach(String),
    /// Runs the [`tests`] and writes the report. `checks` is what Driver Verifier is armed with.
    Test {
        checks: Option<Checks>,
        device: String,
        report: PathBuf,
    },
}

/// What `verify` runs under the verifiers.
pub fn tests(checks: Option<Checks>) -> [Tool; 2] {
    let selftest: &[&str] = match checks {
        Some(Checks::LowResources) => &["selftest", "--low-resources"],
        _ => &["selftest"],
    };
    [selftest, &["stress"]].map(|command| Program::Readaheadctl.with(command))
}

impl Step {
    /// The commands that do the same at an elevated prompt.
    pub fn script(&self) -> Vec<String> {
        let readaheadctl =
            |command: &str, id: &str| Program::Readaheadctl.with(&[command, id]).to_string();
        match self {
            Self::Remember(_)
            | Self::MarkArmed
            | Self::RequireNoRestart(_)
            | Self::RequireFilter
            | Self::RequireFreePort(_) => vec![],
            Self::Say(text) => vec![format!("rem {text}")],
            Self::RequireSuitableWindows => {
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
            Self::AttachTestDevice { id, port } => {
                let naming = (port.iter()).map(|port| {
                    format!("rem readaheadctl stores PortName = {port} and the serial personality.")
                });
                naming.chain([readaheadctl("attach", id)]).collect()
            }
            Self::Reattach(id) => vec![readaheadctl("attach", id)],
            Self::Detach(id) => vec![readaheadctl("detach", id)],
            Self::Test { checks, report, .. } => {
                let report = quoted(&report.to_string_lossy());
                let tests = tests(*checks).map(|test| test.to_string());
                [format!("rem The output of these goes to {report}")]
                    .into_iter()
                    .chain(tests)
                    .collect()
            }
        }
    }
}
