//! The thread on which the simulator runs.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::process;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use kmdf_sim::{
    Config, Driver, Faults, Image, RegistryValue, Rule, Sim, Stack, StackConfig, Status,
};
use readahead_protocol::filter::{IOCTL_STATISTICS, Statistics};
use readahead_protocol::testdev::{Counters, IOCTL_COUNTERS};
use windows_registry::{Key, Type};

use crate::irp::Irp;
use crate::relay::{Message, Relay, Route};

/// The strings that name the images, bottom up, in the key that the bridge is started from.
const IMAGES: [&str; 2] = ["BridgeFunction", "BridgeFilter"];
/// The string that gives the device its instance ID.
const INSTANCE_ID: &str = "BridgeInstanceId";
/// The string that names a file for the drivers' counts, which is written when the device goes.
const COUNTS: &str = "BridgeCounts";
/// The number of the filter's allocation that fails while the device is added and started.
const FAIL_ALLOCATION: &str = "BridgeFailAllocation";
/// A line for each time that the device has been removed.
const LOG: &str = r"C:\work\bridge.log";

/// How the simulated drivers have made themselves known.
#[derive(Default)]
pub struct Published {
    pub interfaces: Vec<u128>,
    pub links: Vec<String>,
    /// The values of `SERIALCOMM`.
    pub ports: Vec<(String, String)>,
}

pub struct Host {
    messages: Sender<Message>,
    thread: JoinHandle<()>,
}

/// What the simulator's thread needs from the registry.
struct Plan {
    images: Vec<Image>,
    values: Vec<(String, RegistryValue)>,
    instance_id: Option<String>,
    counts: Option<String>,
    faults: Faults,
}

impl Plan {
    fn read(key: &Key) -> Self {
        let images = (IMAGES.iter())
            .filter_map(|name| key.get_string(name).ok())
            .map(|path| Image::open(path).expect("the installed image loads"));
        let values = (key.values().expect("the key can be read")).filter_map(|(name, value)| {
            let value = match value.ty() {
                Type::U32 => RegistryValue::Dword(value.try_into().ok()?),
                Type::String => RegistryValue::String(value.try_into().ok()?),
                _ => return None,
            };
            Some((name, value))
        });
        Self {
            images: images.collect(),
            values: values.collect(),
            instance_id: key.get_string(INSTANCE_ID).ok(),
            counts: key.get_string(COUNTS).ok(),
            faults: (key.get_u32(FAIL_ALLOCATION))
                .map_or(Faults::None, |nth| Faults::Allocation(nth.into())),
        }
    }
}

impl Host {
    /// Builds and starts the stack. One that does not start publishes nothing.
    pub fn start(key: &Key) -> (Self, Published) {
        let plan = Plan::read(key);
        let (messages, inbox) = mpsc::channel();
        let (started, published) = mpsc::channel();
        let thread = thread::spawn(move || simulate(&plan, started, &inbox));
        let published = published.recv().unwrap_or_default();
        (Self { messages, thread }, published)
    }

    /// Returns what the dispatch routine should.
    pub fn submit(&self, irp: Irp, route: Route) -> Status {
        let (reply, status) = mpsc::channel();
        match self.messages.send(Message::Submit(irp, route, reply)) {
            Err(mpsc::SendError(Message::Submit(irp, ..))) => {
                irp.complete(Status::NO_SUCH_DEVICE, 0, &[])
            }
            // With no reply the run has died, and this process is about to end.
            _ => status.recv().unwrap_or(Status::PENDING),
        }
    }

    /// Cancels the IRP at this address. It comes after that IRP's submission, and before the next.
    pub fn cancel(&self, irp: usize) {
        let _ = self.messages.send(Message::Cancel(irp));
    }

    pub fn stop(self) {
        drop(self.messages);
        self.thread.join().expect("the simulator does not panic");
    }
}

fn simulate(plan: &Plan, started: Sender<Published>, inbox: &Receiver<Message>) {
    let config = Config {
        // Row a44 of selftest is this very mistake.
        intended: &[Rule::CancelErased],
        ..Config::default()
    };
    let outcome = kmdf_sim::run(config, |sim| {
        let drivers: Vec<Driver> = (plan.images.iter())
            .map_while(|image| sim.load(image).ok())
            .collect();
        let mut cancels = 0;
        if drivers.len() == plan.images.len() {
            cancels = run_stack(sim, &drivers, plan, &started, inbox);
        }
        drivers.iter().rev().for_each(|driver| driver.unload());
        cancels
    });
    let line = match outcome.value {
        Some(cancels) if outcome.report.is_clean() => format!("clean {cancels}"),
        _ => outcome.report.to_string(),
    };
    let log = OpenOptions::new().create(true).append(true).open(LOG);
    (log.and_then(|mut log| writeln!(log, "{line}"))).expect("the log can be written");
    if outcome.value.is_none() {
        // The run has died, and its IRPs with it. Wine fails them when their driver's process ends.
        process::exit(1);
    }
}

/// The device's whole life. Returns how many cancels found their request pending.
fn run_stack(
    sim: Sim,
    drivers: &[Driver],
    plan: &Plan,
    started: &Sender<Published>,
    inbox: &Receiver<Message>,
) -> u64 {
    let config = (plan.values.iter()).fold(StackConfig::new(drivers), |config, (name, value)| {
        config.value(name, value.clone())
    });
    let inject = |faults| {
        drivers
            .iter()
            .skip(1)
            .for_each(|filter| filter.inject(faults))
    };
    inject(plan.faults);
    let stack = match &plan.instance_id {
        Some(id) => sim.add_stack_as(id, config),
        None => sim.add_stack(config),
    };
    let mut relay = Relay::new(sim, stack);
    let status = stack.start();
    inject(Faults::None);
    if status == Status::SUCCESS {
        started
            .send(published(sim, stack))
            .expect("start is waiting");
        relay.serve(inbox);
        if let Some(path) = &plan.counts {
            relay.close_all();
            fs::write(path, counts(stack)).expect("the counts can be written");
        }
        stack.surprise_remove();
        relay.close_all();
    }
    stack.remove();
    relay.cancels
}

fn published(sim: Sim, stack: Stack) -> Published {
    let ports = (sim.device_map("SERIALCOMM").into_iter()).filter_map(|entry| match entry {
        (device, RegistryValue::String(port)) => Some((device, port)),
        _ => None,
    });
    Published {
        interfaces: stack.interfaces(),
        links: sim.symbolic_links(),
        ports: ports.collect(),
    }
}

/// A line for each of the test device's counters, and for the filter's if it answers.
fn counts(stack: Stack) -> String {
    let file = stack.open().expect("no other handle is open");
    let device = file.ioctl(IOCTL_COUNTERS, &Counters::HEADER.to_bytes(), Counters::SIZE);
    let filter = file.ioctl(
        IOCTL_STATISTICS,
        &Statistics::HEADER.to_bytes(),
        Statistics::SIZE,
    );
    file.close();
    let device = (Counters::from_bytes(&device.data).into_iter())
        .flat_map(|counters| counters.fields())
        .map(|(name, value)| format!("device.{name} {value}\n"));
    let filter = (Statistics::from_bytes(&filter.data).into_iter())
        .flat_map(|statistics| statistics.fields())
        .map(|(name, value)| format!("filter.{name} {value}\n"));
    device.chain(filter).collect()
}
