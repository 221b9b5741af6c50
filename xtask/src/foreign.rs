//! `build --driver`: builds someone else's driver, or says at once why it cannot be built here.
//!
//! Each of these causes would otherwise end, after a long build, in errors that do not name it.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use cargo_metadata::{Dependency, Metadata, MetadataCommand, Package};
use no_wdk::Model;
use proc_macro2::{TokenStream, TokenTree};

use crate::workspace::{builder, target};

/// The versions that the stand-ins fit. Others pull in the real wdk-build.
const WDK_VERSIONS: [(&str, &str); 5] = [
    ("wdk", "0.5.0"),
    ("wdk-alloc", "0.4.2"),
    ("wdk-build", "0.6.0"),
    ("wdk-panic", "0.5.0"),
    ("wdk-sys", "0.5.2"),
];

/// The features of wdk-sys that generate bindings from further headers.
const HEADER_FEATURES: [&str; 6] = ["gpio", "hid", "parallel-ports", "spb", "storage", "usb"];

/// The items of wdk-build that its stand-in lacks.
const WDK_ONLY_ITEMS: [&str; 10] = [
    "ApiSubset",
    "BuilderExt",
    "Config",
    "CpuArchitecture",
    "DriverConfig",
    "cargo_make",
    "configure_wdk_library_build_and_then",
    "detect_wdk_build_number",
    "find_top_level_cargo_manifest",
    "metadata",
];

/// Builds the crate in `folder` into `target/dist`.
pub fn driver(folder: &Path) -> Result<()> {
    let (package, model) = examine(folder)?;
    let manifest = package.manifest_path.as_std_path();
    // Named, because at the root of a workspace cargo would build the default members instead.
    for image in builder(model)?.build(manifest, &[&package.name], &target("dist"))? {
        eprintln!("Built {} (for the simulator only)", image.display());
    }
    Ok(())
}

/// The driver in `folder` and its framework, if nothing in its manifests stands in the way.
fn examine(folder: &Path) -> Result<(Package, Model)> {
    ensure!(
        folder.join("Cargo.toml").is_file(),
        "{} has no Cargo.toml: --driver takes the folder of a driver crate",
        folder.display()
    );
    let (workspace, package) = read(folder)?;
    let package = package.with_context(|| {
        let folder = folder.display();
        format!("{folder} is a workspace: --driver takes the folder of one driver crate")
    })?;
    ensure!(
        package.targets.iter().any(|target| target.is_cdylib()),
        "{} builds no driver: a driver has `crate-type = [\"cdylib\"]`",
        package.name
    );
    check(&package, true, &mut Vec::new())?;
    let model = model(&workspace, &package)?;
    Ok((package, model))
}

/// The workspace around `folder`, and the package in it. This needs no network and no lock file.
fn read(folder: &Path) -> Result<(Metadata, Option<Package>)> {
    let manifest = std::path::absolute(folder.join("Cargo.toml"))?;
    let workspace = MetadataCommand::new()
        .manifest_path(&manifest)
        .no_deps()
        .exec()?;
    let real_path = fs::canonicalize(&manifest)?;
    let package = (workspace.packages.iter())
        .find(|member| fs::canonicalize(&member.manifest_path).is_ok_and(|path| path == real_path))
        .cloned();
    Ok((workspace, package))
}

fn model(workspace: &Metadata, package: &Package) -> Result<Model> {
    let driver_type = [&package.metadata, &workspace.workspace_metadata]
        .into_iter()
        .find_map(|table| table["wdk"]["driver-model"]["driver-type"].as_str());
    match driver_type {
        None | Some("KMDF") => Ok(Model::Kmdf),
        Some("UMDF") => check_no_std(package).map(|()| Model::Umdf),
        Some(other) => bail!(
            "{} is a {other} driver, and only KMDF and UMDF drivers can be built without the WDK",
            package.name
        ),
    }
}

/// Under UMDF the `wdk` and `wdk-panic` crates use `std` too.
fn check_no_std(package: &Package) -> Result<()> {
    let mut libraries = package.targets.iter().filter(|target| target.is_cdylib());
    let says_no_std = libraries.all(|library| {
        fs::read_to_string(&library.src_path).is_ok_and(|source| source.contains("#![no_std]"))
    });
    let mut names = package.dependencies.iter().map(|on| on.name.as_str());
    ensure!(
        says_no_std && !names.any(|name| matches!(name, "wdk" | "wdk-panic")),
        "{} is a UMDF driver that uses `std`, itself or through wdk or wdk-panic, and that needs \
         Microsoft's C runtime: examples/umdf shows one that does without",
        package.name
    );
    Ok(())
}

/// Checks `package`, and the crates that it takes by path.
fn check(package: &Package, with_defaults: bool, seen: &mut Vec<Dependency>) -> Result<()> {
    let enabled = enabled_by_default(package, with_defaults);
    for dependency in &package.dependencies {
        let key = dependency.rename.as_ref().unwrap_or(&dependency.name);
        let names_it =
            |entry: &&str| entry.trim_start_matches("dep:").split('/').next() == Some(key);
        let is_off = dependency.optional && !enabled.iter().any(names_it);
        if is_off || dependency.kind == cargo_metadata::DependencyKind::Development {
            continue;
        }
        if let Some((_, version)) = (WDK_VERSIONS.iter()).find(|(name, _)| *name == dependency.name)
        {
            check_wdk_crate(&package.name, dependency, version)?;
            let forwarded = enabled.iter().filter_map(|entry| entry.split_once('/'));
            let forwarded = forwarded.filter(|(to, _)| to.trim_end_matches('?') == key);
            let mut features = (dependency.features.iter().map(String::as_str))
                .chain(forwarded.map(|(_, feature)| feature));
            if let Some(feature) = features.find(|feature| HEADER_FEATURES.contains(feature)) {
                bail!(
                    "{} turns on the `{feature}` feature of {}, which needs the WDK's headers: \
                     without the WDK there are bindings for ntddk.h and wdf.h only",
                    package.name,
                    dependency.name
                );
            }
        } else if let Some(folder) = &dependency.path
            && !seen.contains(dependency)
        {
            seen.push(dependency.clone());
            if let (_, Some(inner)) = read(folder.as_ref())? {
                check(&inner, dependency.uses_default_features, seen)?;
            }
        }
    }
    check_build_script(package)
}

/// The entries of the `default` feature, and of each feature that it turns on.
fn enabled_by_default(package: &Package, with_defaults: bool) -> Vec<&str> {
    let mut enabled = Vec::new();
    let mut unread = Vec::from_iter(with_defaults.then_some("default"));
    while let Some(entry) = unread.pop() {
        if !enabled.contains(&entry) {
            enabled.push(entry);
            let entries = package.features.get(entry).into_iter().flatten();
            unread.extend(entries.map(String::as_str));
        }
    }
    enabled
}

fn check_wdk_crate(user: &str, dependency: &Dependency, version: &str) -> Result<()> {
    let name = &dependency.name;
    if !(dependency.source.as_ref()).is_some_and(|source| source.is_crates_io()) {
        let from = match &dependency.path {
            Some(_) => "by path",
            None => "from a git repository or another registry",
        };
        bail!(
            "{user} takes {name} {from}, but building without the WDK needs the one on crates.io: \
             write `{name} = \"{version}\"` in its Cargo.toml"
        );
    }
    ensure!(
        dependency.req.matches(&version.parse()?),
        "{user} asks for {name} {}, but building without the WDK needs {name} {version}: change its Cargo.toml",
        dependency.req
    );
    Ok(())
}

fn check_build_script(package: &Package) -> Result<()> {
    for script in package.targets.iter().filter(|it| it.is_custom_build()) {
        // Whatever is wrong with a script that cannot be read, cargo will say it better.
        let source = fs::read_to_string(&script.src_path).unwrap_or_default();
        if let Some(item) = source.parse().ok().and_then(wdk_only_item) {
            bail!(
                "{} uses `wdk_build::{item}`, which needs the WDK: without it, a build script can \
                 call `configure_wdk_binary_build` or `configure_wdk_library_build`",
                script.src_path
            );
        }
    }
    Ok(())
}

/// The first of [`WDK_ONLY_ITEMS`] in a `wdk_build::item` or a `wdk_build::{..}`.
fn wdk_only_item(code: TokenStream) -> Option<&'static str> {
    let listed = |token: TokenTree| {
        let word = token.to_string();
        WDK_ONLY_ITEMS.into_iter().find(|item| *item == word)
    };
    let tokens: Vec<TokenTree> = code.into_iter().collect();
    (0..tokens.len()).find_map(|at| match &tokens[at..] {
        [TokenTree::Group(group), ..] => wdk_only_item(group.stream()),
        [TokenTree::Ident(name), _, _, next, ..] if name == "wdk_build" => match next {
            TokenTree::Group(list) => list.stream().into_iter().find_map(listed),
            item => listed(item.clone()),
        },
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN_SCRIPT: &str = "fn main() { wdk_build::configure_wdk_binary_build().unwrap() }";

    /// Examines a driver with these lines in its manifest, beside a library that turns `usb` on.
    fn verdict(lines: &str, script: &str) -> Result<Model> {
        let folder = tempfile::tempdir()?;
        let write =
            |file: &str, text: &str| no_wdk::write_if_changed(&folder.path().join(file), text);
        let driver = "package = { name = 'theirs', edition = '2024' }\n\
                      lib = { path = 'lib.rs', crate-type = ['cdylib'] }";
        write("Cargo.toml", &format!("{driver}\n{lines}\n[workspace]"))?;
        write("build.rs", script)?;
        write("lib.rs", "")?;
        for name in ["helper", "wdk-sys"] {
            let mut text = format!("package.name = '{name}'\nlib.path = 'lib.rs'\n");
            text +=
                "dependencies.sys = { package = 'wdk-sys', version = '0.5', features = ['usb'] }";
            write(&format!("{name}/Cargo.toml"), &text)?;
        }
        examine(folder.path()).map(|(_, model)| model)
    }

    #[track_caller]
    fn assert_refused(lines: &str, script: &str, cause: &str) {
        let error = verdict(lines, script).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }

    #[test]
    fn older_wdk_crates_are_told_the_version() {
        let cause = "wdk ^0.4.1, but building without the WDK needs wdk 0.5.0";
        assert_refused("dependencies.wdk = '0.4.1'", PLAIN_SCRIPT, cause);
    }

    #[test]
    fn a_feature_that_needs_headers_is_named_however_it_is_turned_on() {
        let direct = "dependencies.wdk-sys = { version = '0.5', features = ['hid'] }";
        let forwarded = "dependencies.wdk-sys = '0.5'\n\
                         features = { default = ['input'], input = ['wdk-sys/hid'] }";
        for lines in [direct, forwarded] {
            assert_refused(
                lines,
                PLAIN_SCRIPT,
                "theirs turns on the `hid` feature of wdk-sys",
            );
        }
        let below = "dependencies.helper.path = 'helper'";
        assert_refused(below, PLAIN_SCRIPT, "helper turns on the `usb` feature");
    }

    #[test]
    fn wdk_crates_from_elsewhere_are_named() {
        let by_path = "dependencies.wdk-sys.path = 'wdk-sys'";
        assert_refused(by_path, PLAIN_SCRIPT, "takes wdk-sys by path");
        let by_git = "build-dependencies.wdk-build.git = 'file:///nowhere'";
        assert_refused(
            by_git,
            PLAIN_SCRIPT,
            "takes wdk-build from a git repository",
        );
    }

    #[test]
    fn a_build_script_that_needs_the_real_wdk_build_is_named() {
        for script in [
            "fn main() { wdk_build::Config::from_env_auto()?.configure_binary_build() }",
            "use wdk_build::{ConfigError, Config};",
        ] {
            assert_refused("", script, "build.rs uses `wdk_build::Config`");
        }
    }

    #[test]
    fn a_wdm_driver_is_named() {
        let lines = "[workspace.metadata.wdk]\ndriver-model.driver-type = 'WDM'";
        assert_refused(lines, PLAIN_SCRIPT, "theirs is a WDM driver");
    }

    #[test]
    fn a_umdf_driver_is_built_only_if_it_does_without_std() {
        let lines = "[workspace.metadata.wdk]\ndriver-model.driver-type = 'UMDF'";
        assert_refused(lines, PLAIN_SCRIPT, "a UMDF driver that uses `std`");
        let example = crate::workspace::root().join("examples/umdf");
        assert_eq!(examine(&example).unwrap().1, Model::Umdf);
    }

    #[test]
    fn what_the_build_does_not_use_is_no_obstacle() {
        let lines = "dependencies.wdk-sys = '0.5'\n\
                     dependencies.helper = { path = 'helper', optional = true }\n\
                     dev-dependencies.wdk-sys = { version = '0.5', features = ['usb'] }\n\
                     features.input = ['wdk-sys/hid']";
        let script =
            "// Not wdk_build::Config.\nfn main() -> Result<(), wdk_build::ConfigError> {}";
        assert_eq!(verdict(lines, script).unwrap(), Model::Kmdf);
    }
}
