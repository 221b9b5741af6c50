//! Shows that the tests bite: plants one fault at a time in a copy of the sources, builds that
//! filter, and runs the simulator tests against it until one fails.

mod faults;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use faults::{Edit, Fault};
use no_wdk::{Builder, Model, write_if_changed};

use crate::build;
use crate::workspace::{host_cargo, root, target};

/// A test target, or the soak with one kind of seed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suite {
    Tests(&'static str),
    Seeds(&'static str),
}

const SUITES: [Suite; 8] = [
    Suite::Tests("filter"),
    Suite::Tests("field_reports"),
    Suite::Tests("clients"),
    Suite::Tests("stacks"),
    Suite::Tests("faults"),
    Suite::Tests("hostile"),
    Suite::Seeds("programs"),
    Suite::Seeds("schedules"),
];
const SEEDS: &str = "10000";

const CONTROL: Fault = Fault {
    name: "control",
    first: SUITES[0],
    edits: &[],
};

/// The suite that caught a fault, and its first test or seed that failed.
struct Catch {
    suite: &'static str,
    by: String,
}

/// The names that [`run`] takes.
pub fn names() -> impl Iterator<Item = &'static str> {
    faults::all().map(|fault| fault.name)
}

/// Plants the faults that `only` names, or all of them.
pub fn run(only: &[String]) -> Result<()> {
    let is_wanted = |fault: &&Fault| only.is_empty() || only.iter().any(|name| name == fault.name);
    let wanted: Vec<&Fault> = faults::all().filter(is_wanted).collect();
    wanted
        .iter()
        .try_for_each(|fault| edited(fault).map(drop))?;

    build::drivers()?;
    let targets = SUITES.iter().flat_map(|suite| match suite {
        Suite::Tests(name) => ["--test", name],
        Suite::Seeds(_) => ["--bin", "soak"],
    });
    no_wdk::run(host_cargo("build").args(targets))?;
    // A folder of its own: in a shared one, cargo would take a mutant for the product.
    let builder = Builder::set_up(&target("mutants/no-wdk"), Model::Kmdf)?;

    eprintln!("The control, with no fault");
    let is_caught = judge(&builder, &CONTROL)?.is_some();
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
    verdicts.retain(|(_, catch)| catch.is_none());
    let missed: Vec<&str> = verdicts.iter().map(|(name, _)| *name).collect();
    ensure!(missed.is_empty(), "no test caught {}", missed.join(", "));
    Ok(())
}

fn print_table(verdicts: &[(&str, Option<Catch>)]) {
    println!("{:<36} {:<14} First failure", "Fault", "Caught by");
    for (name, catch) in verdicts {
        match catch {
            Some(Catch { suite, by }) => println!("{name:<36} {suite:<14} {by}"),
            None => println!("{name:<36} nothing"),
        }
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

fn judge(builder: &Builder, fault: &Fault) -> Result<Option<Catch>> {
    let (copy, folder) = (target("mutants/source"), target("mutants").join(fault.name));
    mirror(&copy, Path::new(""), &edited(fault)?)?;
    builder
        .build(&copy.join("Cargo.toml"), &["readahead"], &folder)
        .with_context(|| format!("the fault {} does not compile", fault.name))?;

    let others = SUITES.into_iter().filter(|suite| *suite != fault.first);
    for suite in std::iter::once(fault.first).chain(others) {
        if let Some(catch) = try_suite(suite, &folder)? {
            return Ok(Some(catch));
        }
    }
    Ok(None)
}

/// Runs `suite` against the filter in `folder`, and leaves its output there.
fn try_suite(suite: Suite, folder: &Path) -> Result<Option<Catch>> {
    let (name, subcommand, arguments) = match suite {
        Suite::Tests(name) => (name, "test", vec!["--test", name]),
        Suite::Seeds(kind) => {
            let arguments = vec!["--bin", "soak", "--", "--only", kind, "--count", SEEDS];
            (kind, "run", arguments)
        }
    };
    let output = host_cargo(subcommand)
        .args(arguments)
        .env("READAHEAD_FILTER", folder.join("readahead.sys"))
        .stdin(Stdio::null())
        .output()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let log = folder.join(name).with_extension("log");
    fs::write(&log, &text)?;
    if output.status.success() {
        return Ok(None);
    }
    let by = match suite {
        Suite::Tests(_) => failed_tests_in(&text).first().map(|test| test.to_string()),
        Suite::Seeds(_) => failed_seed_in(&text).map(|seed| format!("seed {seed}")),
    };
    let by = by.with_context(|| format!("{name} broke down: see {}", log.display()))?;
    Ok(Some(Catch { suite: name, by }))
}

fn failed_seed_in(output: &str) -> Option<u64> {
    output.rsplit_once("--seed ")?.1.trim().parse().ok()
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
        let stale = faults::all().filter_map(|fault| edited(fault).err());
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
            assert!(edited(&Fault { edits, ..CONTROL }).is_err());
        }
    }
}
