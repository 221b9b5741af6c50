//! Many schedules against the built drivers.

use anyhow::Result;

use crate::build;
use crate::workspace::host_cargo;

/// Exits as the soak program does: it has already said why.
pub fn run(arguments: &[String]) -> Result<()> {
    if !arguments.iter().any(|it| it == "--help" || it == "-h") {
        build::drivers()?;
    }
    let status = host_cargo("run")
        .args(["--quiet", "--bin", "soak", "--"])
        .args(arguments)
        .status()?;
    std::process::exit(status.code().unwrap_or(1))
}
