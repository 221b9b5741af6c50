//! Plays Wine's IRPs in the simulator, whose clock follows the real one, and makes up for the ways
//! in which Wine's I/O manager differs from Windows's.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use kmdf_sim::{Completion, File, Io, JoinHandle, Sim, Stack, Status};
use windows_sys::Wdk::System::SystemServices::{IRP_MJ_CLOSE, IRP_MJ_CREATE, IRP_MJ_FLUSH_BUFFERS};

use crate::irp::Irp;

const TICK: Duration = Duration::from_millis(2);

/// The name by which a program has reached the bridge.
#[derive(Clone)]
pub enum Route {
    /// One of the device's interfaces.
    Interface,
    /// A symbolic link that a simulated driver has made.
    Link(String),
}

pub enum Message {
    Submit(Irp, Route, Sender<Status>),
    Cancel(usize),
}

/// An IRP's counterpart in the simulator.
enum Work {
    Overlapped(Io),
    /// One that may block its sender, and so would block Wine's only dispatch thread.
    OnItsOwnThread(JoinHandle<Completion>),
}

impl Work {
    fn is_done(&self) -> bool {
        match self {
            Self::Overlapped(io) => io.is_done(),
            Self::OnItsOwnThread(thread) => thread.is_finished(),
        }
    }

    fn complete(self, irp: Irp) -> Status {
        let done = match self {
            Self::Overlapped(io) => io.wait(),
            Self::OnItsOwnThread(thread) => thread.join(),
        };
        // Windows gives a program the count of a request that timed out, and Wine an error.
        let status = match done.status {
            Status::TIMEOUT => Status::SUCCESS,
            status => status,
        };
        irp.complete(status, done.information, &done.data)
    }
}

pub struct Relay {
    sim: Sim,
    stack: Stack,
    /// By the address of Wine's file object.
    files: BTreeMap<usize, File>,
    pending: Vec<(Irp, Work)>,
    /// The real time that the simulated clock has reached.
    clock: Instant,
    /// How many cancels found their request pending.
    pub cancels: u64,
}

impl Relay {
    pub fn new(sim: Sim, stack: Stack) -> Self {
        Self {
            sim,
            stack,
            files: BTreeMap::new(),
            pending: Vec::new(),
            clock: Instant::now(),
            cancels: 0,
        }
    }

    /// Runs until the device is removed.
    pub fn serve(&mut self, inbox: &Receiver<Message>) {
        loop {
            let message = inbox.recv_timeout(TICK);
            // First, so that however late this thread is, a request finds all that happened before
            // it was sent, and its time-out does not start early.
            self.catch_up();
            match message {
                Ok(Message::Submit(irp, route, reply)) => _ = reply.send(self.submit(irp, route)),
                Ok(Message::Cancel(address)) => self.cancel(address),
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.complete_finished();
        }
    }

    fn catch_up(&mut self) {
        let now = Instant::now();
        self.sim.sleep(now - self.clock);
        self.clock = now;
        self.complete_finished();
    }

    fn submit(&mut self, irp: Irp, route: Route) -> Status {
        let file = self.files.get(&irp.file()).copied();
        let work = match (irp.major(), file) {
            (IRP_MJ_CREATE, _) => {
                let status = self.open(irp.file(), route);
                return irp.complete(status, 0, &[]);
            }
            // Wine sends no cleanup, so this stands for both.
            (IRP_MJ_CLOSE, _) => {
                if let Some(file) = self.files.remove(&irp.file()) {
                    self.close(file);
                }
                return irp.complete(Status::SUCCESS, 0, &[]);
            }
            // It was opened before the device was restarted.
            (_, None) => return irp.complete(Status::DELETE_PENDING, 0, &[]),
            (IRP_MJ_FLUSH_BUFFERS, Some(file)) => {
                let request = irp.request();
                Work::OnItsOwnThread(self.sim.spawn(move || file.submit(request).wait()))
            }
            (_, Some(file)) => Work::Overlapped(file.submit(irp.request())),
        };
        // Wine's SetCommState and its like do not wait for a request that is left pending.
        self.sim.settle();
        if work.is_done() {
            self.complete_finished();
            return work.complete(irp);
        }
        irp.pend();
        self.pending.push((irp, work));
        Status::PENDING
    }

    fn open(&mut self, address: usize, route: Route) -> Status {
        let opened = match route {
            Route::Interface => self.stack.open(),
            Route::Link(name) => self.sim.open(name),
        };
        match opened {
            Ok(file) => {
                self.files.insert(address, file);
                Status::SUCCESS
            }
            Err(status) => status,
        }
    }

    fn cancel(&mut self, address: usize) {
        let mut pending = self.pending.iter();
        if let Some((_, Work::Overlapped(io))) = pending.find(|(irp, _)| irp.address() == address) {
            io.cancel();
            self.cancels += 1;
        }
    }

    fn close(&mut self, file: File) {
        file.close();
        while !file.is_closed() {
            self.sim.sleep(TICK);
        }
        self.complete_finished();
    }

    pub fn close_all(&mut self) {
        while let Some((_, file)) = self.files.pop_first() {
            self.close(file);
        }
    }

    fn complete_finished(&mut self) {
        self.sim.settle();
        for (irp, work) in self.pending.extract_if(.., |(_, work)| work.is_done()) {
            work.complete(irp);
        }
    }
}
