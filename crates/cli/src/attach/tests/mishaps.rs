//! Each call of each command going wrong in turn.

use super::{COM3, SCALE, machine, run};
use crate::attach::device::State;
use crate::attach::model::{Mishap, Model, Node};

/// A device, the command that has been run on it, if any, and the command under test.
const CASES: [(&str, &str, &str); 5] = [
    (COM3, "", "attach,COM3,PoolSize=4"),
    (SCALE, "", "attach,Waage"),
    (
        COM3,
        "attach,COM3,PoolSize=4",
        "attach,COM3,PoolSize=2,ReadSize=1k",
    ),
    (COM3, "attach,COM3,PoolSize=4", "detach,COM3"),
    (SCALE, "attach,Waage", "detach,Waage"),
];

struct Case {
    id: &'static str,
    earlier: &'static str,
    command: &'static str,
    before: Node,
    after: Node,
    calls: usize,
}

fn prepared(earlier: &str) -> Model {
    let model = machine();
    if !earlier.is_empty() {
        run(&model, earlier).unwrap();
    }
    model
}

fn cases() -> [Case; 5] {
    CASES.map(|(id, earlier, command)| {
        let model = prepared(earlier);
        let before = model.node(id).clone();
        let (result, calls) = model.suffer(&[], || run(&model, command));
        result.unwrap();
        let after = model.node(id).clone();
        assert!(before != after && calls >= 10);
        Case {
            id,
            earlier,
            command,
            before,
            after,
            calls,
        }
    })
}

impl Case {
    /// Whatever the mishaps leave, the same command finishes the job, and `detach` undoes all.
    fn assert_recoverable(&self, mishaps: &[(usize, Mishap)]) {
        let untouched = machine().node(self.id).clone();
        let detach = format!("detach,{}", self.id);
        for (next, expected) in [(self.command, &self.after), (&detach, &untouched)] {
            let model = prepared(self.earlier);
            let _ = model.suffer(mishaps, || run(&model, self.command));
            let context = format!("{} with {mishaps:?}, then {next}", self.command);
            let left = model.node(self.id).clone();
            let is_whole = [&self.before, &self.after].contains(&&left);
            assert!(
                is_whole || left.entries.is_unfinished(),
                "{context}: {left:?}"
            );

            run(&model, next).unwrap_or_else(|error| panic!("{context}: {error}"));
            assert_eq!(*model.node(self.id), *expected, "{context}");
        }
    }
}

#[test]
fn after_one_failure_or_ctrl_c_the_device_is_as_it_was() {
    for case in cases() {
        for mishap in [Mishap::Fails, Mishap::FailsLate, Mishap::CtrlC] {
            for call in 0..case.calls {
                let model = prepared(case.earlier);
                let (result, _) = model.suffer(&[(call, mishap)], || run(&model, case.command));
                let context = format!("{} with {mishap:?} at call {call}", case.command);
                // Ctrl-C during the very last call comes too late.
                let is_too_late = mishap == Mishap::CtrlC && call == case.calls - 1;
                assert_eq!(result.is_ok(), is_too_late, "{context}");
                let expected = if is_too_late {
                    &case.after
                } else {
                    &case.before
                };
                assert_eq!(*model.node(case.id), *expected, "{context}");
                assert_eq!(expected.device.state, State::Running);
            }
        }
    }
}

#[test]
fn after_a_kill_or_a_loss_of_power_the_next_command_recovers() {
    for case in cases() {
        for mishap in [Mishap::Killed, Mishap::PowerLoss] {
            (0..case.calls).for_each(|call| case.assert_recoverable(&[(call, mishap)]));
        }
    }
}

#[test]
fn so_it_does_when_putting_back_goes_wrong_too() {
    for case in cases() {
        for first in 0..case.calls {
            let model = prepared(case.earlier);
            let failure = (first, Mishap::FailsLate);
            let (_, calls) = model.suffer(&[failure], || run(&model, case.command));
            for second in first + 1..calls {
                for mishap in [
                    Mishap::Fails,
                    Mishap::FailsLate,
                    Mishap::Killed,
                    Mishap::PowerLoss,
                ] {
                    case.assert_recoverable(&[failure, (second, mishap)]);
                }
            }
        }
    }
}
