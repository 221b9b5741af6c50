//! Shows that the tests bite: plants one fault at a time in a copy of the sources, builds that
//! filter, and runs the simulator tests against it.

mod faults;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use faults::{Edit, FAULTS, Fault};
use no_wdk::{Builder, Model, write_if_changed};

use crate::build;
use crate::workspace::{host_cargo, root, target};

const SUITES: [&str; 5] = ["filter", "field_reports", "faults", "stacks", "hostile"];
const EXPLORED: &str = "10000";

const CONTROL: Fault = Fault {
    name: "control",
    edits: &[],
};

/// What the tests made of one filter.
struct Verdict {
    failed_tests: Vec<String>,
    /// The first seed that failed.
    failed_seed: Option<u64>,
}

impl Verdict {
    fn is_caught(&self) -> bool {
        !self.failed_tests.is_empty() || self.failed_seed.is_some()
    }
}

/// The names that [`run`] takes.
pub fn names() -> impl Iterator<Item = &'static str> {
    FAULTS.iter().map(|fault| fault.name)
}

/// Plants the faults that `only` names, or all of them.
pub fn run(only: &[String]) -> Result<()> {
    let is_wanted = |fault: &&Fault| only.is_empty() || only.iter().any(|name| name == fault.name);
    let wanted: Vec<&Fault> = FAULTS.iter().filter(is_wanted).collect();
    wanted
        .iter()
        .try_for_each(|fault| edited(fault).map(drop))?;

    build::drivers()?;
    let suites = SUITES.iter().flat_map(|suite| ["--test", suite]);
    no_wdk::run(host_cargo("build").args(["--bin", "soak"]).args(suites))?;
    // A folder of its own: in a shared one, cargo would take a mutant for the product.
    let builder = Builder::set_up(&target("mutants/no-wdk"), Model::Kmdf)?;

    eprintln!("The control, with no fault");
    let is_caught = judge(&builder, &CONTROL)?.is_caught();
    let folder = target("mutants");
    ensure!(
        !is_caught,
        "the tests fail with no fault: see {}",
        folder.join("control").display()
    );

    let mut verdicts = Vec::new();
    for (index, fault) in wanted.iter().enumerate() {
        eprintln!("Fault {} of {}: {}", index + 1, wanted.len(), fault.name);
        verdicts.push((fault.name, judge(&builder, fault)?));
    }
    print_table(&verdicts);
    eprintln!("Each fault's filter and output are in {}", folder.display());
    verdicts.retain(|(_, verdict)| !verdict.is_caught());
    let missed: Vec<&str> = verdicts.iter().map(|(name, _)| *name).collect();
    ensure!(missed.is_empty(), "no test caught {}", missed.join(", "));
    Ok(())
}

fn print_table(verdicts: &[(&str, Verdict)]) {
    println!(
        "{:<28} {:>12} {:>12}  One of them",
        "Fault", "Failing seed", "Failed tests"
    );
    for (name, verdict) in verdicts {
        let seed = verdict
            .failed_seed
            .map_or("none".into(), |it| it.to_string());
        let (count, first) = (verdict.failed_tests.len(), verdict.failed_tests.first());
        println!(
            "{name:<28} {seed:>12} {count:>12}  {}",
            first.map_or("", String::as_str)
        );
    }
}

/// The files that `fault` changes, as it leaves them.
fn edited(fault: &Fault) -> Result<BTreeMap<PathBuf, String>> {
    let mut files = BTreeMap::<PathBuf, String>::new();
    for Edit { file, old, new } in fault.edits {
        let context = || format!("the fault {} no longer applies to {file}", fault.name);
        let text = match files.remove(Path::new(file)) {
            Some(text) => text,
            None => fs::read_to_string(root().join(file)).with_context(context)?,
        };
        let count = text.matches(old).count();
        ensure!(count == 1, "{}: `{old}` is there {count} times", context());
        files.insert(file.into(), text.replace(old, new));
    }
    Ok(files)
}

/// Makes `folder` of the copy match the checkout's, with `edits` in place of their files. What is
/// already right is not touched, so cargo does not build it again.
fn mirror(copy: &Path, folder: &Path, edits: &BTreeMap<PathBuf, String>) -> Result<()> {
    fs::create_dir_all(copy.join(folder))?;
    for entry in fs::read_dir(copy.join(folder))? {
        let entry = entry?;
        if !root().join(folder).join(entry.file_name()).exists() {
            fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()))?;
        }
    }
    for entry in fs::read_dir(root().join(folder))? {
        let entry = entry?;
        let (name, kind) = (entry.file_name(), entry.file_type()?);
        let path = folder.join(&name);
        if let Some(text) = edits.get(&path) {
            write_if_changed(&copy.join(path), text)?;
        } else if kind.is_file() {
            write_if_changed(&copy.join(path), fs::read(entry.path())?)?;
        } else if kind.is_dir() && name != "target" && name != ".git" {
            mirror(copy, &path, edits)?;
        }
    }
    Ok(())
}

fn judge(builder: &Builder, fault: &Fault) -> Result<Verdict> {
    let (copy, folder) = (target("mutants/source"), target("mutants").join(fault.name));
    mirror(&copy, Path::new(""), &edited(fault)?)?;
    builder
        .build(&copy.join("Cargo.toml"), &["readahead"], &folder)
        .with_context(|| format!("the fault {} does not compile", fault.name))?;

    // Says whether the command succeeded, and what it printed.
    let capture = |subcommand: &str, arguments: &[&str], log: &str| -> Result<(bool, String)> {
        let output = host_cargo(subcommand)
            .args(arguments)
            .env("READAHEAD_FILTER", folder.join("readahead.sys"))
            .stdin(Stdio::null())
            .output()?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        fs::write(folder.join(log).with_extension("log"), &text)?;
        Ok((output.status.success(), text))
    };
    let broke = |log: &str| format!("{log} broke down: see its log in {}", folder.display());

    let mut failed_tests = Vec::new();
    for suite in SUITES {
        let (passed, text) = capture("test", &["--test", suite], suite)?;
        let failed = failed_tests_in(&text);
        ensure!(passed || !failed.is_empty(), broke(suite));
        failed_tests.extend(failed.iter().map(|test| format!("{suite}: {test}")));
    }
    let (passed, text) = capture("run", &["--bin", "soak", "--", "--count", EXPLORED], "soak")?;
    let failed_seed = (text.rsplit_once("--seed ")).and_then(|(_, seed)| seed.trim().parse().ok());
    ensure!(passed || failed_seed.is_some(), broke("soak"));
    Ok(Verdict {
        failed_tests,
        failed_seed,
    })
}

fn failed_tests_in(output: &str) -> Vec<&str> {
    let lines = output.lines();
    let mut names: Vec<&str> = lines
        .filter_map(|line| line.strip_prefix("test ")?.strip_suffix(" ... FAILED"))
        .collect();
    names.sort_unstable();
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_fault_still_applies() {
        let stale = FAULTS.iter().filter_map(|fault| edited(fault).err());
        let stale: Vec<String> = stale.map(|error| format!("{error:#}")).collect();
        assert!(stale.is_empty(), "{}", stale.join("\n"));
    }

    #[test]
    fn an_edit_with_no_place_or_with_several_is_an_error() {
        const fn of_manifest(old: &'static str) -> Edit {
            let (file, new) = ("Cargo.toml", "");
            Edit { file, old, new }
        }
        const EDITS: &[Edit] = &[of_manifest("not in the file"), of_manifest("workspace")];
        for edits in EDITS.chunks(1) {
            assert!(edited(&Fault { name: "", edits }).is_err());
        }
    }
}
