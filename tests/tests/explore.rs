//! Ten thousand schedules, and the promises that make them worth running.

use std::cell::RefCell;
use std::process::Command;
use std::rc::Rc;

use kmdf_sim::Schedule;
use readahead_protocol::testdev::BEHAVIOURS;
use readahead_tests::explore::{
    self, Below, DevicePlan, Errand, Event, Plan, Session, Shortage, Style,
};

const SCHEDULES: u64 = 10_000;

#[test]
fn ten_thousand_schedules_lose_nothing() {
    let totals =
        explore::run_all(0..SCHEDULES, || {}).unwrap_or_else(|failure| panic!("{failure}"));
    assert_eq!(totals.schedules, SCHEDULES);
    assert!(
        totals.reuses > 5 * SCHEDULES && totals.bytes > 50 * SCHEDULES,
        "{totals:?}"
    );
}

#[test]
fn the_schedules_mix_everything() {
    let plans: Vec<Plan> = (0..SCHEDULES).map(Plan::new).collect();
    let often = |what: &str, holds: &dyn Fn(&Plan) -> bool| {
        let count = plans.iter().filter(|plan| holds(plan)).count();
        assert!(count >= 100, "{what} is in only {count} schedules");
    };
    let device = |what: &str, holds: &dyn Fn(&DevicePlan) -> bool| {
        often(what, &|plan| plan.devices.iter().any(holds));
    };
    let session = |what: &str, holds: &dyn Fn(&Session) -> bool| {
        device(what, &|plan| plan.clients.iter().flatten().any(holds));
    };
    for cpus in 2..=4 {
        often("a CPU count", &|plan| plan.config.cpus == cpus);
    }
    often("PCT", &|plan| {
        matches!(plan.config.schedule, Schedule::Pct { .. })
    });
    often("random switching", &|plan| {
        plan.config.schedule == Schedule::Random
    });
    often("Windows's clock", &|plan| !plan.clock_tick.is_zero());
    often("exact timers", &|plan| plan.clock_tick.is_zero());
    often("a second device", &|plan| plan.devices.len() == 2);
    device("a failed start", &|plan| plan.fails_first_start);
    device("the wild device", &|plan| {
        matches!(plan.below, Below::Wild(_))
    });
    device("a second client", &|plan| plan.clients.len() > 1);
    device("an abort", &|plan| {
        plan.errands.contains(&Errand::AbortReads)
    });
    device("a refused format", &|plan| {
        matches!(plan.shortage, Some(Shortage::Format(_)))
    });
    device("no request objects", &|plan| {
        plan.shortage == Some(Shortage::RequestObjects)
    });
    for event in Event::PASSING.iter().chain(&Event::FINAL) {
        device(&format!("{event:?}"), &|plan| plan.events.contains(event));
    }
    for &behaviour in BEHAVIOURS {
        device(behaviour.option, &|plan| plan.value(behaviour).is_some());
        for (value, word) in (0..).zip(behaviour.words) {
            device(word, &|plan| plan.value(behaviour) == Some(value));
        }
    }
    session("a cancel", &|session| session.cancels != 0);
    session("an early close", &|session| session.leaves_after.is_some());
    session("a purge", &|session| session.purges_after.is_some());
    session("a chained read", &|session| session.style == Style::Chained);
}

fn trace(seed: u64) -> Vec<String> {
    let lines = Rc::<RefCell<Vec<String>>>::default();
    let log = lines.clone();
    let watched = explore::run(seed, |sim| {
        sim.observe(move |event| log.borrow_mut().push(event.to_string()));
    });
    assert_eq!(
        watched,
        explore::run(seed, |_| {}),
        "watching seed {seed} changed it"
    );
    lines.take()
}

/// The other process has other addresses, and has run no seed before.
#[test]
fn a_seed_replays_call_for_call_in_another_process() {
    for seed in 0..40 {
        let here = trace(seed);
        assert!(here.len() > 100 && here != trace(seed + 1));
        let replay = Command::new(readahead_tests::program("soak"))
            .args(["--seed", &seed.to_string()])
            .output()
            .expect("the soak program runs");
        let expected = format!("{:#?}\n{}\n", Plan::new(seed), here.join("\n"));
        assert!(
            replay.stdout == expected.as_bytes(),
            "seed {seed} ran differently"
        );
    }
}

#[test]
fn a_failure_gives_its_reason_and_the_command_that_replays_it() {
    let broken = explore::run(1234, |sim| drop(sim.spawn(|| panic!("a broken check"))));
    let text = broken.expect_err("the run fails").to_string();
    assert!(
        text.contains("a broken check") && text.ends_with("cargo xtask soak --seed 1234"),
        "{text}"
    );
}
