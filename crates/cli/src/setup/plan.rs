//! Decides what `install` and `uninstall` have to do on a machine in a given state.

use anyhow::{Result, ensure};

use super::OUR_DEVICE;
use super::inf::Role;
use super::packages::Packages;
use super::state::{Published, Record, STORES, State, Trust};
use super::step::Step;
use super::tool::Program::{Certutil, Pnputil};
use super::verification;

pub fn install(state: &State, packages: &Packages, port: Option<&str>) -> Result<Vec<Step>> {
    let folder = packages.folder.display();
    // Windows would keep the newer one in silence. A dry run may have no package to date.
    let filter = &packages.filter;
    let is_newer =
        |old: &Published| old.inf.role == Role::Filter && old.inf.version > filter.version;
    ensure!(
        !(filter.inf.path.exists() && state.published.iter().any(is_newer)),
        "the filter in {folder} is older than the one installed: build it again, or run \
         `readaheadctl uninstall` first"
    );
    let mut record = state.record.clone();
    let mut changes = trust(state, packages, &mut record);

    if packages.test_device.is_none() {
        changes.extend(remove_test_device(state));
    }
    // It owns the service too, and would put the filter into a stack a second time.
    let extensions = delete_packages(state, Role::Extension);
    let replaces_extension = !extensions.is_empty();
    if replaces_extension {
        changes.extend(extensions);
        changes.push(Step::RequireNoRestart(
            "the older filter stayed loaded: restart Windows, then run this again",
        ));
    }
    if packages.test_device.is_some() && state.devices.is_empty() {
        changes.push(Step::CreateDevice);
    }
    for inf in packages.iter().map(|package| &package.inf) {
        if !state.is_published(&inf.digest) {
            add_once(&mut record.packages, inf.digest.clone());
        }
        let add = Pnputil.with(&["/add-driver"]).and(&inf.path);
        changes.push(Step::Run(add.and("/install")));
    }
    changes.push(Step::RequireFilter);

    let is_elsewhere = |id: &&String| !state.devices.contains(id);
    if !state.is_published(&filter.inf.digest) {
        // A driver is unloaded only when no stack has it.
        if state.attached.iter().any(|id| is_elsewhere(&id)) {
            let text = "Devices that have the filter keep the older one until Windows restarts.";
            changes.push(Step::Say(text.into()));
        } else if packages.test_device.is_some() {
            let restart = |id: &String| Step::Run(Pnputil.with(&["/restart-device", id]));
            changes.extend(state.attached.iter().map(restart));
        }
    }
    if replaces_extension {
        let others = state.extended.iter().filter(is_elsewhere);
        changes.extend(others.cloned().map(Step::Reattach));
    }
    if packages.test_device.is_some() {
        let device = state.devices.first().map_or(OUR_DEVICE, String::as_str);
        changes.push(Step::AttachTestDevice {
            id: device.into(),
            port: port.map(String::from),
        });
    }

    let mut steps = vec![
        Step::Say(format!("The packages are those in {folder}.")),
        Step::RequireSuitableWindows,
    ];
    steps.extend(port.map(|port| Step::RequireFreePort(port.into())));
    steps.push(Step::Remember(record));
    steps.extend(changes);
    steps.push(Step::Say(
        "`readaheadctl attach COM3` puts the filter on a port.".into(),
    ));
    Ok(steps)
}

pub fn uninstall(state: &State) -> Result<Vec<Step>> {
    // A device that names a filter which is missing does not start.
    let mut remaining = state.foreign_mentions.clone();
    if state.ours(Role::Extension).next().is_none() {
        let extended = state.extended.iter();
        remaining.extend(extended.map(|id| format!("an extension INF for {id}")));
    }
    let removes_filter = state
        .ours(Role::Filter)
        .chain(state.ours(Role::Extension))
        .next()
        .is_some();
    ensure!(
        remaining.is_empty() || !removes_filter,
        "a device would not start without the filter, as it is named where `attach` did not put it. \
         First take it out of: {}",
        remaining.join("; ")
    );

    let mut steps: Vec<Step> = state.attached.iter().cloned().map(Step::Detach).collect();
    steps.extend(verification::disarm(state));
    for role in [Role::Extension, Role::Filter, Role::TestDevice, Role::Other] {
        steps.extend(delete_packages(state, role));
    }
    steps.extend(state.devices.iter().map(|id| remove_device(id)));
    for trust in &state.record.trusted {
        if state.trusted.contains(trust) {
            let delete = Certutil.with(&["-delstore", &trust.store, &trust.thumbprint]);
            steps.push(Step::Run(delete));
        }
    }
    if state.record == Record::default() && !state.has_our_device() && state.attached.is_empty() {
        steps.push(Step::Say("There is nothing of ours to undo.".into()));
    }
    steps.push(Step::Remember(Record::default()));
    Ok(steps)
}

fn trust(state: &State, packages: &Packages, record: &mut Record) -> Vec<Step> {
    let mut trusted = state.trusted.clone();
    let mut steps = Vec::new();
    for certificate in packages.iter().map(|package| &package.certificate) {
        for store in STORES {
            let trust = Trust::new(store, &certificate.digest);
            if !trusted.contains(&trust) {
                let add = Certutil.with(&["-f", "-addstore", store]);
                steps.push(Step::Run(add.and(&certificate.path)));
                add_once(&mut record.trusted, trust.clone());
                trusted.push(trust);
            }
        }
    }
    steps
}

fn remove_test_device(state: &State) -> Vec<Step> {
    let attached = state
        .devices
        .iter()
        .filter(|id| state.attached.contains(id));
    let mut steps: Vec<Step> = attached.cloned().map(Step::Detach).collect();
    steps.extend(delete_packages(state, Role::TestDevice));
    steps.extend(state.devices.iter().map(|id| remove_device(id)));
    steps
}

fn remove_device(id: &str) -> Step {
    match id.eq_ignore_ascii_case(OUR_DEVICE) {
        true => Step::Run(Pnputil.with(&["/remove-device", id])),
        false => Step::Say(format!("{id} stays: `install` did not create it.")),
    }
}

fn delete_packages(state: &State, role: Role) -> Vec<Step> {
    let delete = |package: &Published| {
        Step::Run(Pnputil.with(&["/delete-driver", &package.name, "/uninstall"]))
    };
    state.ours(role).map(delete).collect()
}

fn add_once<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}
