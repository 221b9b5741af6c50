//! A stack whose one driver is the probe, which makes whatever raw calls a test asks for.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::LazyLock;

use kmdf_sim::{
    Bottom, Config, Image, Irp, Major, Report, Schedule, Sim, Stack, StackConfig, Status,
};

use crate::probe::{Handle, Probe};

pub static PROBE: LazyLock<Image> =
    LazyLock::new(|| Image::open(readahead_tests::test_driver("probe")).unwrap());

/// `WDF_FILEOBJECT_CLASS`.
pub const NO_FILES: u64 = 0;
pub const FILES: u64 = 4;
pub const OPTIONAL_FILES: u64 = FILES | 1 << 31;

#[derive(Clone)]
pub struct Puppet {
    pub sim: Sim,
    pub probe: &'static Probe,
    pub stack: Stack,
    arrivals: Rc<RefCell<Vec<Irp>>>,
}

impl Puppet {
    /// What has reached the bottom device since the last call. It keeps reads, and completes the rest.
    pub fn arrivals(&self) -> Vec<Irp> {
        self.arrivals.take()
    }

    pub fn device(&self) -> Handle {
        self.probe.device.get()
    }

    pub fn start(&self) {
        assert_eq!(self.stack.start(), Status::SUCCESS);
    }

    pub fn status(&self, function: &str, arguments: &[u64]) -> Status {
        Status(self.probe.wdf(function, arguments) as u32)
    }
}

/// Adds the probe as a filter with this file class, once `configure` has seen its
/// `WDFDEVICE_INIT`. The scenario starts the stack; removal and unload follow it.
pub fn with_probe(
    files: u64,
    configure: impl Fn(&Probe, u64) + 'static,
    scenario: impl FnOnce(&Puppet),
) -> Report {
    let config = Config {
        schedule: Schedule::Sequential,
        ..Config::default()
    };
    let outcome = kmdf_sim::run(config, |sim| {
        let probe = Probe::load(sim, &PROBE, None);
        probe.on("DeviceAdd", move |[init, _]| {
            configure(probe, init);
            let device = probe.create("device", "create_device", &[init, 1, files]);
            probe.device.set(device.unwrap());
            (probe.target).set(probe.wdf("WdfDeviceGetIoTarget", &[probe.device.get()]));
        });
        probe.on("FileCreate", |[request, _]| {
            probe.wdf("WdfRequestComplete", &[request, 0]);
        });
        let arrivals = Rc::<RefCell<Vec<Irp>>>::default();
        let seen = arrivals.clone();
        let bottom = Bottom::new(move |irp| {
            seen.borrow_mut().push(irp.clone());
            match irp.major() {
                Major::Read => irp.cancellable(),
                _ => _ = irp.complete(Status::SUCCESS, &[]),
            }
        });
        let stack = sim.add_stack(StackConfig::new(&[probe.driver]).bottom(bottom));
        scenario(&Puppet {
            sim,
            probe,
            stack,
            arrivals,
        });
        stack.remove();
        probe.driver.unload();
    });
    outcome.report
}

pub fn as_it_is(_: &Probe, _: u64) {}

#[track_caller]
pub fn assert_clean(report: &Report) {
    assert!(report.is_clean(), "{report}");
}

/// Memory for the probe to read and write, which starts with these words.
pub fn words(words: &[u64]) -> u64 {
    words.to_vec().leak().as_mut_ptr().expose_provenance() as u64
}

pub fn word_at(sim: Sim, address: u64) -> u64 {
    u64::from_le_bytes(sim.read_memory(address, 8).try_into().unwrap())
}

pub fn wide_bytes(text: &str) -> Vec<u8> {
    let units = text.encode_utf16().chain([0]);
    units.flat_map(u16::to_le_bytes).collect()
}

/// A terminated UTF-16 string.
pub fn wide(text: &str) -> u64 {
    wide_bytes(text).leak().as_mut_ptr().expose_provenance() as u64
}

/// A `UNICODE_STRING`.
pub fn counted(text: &str) -> u64 {
    let length = 2 * text.encode_utf16().count() as u64;
    words(&[length << 16 | length, wide(text)])
}

/// An empty `UNICODE_STRING` with room for `capacity` bytes, and its buffer, which is all ones.
pub fn room_for(capacity: u64) -> (u64, u64) {
    let buffer = words(&[u64::MAX; 8]);
    (words(&[capacity << 16, buffer]), buffer)
}
