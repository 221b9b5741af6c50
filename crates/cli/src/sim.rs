//! Runs a command in the simulator, and judges the drivers by what the simulator saw.

mod images;
mod machine;
mod memory;
mod svg;
mod timeline;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use kmdf_sim::{Config, Event, EventKind, OutOfMemory};
use readahead_protocol::testdev::LATENCY_MS;
use readahead_protocol::{filter, testdev};

use self::images::Images;
use self::machine::{Machine, Notes};
use self::timeline::{Axis, Timeline};
use crate::args::{DeviceCommand, Simulator};
use crate::report::{Observed, Report};
use crate::stdio::{self, Destination};

/// The longest that one wait may last, in simulated time. A round of `stress` on the slowest device
/// is one wait, and the commands have their own watchdog for a device that makes no progress.
const HANG_AFTER: Duration = Duration::from_secs(3600);

pub fn run(options: &Simulator, command: &DeviceCommand, report: &mut Report) -> Result<()> {
    memory::set_reserve_aside()?;
    simulate(options, command, report).map_err(|error| match memory::has_run_out() {
        true if error.is::<OutOfMemory>() => anyhow!(memory::ADVICE),
        true => error.context(memory::ADVICE),
        false => error,
    })
}

fn simulate(options: &Simulator, command: &DeviceCommand, report: &mut Report) -> Result<()> {
    let picture = options.timeline.as_deref().map(Destination::open);
    let picture = picture.transpose()?;
    let images = Images::find(options.drivers.as_deref())?;

    let defaults = Config::default();
    let config = Config {
        seed: options.seed.unwrap_or_default(),
        cpus: options.cpus.unwrap_or(defaults.cpus),
        hang_after: HANG_AFTER,
        intended: match command {
            // Row a44 is this very mistake.
            DeviceCommand::Selftest(_) => &[kmdf_sim::Rule::CancelErased],
            _ => &[],
        },
        ..defaults
    };
    let notes = Rc::new(RefCell::new(Notes {
        timeline: picture.is_some().then(|| Timeline::new(axis(command))),
        ..Notes::default()
    }));
    let outcome = kmdf_sim::try_run(config, |sim| {
        if options.trace {
            sim.observe(trace);
        }
        if picture.is_some() {
            let notes = Rc::clone(&notes);
            sim.observe(move |event| {
                let timeline = &mut notes.borrow_mut().timeline;
                timeline.iter_mut().for_each(|drawn| drawn.observe(event));
            });
        }
        let machine = Machine::boot(sim, &images, Rc::clone(&notes))?;
        let result = crate::execute(&machine, command, report);
        result.and(machine.shut_down())
    });

    let outcome = outcome.inspect_err(|_| memory::run_out())?;
    let notes = notes.take();
    report.observed = Some(observed(&outcome.report, &notes));
    let drawn = match picture.zip(notes.timeline) {
        Some((picture, timeline)) => picture.write(&svg::draw(&timeline.finish())),
        None => Ok(()),
    };
    match outcome.value {
        Some(result) if outcome.report.is_clean() => result.and(drawn),
        value => {
            if let Some(Err(error)) = value {
                stdio::tell(format!("{error:#}"));
            }
            Err(anyhow!("the simulator found a fault\n{}", outcome.report))
        }
    }
}

/// Simulated time stands still unless the device is paced, so it is not always of use as an axis.
fn axis(command: &DeviceCommand) -> Axis {
    let latency = command
        .configuration()
        .map(|given| given.behaviour(LATENCY_MS.setting));
    match (command, latency) {
        (DeviceCommand::Bench(_), _) | (_, Some(1..)) => Axis::Time,
        _ => Axis::Calls,
    }
}

/// Prints what the filter does, between the client's I/O and the PnP events that cause it.
fn trace(event: &Event) {
    let tells_something = match event.kind {
        EventKind::Return => event.status.is_some(),
        EventKind::CallbackReturn => false,
        _ => true,
    };
    if tells_something && event.driver != testdev::SERVICE {
        stdio::log(event);
    }
}

fn observed(seen: &kmdf_sim::Report, notes: &Notes) -> Observed {
    let stats = seen.driver(filter::SERVICE);
    let at_death = stats.map(|stats| stats.allocations.total());
    let streaming = (notes.allocations_at_open).zip(notes.allocations_at_close.or(at_death));
    let leaks = (seen.leaks.iter()).filter(|leak| leak.driver == filter::SERVICE);
    // A hang or a deadlock is no one driver's, and counts against the filter.
    let violations = (seen.violations.iter()).filter(|found| found.driver != testdev::SERVICE);
    Observed {
        allocations_while_streaming: streaming.map_or(0, |(before, after)| after - before),
        max_nesting: stats.map_or(0, |stats| stats.max_nesting),
        leaks: seen.fatal.is_none().then(|| leaks.count()),
        violations: violations.map(ToString::to_string).collect(),
        seed: seen.seed,
        simulated_seconds: seen.elapsed.as_secs_f64(),
    }
}
