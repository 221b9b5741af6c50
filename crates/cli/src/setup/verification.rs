//! Decides what `verify` has to do on a machine in a given state.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use readahead_protocol::{filter, testdev};

use super::state::{Checks, Place, Record, State};
use super::step::Step;
use super::tool::Program::{Pnputil, Verifier};
use super::tool::Tool;

const SERVICES: [&str; 2] = [filter::SERVICE, testdev::SERVICE];
const FRAMEWORK: &str = "Wdf01000.sys";

/// Arms Driver Verifier or, if it is running with these checks already, tests under it.
pub fn verify(state: &State, checks: Checks, report: &Path) -> Result<Vec<Step>> {
    let test = test(state, Some(checks), report)?;
    let mut steps = Vec::new();
    if state.record.checks == Some(checks) {
        ensure!(
            !state.armed_this_boot,
            "Driver Verifier is armed but not running yet: restart Windows, then run this again"
        );
        if state.verifier_active {
            ensure!(
                kmdf_verifier_values().all(|(place, on)| state.value(&place) == Some(on)),
                "KMDF's verifier has been turned off since: run `verify --off`, then start again"
            );
            return Ok(vec![test]);
        }
        let warning = "Driver Verifier was armed, but is not running. It lasts for one boot only.";
        steps.push(Step::Say(warning.into()));
    }
    let others = verified_for_others(state);
    ensure!(
        others.is_empty(),
        "Driver Verifier is already set up for {others}, and arming it would replace that: clear \
         it with `verifier /reset`, or use --kmdf-only"
    );

    let (mut record, values) = arm_kmdf(state);
    (record.verifier_changed, record.checks) = (true, None);
    steps.push(Step::Remember(record.clone()));
    steps.extend(values);
    if state.record.verifier_changed {
        steps.push(Step::Run(Verifier.with(&["/reset"])));
    }
    record.checks = Some(checks);
    steps.extend([
        Step::Run(arm_driver_verifier(checks)),
        // After a bug check the machine then comes back unverified, instead of crashing again.
        Step::Run(Verifier.with(&["/bootmode", "oneboot"])),
        Step::MarkArmed,
        Step::Remember(record),
        Step::Say("Restart Windows, then run the same command again. It will then check".into()),
        Step::Say("`verifier /query`, run selftest and stress, and write the report.".into()),
    ]);
    Ok(steps)
}

/// KMDF reads its verifier's settings when a driver loads, so no restart is needed.
pub fn verify_kmdf(state: &State, report: &Path) -> Result<Vec<Step>> {
    let test = test(state, None, report)?;
    let (record, values) = arm_kmdf(state);
    let mut steps = vec![Step::Remember(record)];
    if state.attached.iter().any(|id| !state.devices.contains(id)) {
        let warning =
            "Another device may keep the filter loaded, and so unverified until a restart.";
        steps.push(Step::Say(warning.into()));
    }
    steps.extend(values);
    for verb in ["/disable-device", "/enable-device"] {
        let devices = state.devices.iter();
        steps.extend(devices.map(|device| Step::Run(Pnputil.with(&[verb, device]))));
    }
    steps.extend([Step::RequireNoRestart(
        "the drivers stayed loaded, so KMDF's verifier is not on yet: close every program that has \
         the device open or restart Windows, then run this again"), test]);
    Ok(steps)
}

pub fn verify_off(state: &State) -> Vec<Step> {
    let mut steps = disarm(state);
    let outcome = if steps.is_empty() {
        "`verify` has armed nothing."
    } else {
        "Checks that are running now go on until Windows restarts."
    };
    steps.extend([
        Step::Remember(Record {
            trusted: state.record.trusted.clone(),
            packages: state.record.packages.clone(),
            ..Record::default()
        }),
        Step::Say(outcome.into()),
    ]);
    steps
}

/// What turns KMDF's verifier on for both drivers. Left to itself it would also turn warnings into
/// breakpoints, which a machine with no debugger is not expected to survive.
pub fn kmdf_verifier_values() -> impl Iterator<Item = (Place, u32)> {
    SERVICES.into_iter().flat_map(|service| {
        [("VerifierOn", 1), ("DbgBreakOnError", 0)].map(|(name, value)| {
            let key = format!(r"SYSTEM\CurrentControlSet\Services\{service}\Parameters\Wdf");
            let name = name.into();
            (Place { key, name }, value)
        })
    })
}

/// The two drivers' files.
pub fn images() -> [String; 2] {
    SERVICES.map(|service| format!("{service}.sys"))
}

fn test(state: &State, checks: Option<Checks>, report: &Path) -> Result<Step> {
    let device = (state.devices.first())
        .context("the test device is not installed: run `readaheadctl install` first")?;
    Ok(Step::Test {
        checks,
        device: device.clone(),
        report: report.into(),
    })
}

fn arm_kmdf(state: &State) -> (Record, Vec<Step>) {
    let mut record = state.record.clone();
    let mut steps = Vec::new();
    for (place, value) in kmdf_verifier_values() {
        let before = state.value(&place);
        if before != Some(value) {
            record.replaced.retain(|(known, _)| *known != place);
            record.replaced.push((place.clone(), before));
            steps.push(Step::Store(place, Some(value)));
        }
    }
    (record, steps)
}

fn arm_driver_verifier(checks: Checks) -> Tool {
    let options: &[&str] = match checks {
        Checks::Standard => &["/standard"],
        // The standard rule classes, and class 10.
        Checks::ForcedPending => &[
            "/rc", "1", "2", "4", "5", "6", "8", "9", "10", "12", "18", "34",
        ],
        // Chance in 10,000, pool tags, applications, and minutes after boot (7 unless told).
        Checks::LowResources => &["/standard", "/faults", "599", "", "", "1"],
    };
    let tool = Verifier.with(options).and("/driver");
    let tool = images().into_iter().fold(tool, Tool::and);
    match checks {
        // Failing the framework's allocations would hit every KMDF driver on the machine.
        Checks::LowResources => tool,
        Checks::Standard | Checks::ForcedPending => tool.and(FRAMEWORK),
    }
}

pub fn disarm(state: &State) -> Vec<Step> {
    let mut steps = Vec::new();
    if state.record.verifier_changed {
        steps.push(match verified_for_others(state).as_str() {
            "" => Step::Run(Verifier.with(&["/reset"])),
            others => Step::Say(format!(
                "Driver Verifier stays: it is now set for {others}."
            )),
        });
    }
    for (place, ours) in kmdf_verifier_values() {
        let mut replaced = state.record.replaced.iter();
        if let Some((_, before)) = replaced.find(|(known, _)| *known == place)
            && state.value(&place) == Some(ours)
        {
            steps.push(Step::Store(place, *before));
        }
    }
    steps
}

/// The files that someone else has told Driver Verifier to check. It has one list for the machine.
fn verified_for_others(state: &State) -> String {
    let is_ours = |file: &str| {
        let mut ours = images().into_iter().chain([FRAMEWORK.into()]);
        state.record.verifier_changed && ours.any(|image| image.eq_ignore_ascii_case(file))
    };
    let files = state.verified_next_boot.iter().map(String::as_str);
    let others: Vec<_> = files.filter(|file| !is_ours(file)).collect();
    others.join(" ")
}
