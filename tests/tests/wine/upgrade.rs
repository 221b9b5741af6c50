//! A machine that version 0.1 has set up: its record, and the filter as an extension INF.

use std::fs;

use crate::install::{DEVICE, SETTINGS, certificate, inf};
use crate::machine::{ENUM, Machine, SYSTEM_CLASS, stamp};

const OURS: &str = r"HKLM\SOFTWARE\readahead";

fn set_up_by_version_0_1() -> Machine {
    let machine = Machine::new();
    let (package, older) = (machine.package("readahead"), machine.file("older"));
    fs::create_dir(&older).unwrap();
    fs::write(
        older.join("readahead.inf"),
        stamp(include_str!("extension.inx")),
    )
    .unwrap();
    fs::copy(package.join("readahead.sys"), older.join("readahead.sys")).unwrap();

    machine.add_device(DEVICE, SYSTEM_CLASS, "readahead test device");
    let ids = r"root\readahead_testdev";
    machine.set(
        &format!(r"{ENUM}\{DEVICE}"),
        "HardwareID",
        "REG_MULTI_SZ",
        ids,
    );
    machine
        .run("certutil", &["-f", "-addstore", "Root", &certificate()])
        .expect(0, "");
    for inf in [&inf("readahead_testdev"), r"older\readahead.inf"] {
        machine
            .run("pnputil", &["/add-driver", inf, "/install"])
            .expect(0, "");
    }
    let digest = |path| {
        sha1_smol::Sha1::from(fs::read(path).unwrap())
            .digest()
            .to_string()
    };
    let record = format!(
        r#"{{"trusted":[{{"store":"Root","thumbprint":"{}"}}],"packages":["{}","{}"],"replaced":[],"verifier_changed":false,"checks":null}}"#,
        digest(package.join("WDRLocalTestCert.cer")).to_uppercase(),
        digest(
            machine
                .package("readahead_testdev")
                .join("readahead_testdev.inf")
        ),
        digest(older.join("readahead.inf")),
    );
    machine.set(OURS, "Record", "REG_SZ", &record);
    machine.take_calls();
    machine
}

#[test]
fn install_replaces_the_extension_and_keeps_the_settings() {
    let mut machine = set_up_by_version_0_1();
    machine.set(SETTINGS, "PoolSize", "REG_DWORD", "5");
    machine.ctl("status").expect(0, "requests_created");
    machine
        .ctl(&format!("detach {DEVICE}"))
        .expect(1, "from an extension INF");

    machine
        .answer("/delete-driver=3010")
        .install()
        .expect(1, "restart Windows, then run this again");
    machine.answer("").install().expect(0, "the filter is in");
    assert_eq!(machine.upper_filters(DEVICE), "readahead");
    let published = machine.published();
    let is_extension = |inf| fs::read_to_string(inf).unwrap().contains("AddFilter");
    assert!(published.len() == 2 && !published.iter().any(is_extension));
    machine.ctl("status --json").expect(0, r#""pool_size":5"#);

    machine
        .ctl("uninstall")
        .expect(0, "certutil -delstore Root");
    assert_eq!(machine.published().len(), 0);
}

#[test]
fn uninstall_undoes_what_it_recorded() {
    let machine = set_up_by_version_0_1();
    machine
        .ctl("uninstall")
        .expect(0, "certutil -delstore Root");
    assert_eq!(machine.published().len(), 0);
    assert_eq!(machine.get(OURS, "Record"), None);
    machine.ctl("uninstall").expect(0, "nothing of ours");
}
