//! One device stack's life: its start, its clients, what happens to it, and its removal.

use std::cell::Cell;
use std::rc::Rc;

use kmdf_sim::{
    Driver, Faults, File, JoinHandle, Request, Signal, Sim, Stack, StackConfig, Status,
};
use readahead_protocol::control::SERIAL_PURGE_RXABORT;
use readahead_protocol::filter::Statistics;
use readahead_protocol::testdev::{self, REPORT_SIZE};

use super::client;
use super::plan::{Below, DevicePlan, Errand, Event, Shortage};
use super::wild::Wild;
use crate::rig::{ms, purge, statistics_query, with_values};

const FORMAT: &str = "WdfIoTargetFormatRequestForRead";

/// What the devices of a run share.
#[derive(Clone, Copy)]
pub struct Machine {
    pub sim: Sim,
    pub filter: Driver,
    pub testdev: Option<Driver>,
    /// Set whenever the filter is in the middle of something.
    pub activity: Signal,
    /// The simulator counts by driver, so some checks need the filter to have just one device.
    pub has_one_device: bool,
}

pub struct Device {
    pub sim: Sim,
    pub plan: DevicePlan,
    pub wild: Option<Rc<Wild>>,
    /// Its removal has begun.
    pub is_going: Cell<bool>,
    /// It is stopping, stopped or starting again.
    pub is_stopped: Cell<bool>,
    pub bytes_checked: Cell<u64>,
    machine: Machine,
    stack: Stack,
}

/// Runs `plan` from device add to removal. Returns how many bytes the clients checked.
pub fn run(machine: Machine, plan: DevicePlan) -> u64 {
    let device = Rc::new(Device::start(machine, plan));
    let events = device.spawn(|device| device.plan.events.iter().for_each(|&it| device.suffer(it)));
    let errands = device.spawn(|device| device.plan.errands.iter().for_each(|&it| device.run(it)));
    let is_doomed = (device.plan.events.iter()).any(|event| Event::FINAL.contains(event));
    let clients: Vec<_> = (0..device.plan.clients.len())
        .map(|index| device.spawn(move |device| device.be_client(index, index == 0 && !is_doomed)))
        .collect();

    let still_open: Vec<File> = clients.into_iter().filter_map(JoinHandle::join).collect();
    errands.join();
    events.join();
    for file in still_open {
        device.check_depth(file).close();
    }
    if !is_doomed {
        device.suffer(Event::Eject);
    }
    device.bytes_checked.get()
}

impl Device {
    fn start(machine: Machine, plan: DevicePlan) -> Self {
        let sim = machine.sim;
        let wild = match plan.below {
            Below::TestDevice => None,
            Below::Wild(temper) => Some(Wild::new(sim, temper)),
        };
        let add = || {
            let stack = match &wild {
                Some(wild) => StackConfig::new(&[machine.filter]).bottom(wild.bottom()),
                None => StackConfig::new(&[machine.testdev.expect("it is loaded"), machine.filter]),
            };
            sim.add_stack(with_values(stack, &plan.values))
        };
        if plan.fails_first_start {
            let stack = add();
            stack.fail_next_start(Status::DEVICE_NOT_READY);
            assert_eq!(stack.start(), Status::DEVICE_NOT_READY);
            stack.remove();
        }
        let stack = add();
        assert!(stack.has_device(machine.filter));
        assert_eq!(stack.start(), Status::SUCCESS);
        machine.filter.inject(match plan.shortage {
            None => Faults::None,
            Some(Shortage::Format(k)) => Faults::Named(FORMAT, k),
            Some(Shortage::RequestObjects) => Faults::AllIncomingRequests,
        });
        Self {
            sim,
            plan,
            wild,
            is_going: Cell::new(false),
            is_stopped: Cell::new(false),
            bytes_checked: Cell::new(0),
            machine,
            stack,
        }
    }

    fn spawn<T: 'static>(
        self: &Rc<Self>,
        work: impl FnOnce(&Rc<Self>) -> T + 'static,
    ) -> JoinHandle<T> {
        let this = self.clone();
        self.sim.spawn(move || work(&this))
    }

    /// Lets a little happen first. Mostly it returns while the filter is busy on another thread.
    pub fn dally(&self) {
        match self.sim.random(6) {
            0 => {}
            1 => self.sim.sleep(ms(1 + self.sim.random(3))),
            _ => {
                for _ in 0..=self.sim.random(4) {
                    self.machine.activity.clear();
                    self.machine.activity.wait_timeout(ms(2));
                }
            }
        }
    }

    /// A new handle, unless the device has been removed.
    pub fn open(&self) -> Option<File> {
        loop {
            // A port's open needs a request object, for which the framework has no reserve.
            let is_short = self.plan.shortage == Some(Shortage::RequestObjects);
            let inject = |faults| {
                if is_short && self.plan.has_personality("serial") {
                    self.machine.filter.inject(faults);
                }
            };
            inject(Faults::None);
            let opened = self.stack.open();
            inject(Faults::AllIncomingRequests);
            match opened {
                Ok(file) => return Some(file),
                Err(_) if self.is_going.get() => return None,
                // A removal has been asked for, and may yet be called off.
                Err(Status::DELETE_PENDING) => self.sim.sleep(ms(1)),
                Err(status) => panic!("an open failed with {status}"),
            }
        }
    }

    pub fn wait_for_close(&self, file: File) {
        while !file.is_closed() {
            self.sim.sleep(ms(1));
        }
    }

    fn be_client(self: &Rc<Self>, index: usize, keeps_last_handle: bool) -> Option<File> {
        let (last, earlier) = self.plan.clients[index].split_last()?;
        for session in earlier {
            client::run(self, *session, false);
        }
        client::run(self, *last, keeps_last_handle)
    }

    fn run(&self, errand: Errand) {
        let Some(file) = self.open() else { return };
        self.dally();
        let request = match errand {
            Errand::Statistics => statistics_query(),
            Errand::AbortReads => purge(SERIAL_PURGE_RXABORT),
        };
        let done = file.submit(request).wait();
        assert_eq!(done.status, Status::SUCCESS, "{errand:?}");
        if errand == Errand::Statistics {
            let now = Statistics::from_bytes(&done.data).expect("the statistics are well formed");
            let is_within = now.in_flight <= now.pool_size && now.buffered_bytes <= now.buffer_size;
            assert!(is_within, "{now:?}");
        }
        file.close();
    }

    fn suffer(&self, event: Event) {
        let stack = self.stack;
        self.dally();
        let is_called_off = matches!(event, Event::CancelledStop | Event::CancelledRemove);
        self.is_stopped.set(!is_called_off);
        match event {
            Event::Sleep | Event::Idle => {
                match event {
                    Event::Sleep => stack.sleep(),
                    _ => stack.idle(),
                }
                self.stay_stopped();
                stack.resume();
            }
            Event::Rebalance => {
                self.stop();
                assert_eq!(stack.start(), Status::SUCCESS);
            }
            Event::CancelledStop => {
                assert_eq!(stack.query_stop(), Status::SUCCESS);
                stack.cancel_stop();
            }
            Event::CancelledRemove => {
                assert_eq!(stack.query_remove(), Status::SUCCESS);
                stack.cancel_remove();
            }
            Event::FailedRestart => {
                self.stop();
                self.is_going.set(true);
                stack.fail_next_start(Status::DEVICE_NOT_READY);
                assert_eq!(stack.start(), Status::DEVICE_NOT_READY);
                self.unplug();
            }
            Event::Unplug => self.unplug(),
            Event::Eject => {
                self.is_going.set(true);
                while stack.eject() != Status::SUCCESS {
                    self.sim.sleep(ms(2));
                }
            }
        }
        if !is_called_off && !self.is_going.get() {
            self.wild.iter().for_each(|wild| wild.excuse_errors());
            self.is_stopped.set(false);
        }
    }

    fn stop(&self) {
        assert_eq!(self.stack.query_stop(), Status::SUCCESS);
        self.stack.stop();
        self.stay_stopped();
    }

    fn unplug(&self) {
        self.is_going.set(true);
        if let Some(wild) = &self.wild {
            wild.unplug();
            self.dally();
        }
        self.stack.surprise_remove();
        self.stay_stopped();
        self.stack.remove();
    }

    /// The device has stopped: no pool read goes down but one that was already on its way.
    fn stay_stopped(&self) {
        // A stopped port is still read for a client that is reading it.
        if !self.machine.has_one_device || self.plan.has_personality("serial") {
            return self.dally();
        }
        let sent = || self.machine.filter.stats().calls_to(FORMAT);
        let before = sent();
        self.dally();
        assert!(
            sent() <= before + 1,
            "the pool sent a read to a device that had stopped"
        );
    }

    /// With the data all read and every other handle gone, the whole pool ends up below.
    fn check_depth(&self, mut file: File) -> File {
        // It never runs out of data.
        if self.plan.value(testdev::RATE).is_some() {
            return file;
        }
        // A refused read is a result like any other: it waits for those before it, which on an idle
        // device only a cleanup brings back.
        if self.plan.refuses_a_format() {
            self.machine.filter.inject(Faults::None);
            file.close();
            self.wait_for_close(file);
            file = self.open().expect("the device is still there");
        }
        // Long enough for the last owner's reads to come back, however slowly.
        self.sim.sleep(ms(100));
        let read = file.submit(Request::read(REPORT_SIZE));
        let pool_size = self.plan.pool_size();
        self.sim.sleep(ms(32) * (pool_size as u32 + 10));
        self.sim.settle();
        let reply = file.submit(statistics_query()).wait();
        let now = Statistics::from_bytes(&reply.data).expect("the statistics are well formed");
        assert_eq!(
            now.in_flight, pool_size as u64,
            "the pool is short: {now:?}"
        );
        // Above a port the filter may have a wait of its own there too.
        if self.machine.has_one_device && !self.plan.has_personality("serial") {
            let below = self.machine.filter.stats().created_in_flight;
            assert_eq!(below, pool_size, "the pool is short, and does not know");
        }
        read.cancel();
        assert_eq!(
            read.wait().data,
            [],
            "bytes came after the end of the stream"
        );
        file
    }
}
