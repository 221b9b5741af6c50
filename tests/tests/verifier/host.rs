//! What the simulator says when the scenario or the host fails, and not the driver.
//!
//! Each test runs itself again as a child process, to read what that prints.

use std::env;
use std::process::{Command, Output};

use kmdf_sim::Config;

const IN_CHILD: &str = "SIMULATOR_TEST_CHILD";

/// Runs `body` in a child and returns the child's output. In the child, returns nothing.
fn in_child(test: &str, body: impl FnOnce()) -> Option<Output> {
    if env::var_os(IN_CHILD).is_some() {
        body();
        return None;
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", test, "--nocapture"]);
    Some(child.env(IN_CHILD, "1").output().unwrap())
}

#[test]
fn a_scenario_that_panics_is_not_called_clean() {
    let run = || {
        let config = Config {
            seed: 7,
            ..Config::default()
        };
        _ = kmdf_sim::run(config, |_| panic!("on purpose"));
    };
    if let Some(output) = in_child("host::a_scenario_that_panics_is_not_called_clean", run) {
        let printed = String::from_utf8_lossy(&output.stderr);
        let verdicts: Vec<_> = printed
            .lines()
            .filter(|line| line.contains("seed"))
            .collect();
        assert_eq!(
            verdicts,
            ["seed 7, 0ns of simulated time: the scenario panicked"]
        );
        assert!(!output.status.success());
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_cap_on_memory_is_an_error_and_not_a_panic() {
    use kmdf_sim::{OutOfMemory, Request, Sim, StackConfig};

    let threads = |sim: Sim| {
        let never = sim.signal();
        for _ in 0..1000 {
            sim.spawn(move || never.wait());
        }
        sim.settle();
    };
    let buffers = |sim: Sim| {
        let keeps_everything = kmdf_sim::Bottom::new(|_| ());
        let stack = sim.add_stack(StackConfig::default().bottom(keeps_everything));
        for _ in 0..1000 {
            assert!(!stack.submit(Request::read(2 << 20)).is_done());
        }
    };
    let run = || {
        let limit = [
            "--as=1073741824".to_owned(),
            format!("--pid={}", std::process::id()),
        ];
        assert!(
            Command::new("prlimit")
                .args(limit)
                .status()
                .unwrap()
                .success()
        );
        for scenario in [threads, buffers] {
            // A thread each, since a host thread keeps what its runs have mapped.
            let run = move || kmdf_sim::try_run(Config::default(), scenario).err();
            assert_eq!(std::thread::spawn(run).join().unwrap(), Some(OutOfMemory));
        }
        println!("both were refused");
    };
    if let Some(output) = in_child("host::a_cap_on_memory_is_an_error_and_not_a_panic", run) {
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        assert!(String::from_utf8_lossy(&output.stdout).contains("both were refused"));
    }
}
