//! A device that takes every liberty a driver below may take.
//!
//! Reads get their data in the order of arrival, and complete in any order: inside the call, from
//! DPCs and from threads, on several CPUs at once. A cancelled read may come back late, or with data.
//! Each file has a stream of its own, so every byte says whose it is and where it belongs.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use kmdf_sim::{Bottom, File, IoType, Irp, Major, Sim, Status};

use super::plan::Temper;
use crate::rig::ms;

/// What a device has for one handle. A wild device also notes here what it has done with it.
#[derive(Default)]
pub struct Feed {
    pub bytes: Vec<u8>,
    /// How many have come into the device.
    pub arrived: Cell<usize>,
    /// How many have gone into reads.
    pub taken: Cell<usize>,
    /// What `taken` was when the last purge ended.
    pub purged_at: Cell<usize>,
    /// The offsets at which a read failed, since then.
    pub errors: RefCell<Vec<usize>>,
    /// Those of them that the filter may have met while the device was stopped.
    pub excused: RefCell<Vec<usize>>,
    /// The offsets at which a read's data ended.
    pub cuts: RefCell<Vec<usize>>,
}

struct Open {
    file: u64,
    feed: Rc<Feed>,
    is_cleaned_up: bool,
    waiting: VecDeque<Rc<Read>>,
}

struct Read {
    irp: Irp,
    result: OnceCell<(Status, Vec<u8>)>,
}

impl Read {
    /// If a cancel is just taking the IRP this does nothing, and the cancel routine comes here too.
    fn complete(&self) {
        let (status, data) = self.result.get().expect("a read is decided first");
        self.irp.complete(*status, data);
    }
}

pub struct Wild {
    sim: Sim,
    temper: Temper,
    files: RefCell<Vec<Open>>,
    /// Those of closed files too, whose clients may have results left to check.
    feeds: RefCell<Vec<Rc<Feed>>>,
    /// Every read that has arrived, and was not seen to be complete.
    reads: RefCell<Vec<Irp>>,
    is_gone: Cell<bool>,
}

impl Wild {
    pub fn new(sim: Sim, temper: Temper) -> Rc<Self> {
        Rc::new(Self {
            sim,
            temper,
            files: RefCell::default(),
            feeds: RefCell::default(),
            reads: RefCell::default(),
            is_gone: Cell::new(false),
        })
    }

    pub fn bottom(self: &Rc<Self>) -> Bottom {
        let this = self.clone();
        Bottom {
            io: if self.temper.direct {
                IoType::Direct
            } else {
                IoType::Buffered
            },
            ..Bottom::new(move |irp| this.arrive(irp))
        }
    }

    /// Makes `feed` the stream of a file that has yet to read.
    pub fn assign(&self, file: File, feed: Rc<Feed>) {
        self.feeds.borrow_mut().push(feed.clone());
        self.with_file(file.address(), |open| open.feed = feed);
    }

    /// `count` more bytes of `feed` come into the device.
    pub fn receive(self: &Rc<Self>, feed: &Feed, count: usize) {
        (feed.arrived).update(|arrived| (arrived + count).min(feed.bytes.len()));
        self.serve();
    }

    /// The hardware is gone, whether or not Plug and Play knows.
    pub fn unplug(self: &Rc<Self>) {
        self.is_gone.set(true);
        self.serve();
    }

    /// The device has started again.
    pub fn excuse_errors(&self) {
        for feed in self.feeds.borrow().iter() {
            feed.excused.replace(feed.errors.borrow().clone());
        }
    }

    fn chance(&self, eighths: u64) -> bool {
        self.sim.random(8) < eighths
    }

    fn with_file<T>(&self, file: u64, change: impl FnOnce(&mut Open) -> T) -> T {
        let mut files = self.files.borrow_mut();
        let open = files.iter_mut().find(|open| open.file == file);
        change(open.expect("a request carries a file that is not open"))
    }

    fn arrive(self: &Rc<Self>, irp: Irp) {
        let file = irp.file_object();
        match irp.major() {
            Major::Read => return self.accept(irp),
            Major::Create => self.files.borrow_mut().push(Open {
                file,
                feed: Rc::default(),
                is_cleaned_up: false,
                waiting: VecDeque::new(),
            }),
            Major::Cleanup => {
                self.with_file(file, |open| open.is_cleaned_up = true);
                self.serve();
            }
            Major::Close => {
                let is_held = |read: &Irp| !read.is_completed() && read.file_object() == file;
                let is_early = self.reads.borrow().iter().any(is_held);
                assert!(
                    !is_early,
                    "a close came down before its file's reads were back"
                );
                self.files.borrow_mut().retain(|open| open.file != file);
            }
            _ => {}
        }
        irp.complete(Status::SUCCESS, &[]);
    }

    fn accept(self: &Rc<Self>, irp: Irp) {
        self.reads.borrow_mut().retain(|read| !read.is_completed());
        self.reads.borrow_mut().push(irp.clone());
        let read = Rc::new(Read {
            irp: irp.clone(),
            result: OnceCell::new(),
        });
        self.with_file(irp.file_object(), |open| {
            open.waiting.push_back(read.clone());
        });
        let this = self.clone();
        irp.on_cancel(move |_| {
            if this.chance(this.temper.deaf_eighths) {
                let sim = this.sim;
                sim.dpc_after(ms(sim.random(3)), move || this.hand_back(read));
            } else {
                this.hand_back(read);
            }
        });
        self.serve();
    }

    fn hand_back(&self, read: Rc<Read>) {
        read.result.get_or_init(|| (Status::CANCELLED, Vec::new()));
        self.complete_somehow(read);
    }

    fn serve(&self) {
        while let Some(read) = self.decide_one() {
            self.complete_somehow(read);
        }
    }

    /// Gives a result to a read that is first in its line and need not wait.
    fn decide_one(&self) -> Option<Rc<Read>> {
        self.files.borrow_mut().iter_mut().find_map(|open| {
            open.waiting.retain(|read| read.result.get().is_none());
            let result = self.result(open, open.waiting.front()?.irp.length())?;
            let read = open.waiting.pop_front()?;
            read.result.get_or_init(|| result);
            Some(read)
        })
    }

    fn result(&self, open: &Open, room: usize) -> Option<(Status, Vec<u8>)> {
        const WITHOUT_DATA: [Status; 5] = [
            Status::IO_DEVICE_ERROR,
            Status::IO_DEVICE_ERROR,
            Status::SUCCESS,
            Status::CANCELLED,
            Status::TIMEOUT,
        ];
        const WITH_DATA: [Status; 4] = [
            Status::SUCCESS,
            Status::SUCCESS,
            Status::TIMEOUT,
            Status::BUFFER_OVERFLOW,
        ];
        let any_of =
            |statuses: &[Status]| statuses[self.sim.random(statuses.len() as u64) as usize];
        let feed = &open.feed;
        let start = feed.taken.get();
        let most = room.min(feed.arrived.get() - start);
        let status = if self.is_gone.get() {
            Status::NO_SUCH_DEVICE
        } else if open.is_cleaned_up && self.temper.sweeps_at_cleanup {
            Status::CANCELLED
        } else if most == 0 {
            return None;
        } else if self.chance(self.temper.fault_eighths) {
            any_of(&WITHOUT_DATA)
        } else {
            let end = start + most.min(1 + self.sim.random(3 * most as u64) as usize);
            feed.taken.set(end);
            feed.cuts.borrow_mut().push(end);
            return Some((any_of(&WITH_DATA), feed.bytes[start..end].to_vec()));
        };
        if status == Status::IO_DEVICE_ERROR {
            feed.errors.borrow_mut().push(start);
        }
        Some((status, Vec::new()))
    }

    fn complete_somehow(&self, read: Rc<Read>) {
        if self.chance(self.temper.inline_eighths) {
            return read.complete();
        }
        match self.sim.random(4) {
            0 => drop(self.sim.spawn(move || read.complete())),
            1 => self.sim.dpc_after(ms(1), move || read.complete()),
            _ => self.sim.dpc_after(ms(0), move || read.complete()),
        }
    }
}
