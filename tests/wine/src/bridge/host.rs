//! The thread on which the simulator runs, with its clock following the real one.

use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::io::Write;
use std::process;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use kmdf_sim::{Config, File, Image, Io, Rule, Sim, Stack, StackConfig, Status};
use windows_registry::{Key, Type};
use windows_sys::Wdk::System::SystemServices::{IRP_MJ_CLOSE, IRP_MJ_CREATE};

use crate::irp::Irp;

/// Where the stand-in for pnputil names the images, bottom up, in the device's hardware key.
const IMAGES: [&str; 2] = ["BridgeFunction", "BridgeFilter"];
/// A line for each time that the device has been removed.
const LOG: &str = r"C:\work\bridge.log";
const TICK: Duration = Duration::from_millis(2);

enum Message {
    Submit(Irp, Sender<Status>),
    Cancel(usize),
}

pub struct Host {
    messages: Sender<Message>,
    thread: JoinHandle<()>,
}

impl Host {
    /// Builds and starts the stack. Also returns the interface classes that its drivers enabled.
    pub fn start(key: &Key) -> (Self, Vec<u128>) {
        let images: Vec<Image> = (IMAGES.iter())
            .filter_map(|name| key.get_string(name).ok())
            .map(|path| Image::open(path).expect("the installed image loads"))
            .collect();
        let settings: Vec<(String, u32)> = (key.values().expect("the key can be read"))
            .filter(|(_, value)| value.ty() == Type::U32)
            .filter_map(|(name, value)| Some((name, value.try_into().ok()?)))
            .collect();
        let (messages, inbox) = mpsc::channel();
        let (started, interfaces) = mpsc::channel();
        let thread = thread::spawn(move || simulate(&images, &settings, &started, &inbox));
        let interfaces = interfaces.recv().unwrap_or_default();
        (Self { messages, thread }, interfaces)
    }

    /// Returns what the dispatch routine should.
    pub fn submit(&self, irp: Irp) -> Status {
        let (reply, status) = mpsc::channel();
        let _ = self.messages.send(Message::Submit(irp, reply));
        // With no reply the run has died, and this process is about to end.
        status.recv().unwrap_or(Status::PENDING)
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

fn simulate(
    images: &[Image],
    settings: &[(String, u32)],
    started: &Sender<Vec<u128>>,
    inbox: &Receiver<Message>,
) {
    let config = Config {
        // Row a44 of selftest is this very mistake.
        intended: &[Rule::CancelErased],
        ..Config::default()
    };
    let outcome = kmdf_sim::run(config, |sim| {
        let load = |image| sim.load(image).expect("DriverEntry succeeds");
        let drivers: Vec<_> = images.iter().map(load).collect();
        let config = (settings.iter()).fold(StackConfig::new(&drivers), |config, (name, value)| {
            config.dword(name, *value)
        });
        let stack = sim.add_stack(config);
        assert_eq!(stack.start(), Status::SUCCESS);
        started.send(stack.interfaces()).expect("start is waiting");

        let cancels = Device::new(sim, stack).serve(inbox);
        stack.remove();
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

struct Device {
    sim: Sim,
    stack: Stack,
    /// By the address of Wine's file object.
    files: BTreeMap<usize, File>,
    pending: Vec<(Irp, Io)>,
}

impl Device {
    fn new(sim: Sim, stack: Stack) -> Self {
        Self {
            sim,
            stack,
            files: BTreeMap::new(),
            pending: Vec::new(),
        }
    }

    /// Runs until the device is removed. Returns how many cancels found their request pending.
    fn serve(mut self, inbox: &Receiver<Message>) -> u64 {
        let mut cancels = 0;
        let mut clock = Instant::now();
        loop {
            match inbox.recv_timeout(TICK) {
                Ok(Message::Submit(irp, reply)) => {
                    let _ = reply.send(self.submit(irp));
                }
                Ok(Message::Cancel(address)) => {
                    let mut pending = self.pending.iter();
                    if let Some((_, io)) = pending.find(|(irp, _)| irp.address() == address) {
                        io.cancel();
                        cancels += 1;
                    }
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            let now = Instant::now();
            self.sim.sleep(now - clock);
            clock = now;
            self.complete_finished();
        }
        self.stack.surprise_remove();
        while let Some((_, file)) = self.files.pop_first() {
            self.close(file);
        }
        cancels
    }

    fn submit(&mut self, irp: Irp) -> Status {
        let status = match irp.major() {
            IRP_MJ_CREATE => match self.stack.open() {
                Ok(file) => {
                    self.files.insert(irp.file(), file);
                    Status::SUCCESS
                }
                Err(status) => status,
            },
            // Wine sends no cleanup, so this stands for both.
            IRP_MJ_CLOSE => {
                if let Some(file) = self.files.remove(&irp.file()) {
                    self.close(file);
                }
                Status::SUCCESS
            }
            _ => {
                let io = self.files[&irp.file()].submit(irp.request());
                if let Some(done) = io.result() {
                    return irp.complete(done.status, done.information, &done.data);
                }
                irp.pend();
                self.pending.push((irp, io));
                return Status::PENDING;
            }
        };
        irp.complete(status, 0, &[])
    }

    fn close(&mut self, file: File) {
        file.close();
        while !file.is_closed() {
            self.sim.sleep(TICK);
        }
        self.complete_finished();
    }

    fn complete_finished(&mut self) {
        for (irp, io) in self.pending.extract_if(.., |(_, io)| io.is_done()) {
            let done = io.wait();
            irp.complete(done.status, done.information, &done.data);
        }
    }
}
