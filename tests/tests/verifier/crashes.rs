//! A driver's crash becomes a report, and the process goes on.

use std::panic::catch_unwind;

use kmdf_sim::{Config, Fatal, When};

use crate::{Act, Reads, perform, request, with_driver};

fn cause_of_death(act: Act) -> Fatal {
    let report = perform(act);
    assert!(
        report
            .last_calls
            .iter()
            .any(|event| event.name == "WdfDeviceGetIoTarget"),
        "{report}"
    );
    let next_run = perform(Act::ReuseCorrectly);
    assert!(next_run.is_clean(), "{next_run}");
    report.fatal.expect("the run survived")
}

#[test]
fn a_panic_has_its_file_and_line() {
    let source = include_str!("../../drivers/wrong/src/mistakes.rs");
    let expected = source
        .lines()
        .position(|line| line.contains("panic!("))
        .unwrap() as u32
        + 1;
    let fatal = cause_of_death(Act::Panic);
    assert!(
        matches!(&fatal, Fatal::Panic { file, line } if file.ends_with("mistakes.rs") && *line == expected),
        "{fatal}"
    );
}

#[test]
fn a_bug_check_has_its_parameters() {
    assert_eq!(
        cause_of_death(Act::BugCheck),
        Fatal::BugCheck {
            code: 0xE2,
            parameters: [1, 2, 3, 4]
        }
    );
}

#[test]
fn a_fault_has_its_address_and_place() {
    let fatal = cause_of_death(Act::WriteNull);
    assert!(
        matches!(&fatal, Fatal::Fault { address: 8, place } if place.starts_with("wrong+0x")),
        "{fatal}"
    );
}

#[test]
fn an_invalid_instruction_and_a_stack_overflow_are_faults() {
    for act in [Act::InvalidInstruction, Act::RecurseForEver] {
        assert!(
            matches!(cause_of_death(act), Fatal::Fault { .. }),
            "{act:?}"
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_endless_loop_is_a_hang() {
    assert_eq!(cause_of_death(Act::SpinForEver), Fatal::Hang);
}

#[test]
fn what_is_not_modelled_is_named() {
    for (act, function) in [
        (Act::UnmodelledFunction, "WdfInterruptEnable"),
        (Act::UnmodelledImport, "ntoskrnl.exe!ZwClose"),
    ] {
        assert_eq!(
            cause_of_death(act),
            Fatal::Unmodelled {
                function: function.to_owned()
            }
        );
    }
}

#[test]
fn a_scenario_panic_beneath_driver_frames_reaches_the_caller() {
    let run = || {
        with_driver(Config::default(), Reads::InDpc, |_, driver, file| {
            driver.hook("WdfRequestSend", When::Before, |_| panic!("from the hook"));
            file.submit(request(Act::ReuseCorrectly));
        })
    };
    assert_eq!(
        catch_unwind(run).unwrap_err().downcast_ref(),
        Some(&"from the hook")
    );
}
