//! The simulator itself: that it catches a driver that is wrong on purpose, survives its crashes,
//! measures what it says it does, and refuses files that are not drivers.

#[path = "../../drivers/wrong/src/act.rs"]
#[expect(dead_code, reason = "only the driver needs the list of acts")]
mod act;
mod clock;
mod crashes;
mod dispatch;
mod features;
mod files;
mod host;
mod listing;
mod loader;
mod measurements;
mod names;
#[path = "../rows/probe.rs"]
#[expect(dead_code, reason = "the rows use the rest")]
mod probe;
mod puppet;
mod rules;
mod wdk_images;

use std::sync::LazyLock;
use std::time::Duration;

use kmdf_sim::{
    Bottom, Config, Driver, File, Image, Irp, Major, Outcome, Report, Request, Sim, StackConfig,
    Status,
};

use act::Act;

static WRONG: LazyLock<Image> =
    LazyLock::new(|| Image::open(readahead_tests::test_driver("wrong")).unwrap());

const LATENCY: Duration = Duration::from_millis(1);

/// When the device beneath the driver completes a read.
#[derive(Clone, Copy)]
enum Reads {
    InDpc,
    AtOnce,
}

/// Runs `scenario` between the driver's load and its unload, with a handle open.
fn with_driver<T>(
    config: Config,
    reads: Reads,
    scenario: impl FnOnce(Sim, Driver, File) -> T,
) -> Outcome<T> {
    kmdf_sim::run(config, |sim| {
        let device = move |irp: Irp| match (irp.major(), reads) {
            (Major::Read, Reads::InDpc) => {
                sim.dpc_after(LATENCY, move || _ = irp.complete(Status::SUCCESS, b"data"))
            }
            _ => _ = irp.complete(Status::SUCCESS, &[]),
        };
        let driver = sim.load(&WRONG).unwrap();
        let stack = sim.add_stack(StackConfig::new(&[driver]).bottom(Bottom::new(device)));
        assert_eq!(stack.start(), Status::SUCCESS);
        let file = stack.open().unwrap();
        let value = scenario(sim, driver, file);
        sim.sleep(2 * LATENCY);
        file.close();
        assert_eq!(stack.eject(), Status::SUCCESS);
        driver.unload();
        value
    })
}

fn request(act: Act) -> Request {
    Request::ioctl(act.control_code(), b"input", 0)
}

fn perform_with(config: Config, reads: Reads, act: Act) -> Report {
    with_driver(config, reads, |_, _, file| file.submit(request(act)).wait()).report
}

fn perform(act: Act) -> Report {
    perform_with(Config::default(), Reads::InDpc, act)
}

#[test]
fn a_correct_reuse_is_clean() {
    let report = perform(Act::ReuseCorrectly);
    assert!(report.is_clean(), "{report}");
    assert_eq!(report.drivers[0].callbacks["CompletionRoutine"], 1);
}
