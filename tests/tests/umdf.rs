//! UMDF 2 DLLs, entered through `FxDriverEntryUm` and run on UMDF's function table.

use std::cell::{Cell, RefCell};
use std::fs;
use std::rc::Rc;
use std::time::Duration;

use kmdf_sim::{
    Config, Driver, EventKind, Fatal, Faults, Image, Irp, Major, Outcome, Schedule, Sim, Stack,
    StackConfig, Status, When,
};
use object::read::pe::PeFile64;
use object::{LittleEndian, Object, pe};
use readahead_tests::{Lower, umdf_driver};

const DEPTH: usize = 4;
/// `WdfRequestImpersonateTableIndex`
const IMPERSONATE: u32 = 178;

fn example() -> Image {
    Image::open(umdf_driver("umdf_acknowledger")).unwrap()
}

/// Runs `scenario` on the started example, then removes and unloads it. No callback and no call
/// of the driver may be above `PASSIVE_LEVEL`.
fn run(image: &Image, config: Config, scenario: impl FnOnce(Sim, Driver, Stack, &Lower)) {
    let config = Config {
        kmdf_verifier: true,
        ..config
    };
    kmdf_sim::run(config, |sim| {
        let highest = Rc::new(Cell::new(None));
        let seen = highest.clone();
        sim.observe(move |event| {
            if matches!(event.kind, EventKind::Call | EventKind::Callback) {
                seen.set(seen.get().max(Some(event.irql)));
            }
        });
        let (driver, lower) = (sim.load(image).unwrap(), Lower::default());
        let stack = sim.add_stack(StackConfig::new(&[driver]).bottom(lower.bottom()));
        assert_eq!(stack.start(), Status::SUCCESS);
        sim.settle();
        scenario(sim, driver, stack, &lower);
        assert_eq!(stack.eject(), Status::SUCCESS);
        driver.unload();
        assert_eq!(highest.get(), Some(0));
    })
    .expect_clean();
}

fn total(write: &Irp) -> u64 {
    u64::from_le_bytes(write.input().try_into().unwrap())
}

#[test]
fn the_example_is_a_user_mode_dll_that_exports_umdfs_entry() {
    let bytes = fs::read(umdf_driver("umdf_acknowledger")).unwrap();
    let file = PeFile64::parse(&*bytes).unwrap();
    let headers = file.nt_headers();
    assert!(headers.file_header.characteristics.get(LittleEndian) & pe::IMAGE_FILE_DLL != 0);
    let subsystem = headers.optional_header.subsystem.get(LittleEndian);
    assert_eq!(subsystem, pe::IMAGE_SUBSYSTEM_WINDOWS_GUI);
    let exports = file.exports().unwrap();
    assert!(exports.iter().any(|it| it.name() == b"FxDriverEntryUm"));
    assert!(example().imports().all(|(from, _)| from.ends_with(".dll")));
    let version_and_table = [2, 33, 0, 274].map(u32::to_le_bytes).concat();
    assert!(bytes.windows(16).any(|window| window == version_and_table));
}

#[test]
fn its_stream_and_its_pool_reuse_their_requests_and_allocate_nothing() {
    run(&example(), Config::default(), |sim, driver, _, lower| {
        let before = driver.stats();
        for count in 1..=20 {
            assert_eq!(lower.reads().len(), DEPTH);
            sim.at_irql(2, || lower.give(b"abc"));
            sim.settle();
            let write = lower.held(Major::Write).remove(0);
            assert_eq!(total(&write), 3 * count);
            sim.at_irql(2, || write.complete_with(Status::SUCCESS, 8, &[]));
            sim.settle();
        }
        let after = driver.stats();
        let calls = |name| after.calls_to(name) - before.calls_to(name);
        assert_eq!(calls("WdfRequestReuse"), 40);
        assert_eq!(calls("WdfRequestCreate"), 0);
        assert_eq!(after.allocations, before.allocations);
    });
}

#[test]
fn writes_that_time_out_go_back_to_the_pool() {
    run(&example(), Config::default(), |sim, _, _, lower| {
        let receive = || {
            lower.give(b"x");
            sim.settle();
            Vec::from_iter(lower.held(Major::Write).iter().map(total))
        };
        assert_eq!(
            [receive(), receive(), receive()],
            [vec![1], vec![1, 2], vec![1, 2]]
        );
        sim.sleep(Duration::from_millis(200));
        assert_eq!(receive(), [4]);
    });
}

#[test]
fn the_stream_backs_off_on_a_timer_and_recovers() {
    run(&example(), Config::default(), |sim, driver, _, lower| {
        lower.end_at_once(Major::Read, Status::UNSUCCESSFUL);
        for read in lower.reads() {
            read.complete(Status::UNSUCCESSFUL, &[]);
        }
        sim.sleep(Duration::from_millis(100));
        assert!(driver.stats().callbacks["EvtTimerFunc"] > 0);
        lower.hold(Major::Read);
        sim.sleep(Duration::from_secs(10));
        lower.give(b"back");
        sim.settle();
        assert_eq!(lower.reads().len(), DEPTH);
        assert_eq!(total(&lower.held(Major::Write)[0]), 4);
    });
}

#[test]
fn a_stop_waits_on_its_address_for_the_last_read() {
    run(
        &example(),
        Config::default(),
        |sim, driver, stack, lower| {
            lower.ignore_cancels(Major::Read);
            lower.give(b"x");
            sim.settle();
            let stubborn = lower.reads().pop().unwrap();
            sim.dpc_after(Duration::from_secs(1), move || {
                stubborn.complete(Status::CANCELLED, &[]);
            });
            let asked = sim.now();
            stack.sleep();
            assert!(sim.now() - asked >= Duration::from_secs(1) && lower.reads().is_empty());
            assert!(driver.stats().calls_to("WaitOnAddress") > 0);
            lower.hold(Major::Read);
            stack.resume();
            sim.settle();
            assert_eq!(lower.reads().len(), DEPTH);
        },
    );
}

/// With no IRQL, a thread can lose its CPU anywhere, even while it holds a lock.
#[test]
fn no_byte_is_miscounted_under_any_schedule() {
    let image = example();
    for seed in 0..300 {
        let config = Config {
            seed,
            cpus: 1 + seed as usize % 4,
            schedule: Schedule::Random,
            ..Config::default()
        };
        run(&image, config, |sim, _, stack, lower| {
            let last = Rc::new(Cell::new(0));
            let seen = last.clone();
            lower.on(Major::Write, move |write| {
                assert!(seen.replace(total(write)) < total(write));
                write.complete_with(Status::SUCCESS, 8, &[]);
            });
            let given = Rc::new(Cell::new(0));
            for round in 0..6 {
                for read in lower.reads() {
                    let given = given.clone();
                    sim.dpc_after(Duration::ZERO, move || {
                        if read.complete(Status::SUCCESS, b"ab") {
                            given.set(given.get() + 2);
                        }
                    });
                }
                sim.sleep(Duration::from_millis(1));
                if round % 2 == 1 {
                    stack.sleep();
                    stack.resume();
                }
            }
            sim.settle();
            assert!(given.get() > 0);
            assert_eq!(last.get(), given.get(), "seed {seed}");
        });
    }
}

#[test]
fn whichever_allocation_of_device_add_fails_nothing_leaks() {
    let image = example();
    let add_survives = |failing| {
        kmdf_sim::run(Config::default(), |sim| {
            let driver = sim.load(&image).unwrap();
            driver.inject(Faults::Allocation(failing));
            let stack = sim.add_stack(StackConfig::new(&[driver]));
            let (added, failures) = (stack.has_device(driver), driver.stats().faults_injected);
            assert_eq!(added, failures == 0);
            stack.remove();
            driver.unload();
            added
        })
        .expect_clean()
    };
    assert!((0..200).position(add_survives) > Some(10));
}

/// Adds the probe with one registry value. Returns what each call of `function` returned.
fn probe(name: &str, value: u32, function: &'static str) -> Outcome<Vec<u32>> {
    let image = Image::open(umdf_driver("umdf_probe")).unwrap();
    kmdf_sim::run(Config::default(), |sim| {
        let driver = sim.load(&image).unwrap();
        let results = Rc::new(RefCell::new(Vec::new()));
        let seen = results.clone();
        driver.hook(function, When::After, move |call| {
            seen.borrow_mut().push(call.result as u32);
        });
        sim.add_stack(StackConfig::new(&[driver]).dword(name, value))
            .remove();
        driver.unload();
        results.take()
    })
}

#[test]
fn a_request_reused_with_an_hresult_reports_the_matching_ntstatus() {
    for (name, hresult, ntstatus) in [
        ("S_OK", 0, 0),
        ("S_FALSE", 1, 0),
        ("HRESULT_FROM_NT(STATUS_TIMEOUT)", 0x1000_0102, 0x102),
        (
            "HRESULT_FROM_NT(STATUS_CANCELLED)",
            0xD000_0120,
            0xC000_0120,
        ),
        ("E_OUTOFMEMORY", 0x8007_000E, 0xC007_000E),
        ("E_FAIL", 0x8000_4005, 0xC000_0001),
    ] {
        let reported = probe("Hresult", hresult, "WdfRequestGetStatus").expect_clean();
        assert_eq!(reported, [ntstatus], "{name}");
    }
}

#[test]
fn a_high_resolution_timer_is_not_implemented() {
    for (high_resolution, status) in [(0, 0), (1, 0xC000_0002)] {
        let created = probe("HighResolution", high_resolution, "WdfTimerCreate").expect_clean();
        assert_eq!(created, [status]);
    }
}

#[test]
fn a_function_that_only_umdf_has_ends_the_run_by_name() {
    let fatal = probe("TableIndex", IMPERSONATE, "WdfTimerCreate")
        .report
        .fatal;
    let is_named = |what: &Fatal| format!("{what:?}").contains("WdfRequestImpersonate");
    assert!(fatal.as_ref().is_some_and(is_named), "{fatal:?}");
}

#[test]
fn a_dll_that_needs_its_c_runtime_started_is_refused() {
    let mut bytes = fs::read(umdf_driver("umdf_acknowledger")).unwrap();
    let headers = u32::from_le_bytes(bytes[0x3C..0x40].try_into().unwrap()) as usize;
    let entry_point = headers + 40;
    bytes[entry_point..][..4].copy_from_slice(&0x1000_u32.to_le_bytes());
    let error = Image::parse("theirs", &bytes).unwrap_err().to_string();
    assert!(error.contains("DllMain"), "{error}");
}
