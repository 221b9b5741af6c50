//! The INFs agree with the protocol crate, the manifests and each other.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use readahead_protocol::{filter, testdev};
use readahead_tests::workspace;

const FILTER: (&str, &str) = (".", filter::SERVICE);
const TESTDEV: (&str, &str) = ("crates/testdev", testdev::SERVICE);

/// Each section's lines, with no comments and no spaces around `=` and `,`.
struct Inx(BTreeMap<String, Vec<String>>);

impl Inx {
    fn of((folder, _): (&str, &str)) -> Self {
        let text = fs::read_to_string(workspace().join(folder).join("driver.inx")).unwrap();
        assert!(
            text.is_ascii(),
            "Windows reads an INF in the ANSI code page"
        );
        let mut sections = BTreeMap::<String, Vec<String>>::new();
        let mut current = String::new();
        for line in text.lines() {
            let mut quoted = false;
            let mut code = line.split(|c| {
                quoted ^= c == '"';
                c == ';' && !quoted
            });
            let line = code.next().unwrap().trim();
            if let Some(name) = line.strip_prefix('[') {
                current = name.trim_end_matches(']').into();
            } else if !line.is_empty() {
                let pieces = line.split_inclusive(['=', ',']);
                let line = pieces.map(str::trim).collect::<String>();
                let line = match line.split_once('=') {
                    Some((key, value)) => format!("{}={value}", key.trim()),
                    None => line,
                };
                sections.entry(current.clone()).or_default().push(line);
            }
        }
        Self(sections)
    }

    fn fields(&self, section: &str, key: &str) -> Vec<&str> {
        let mut lines = self.0[section].iter();
        let value = lines.find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
        let value = value.unwrap_or_else(|| panic!("[{section}] has no {key}"));
        value.split(',').collect()
    }

    fn value(&self, section: &str, key: &str) -> &str {
        self.fields(section, key)[0]
    }

    fn model(&self) -> Vec<&str> {
        let models = self.fields("Manufacturer", "%Provider%").join(".");
        self.fields(&models, "%Description%")
    }

    fn install_section(&self, suffix: &str) -> String {
        if self.0.contains_key("Manufacturer") {
            format!("{}.NT{suffix}", self.model()[0])
        } else {
            format!("DefaultInstall.NT$ARCH${suffix}")
        }
    }

    fn registry_lines(&self) -> &[String] {
        &self.0[self.value(&self.install_section(".HW"), "AddReg")]
    }
}

fn manifest(folder: &str) -> String {
    fs::read_to_string(workspace().join(folder).join("Cargo.toml")).unwrap()
}

#[test]
fn package_image_catalog_and_service_share_one_name() {
    let built = [readahead_tests::filter(), readahead_tests::testdev()];
    for (driver @ (folder, name), built) in [FILTER, TESTDEV].into_iter().zip(built) {
        let (inx, image) = (Inx::of(driver), format!("{name}.sys"));
        let package = format!("[package]\nname = \"{}\"\n", name.replace('_', "-"));
        assert!(manifest(folder).starts_with(&package));
        assert!(manifest(folder).contains("\n[package.metadata.wdk]\n"));
        assert_eq!(built.file_name(), Some(Path::new(&image).as_os_str()));

        assert_eq!(inx.value("Version", "CatalogFile"), format!("{name}.cat"));
        assert_eq!(inx.0["SourceDisksFiles"], [format!("{image}=1")]);
        let copied = inx.value(&inx.install_section(""), "CopyFiles");
        assert_eq!(inx.0[copied], [image.as_str()]);
        assert_eq!(inx.value("DestinationDirs", "DefaultDestDir"), "13");
        assert_eq!(inx.value("Version", "PnpLockdown"), "1");

        let service = inx.fields(&inx.install_section(".Services"), "AddService");
        assert_eq!(service[0], name);
        let binary = inx.value(service[2], "ServiceBinary");
        assert_eq!(binary, format!(r"%13%\{image}"));
        assert_eq!(inx.value(service[2], "StartType"), "3");

        let kmdf = inx.fields(&inx.install_section(".Wdf"), "KmdfService");
        assert!(kmdf[0] == name && name.len() <= 31);
        assert_eq!(inx.value(kmdf[1], "KmdfLibraryVersion"), "$KMDFVERSION$");
    }
}

#[test]
fn the_test_device_matches_from_the_first_windows_with_our_kmdf() {
    assert!(manifest(".").contains("target-kmdf-version-minor = 31\n"));
    let inx = Inx::of(TESTDEV);
    let manufacturer = inx.fields("Manufacturer", "%Provider%");
    assert_eq!(manufacturer[1..], ["NT$ARCH$.10.0...19041"]);
    assert_eq!(inx.model()[1..], [testdev::HARDWARE_ID]);
}

#[test]
fn every_string_is_defined() {
    for inx in [FILTER, TESTDEV].map(Inx::of) {
        for line in inx.0.values().flatten() {
            for token in line.split('%').skip(1).step_by(2) {
                assert!(token == "13" || !inx.value("Strings", token).is_empty());
            }
        }
    }
}

#[test]
fn the_filter_installs_its_service_with_no_device() {
    let inx = Inx::of(FILTER);
    assert_eq!(inx.install_section(""), "DefaultInstall.NT$ARCH$");
    let forbidden = ["Manufacturer", "DefaultUninstall", ".HW", ".Filters"];
    for section in inx.0.keys() {
        assert!(!forbidden.iter().any(|word| section.contains(word)));
    }
    let service = inx.fields(&inx.install_section(".Services"), "AddService");
    assert_eq!(service[1], "", "a filter is not the function driver");
}

#[test]
fn git_checks_them_out_with_crlf() {
    let checkout = tempfile::tempdir().unwrap();
    let git = |arguments: &str| {
        let mut git = Command::new("git");
        // A git hook that runs the tests has these set to the real repository's.
        for variable in ["GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE"] {
            git.env_remove(variable);
        }
        let output = git
            .args(arguments.split(' '))
            .current_dir(&checkout)
            .output();
        assert!(output.unwrap().status.success());
    };
    let [attributes, inx] = [".gitattributes", "driver.inx"].map(|it| checkout.path().join(it));
    fs::copy(workspace().join(".gitattributes"), attributes).unwrap();
    fs::write(&inx, "[Version]\n").unwrap();
    git("init");
    git("-c core.safecrlf=false add driver.inx");
    fs::remove_file(&inx).unwrap();
    git("checkout-index driver.inx");
    assert_eq!(fs::read_to_string(inx).unwrap(), "[Version]\r\n");
}

#[test]
fn the_test_device_admits_only_system_and_administrators() {
    let inx = Inx::of(TESTDEV);
    let service = inx.fields(&inx.install_section(".Services"), "AddService");
    assert_eq!(service[1], "0x2");
    let class = inx.value("Version", "ClassGuid");
    assert_eq!(class, "{4d36e97d-e325-11ce-bfc1-08002be10318}");
    let security = [
        r#"HKR,,Security,,"D:P(A;;GA;;;SY)(A;;GA;;;BA)""#,
        "HKR,,DeviceCharacteristics,0x00010001,0x100",
    ];
    assert_eq!(inx.registry_lines(), security);
}
