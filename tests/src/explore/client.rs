//! One handle's life: it reads its stream, and checks every result.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use kmdf_sim::{Completion, File, Io, JoinHandle, Request, Status};
use readahead_protocol::control::SERIAL_PURGE_RXCLEAR;
use readahead_protocol::testdev::{self, generated_byte};

use super::device::Device;
use super::plan::{Below, Session, Style};
use super::wild::Feed;
use crate::rig::{ms, pattern, purge};

/// The reads that follow from one another's completions, before the client's thread takes over.
/// Those that pass through to a device that answers at once recurse, with or without the filter.
const CHAIN: u32 = 3;

/// A read that the client has issued. It is empty until the call that issues it returns.
type Issued = OnceCell<Io>;

pub struct Client {
    device: Rc<Device>,
    session: Session,
    file: File,
    feed: Rc<Feed>,
    /// In the order of issue, which is the order of their data.
    reads: RefCell<VecDeque<Rc<Issued>>>,
    /// The offset of the next byte.
    offset: Cell<usize>,
    /// Where it was last told of an error.
    error_at: Cell<Option<usize>>,
    /// Reads in a row that brought nothing.
    fruitless: Cell<u32>,
    saw_removal: Cell<bool>,
    /// It issues no more reads for now.
    is_holding_off: Cell<bool>,
    is_closing: Cell<bool>,
}

/// Opens a handle and reads as `session` says. If that `stays` open to the end, returns it.
pub fn run(device: &Rc<Device>, session: Session, stays: bool) -> Option<File> {
    let file = device.open()?;
    let bytes = match device.plan.value(testdev::RATE) {
        Some(_) => (0..4096).map(generated_byte).collect(),
        None => pattern(device.sim.random(u64::MAX), session.length),
    };
    let client = Rc::new(Client {
        device: device.clone(),
        session,
        file,
        feed: Rc::new(Feed {
            bytes,
            ..Feed::default()
        }),
        reads: RefCell::default(),
        offset: Cell::new(0),
        error_at: Cell::new(None),
        fruitless: Cell::new(0),
        saw_removal: Cell::new(false),
        is_holding_off: Cell::new(false),
        is_closing: Cell::new(false),
    });
    let writing_file = (session.writes_apart && device.wild.is_none())
        .then(|| device.open())
        .flatten();
    let supplier = client.supply(writing_file.unwrap_or(file));
    let canceller = (session.cancels != 0).then(|| client.spawn(Client::cancel_some));

    let goal = session.leaves_after.unwrap_or(session.length);
    if let Some(offset) = session.purges_after.filter(|&offset| offset < goal) {
        client.read_to(offset);
        client.purge();
    }
    client.read_to(goal);

    let stays = stays && session.leaves_after.is_none() && !client.saw_removal.get();
    if stays || client.saw_removal.get() {
        client.recall_reads();
        client.check_nothing_is_left();
    } else {
        client.top_up();
        device.dally();
    }
    client.is_closing.set(true);
    writing_file.inspect(|file| file.close());
    if !stays {
        client.close();
    }
    (supplier.into_iter().chain(canceller)).for_each(JoinHandle::join);
    // The test device has one FIFO, which a read that is still on its way could take from.
    if device.wild.is_none() {
        let closed = writing_file.into_iter().chain((!stays).then_some(file));
        closed.for_each(|file| device.wait_for_close(file));
    }
    stays.then_some(file)
}

impl Client {
    fn spawn(self: &Rc<Self>, work: impl FnOnce(&Self) + 'static) -> JoinHandle<()> {
        let this = self.clone();
        self.device.sim.spawn(move || work(&this))
    }

    /// Has the device come by this handle's bytes.
    fn supply(self: &Rc<Self>, writing_file: File) -> Option<JoinHandle<()>> {
        let Some(wild) = self.device.wild.clone() else {
            let is_loopback = self.device.plan.value(testdev::RATE).is_none();
            return is_loopback.then(|| self.spawn(move |this| this.write_all(writing_file)));
        };
        wild.assign(self.file, self.feed.clone());
        if matches!(self.device.plan.below, Below::Wild(temper) if temper.has_all_at_once) {
            wild.receive(&self.feed, self.session.length);
            return None;
        }
        Some(self.spawn(move |this| {
            while this.feed.arrived.get() < this.session.length {
                this.device.dally();
                wild.receive(&this.feed, this.piece());
            }
        }))
    }

    fn piece(&self) -> usize {
        1 + self.device.sim.random(self.session.length as u64) as usize
    }

    fn write_all(&self, file: File) {
        let mut rest = self.feed.bytes.as_slice();
        while !rest.is_empty() && !self.is_closing.get() {
            let piece = &rest[..self.piece().min(rest.len())];
            let write = file.submit(Request::write(piece));
            // A port's cancelled write does not say how much of it went out.
            let may_cancel =
                self.session.cancels != 0 && !self.device.plan.has_personality("serial");
            if may_cancel && self.device.sim.random(3) == 0 {
                self.device.dally();
                write.cancel();
            }
            let done = write.wait();
            match done.status {
                Status::SUCCESS => assert_eq!(done.information, piece.len()),
                Status::CANCELLED | Status::DEVICE_BUSY => {}
                status => return self.expect_removal(status),
            }
            rest = &rest[done.information..];
        }
    }

    fn cancel_some(&self) {
        for _ in 0..self.session.cancels {
            self.device.dally();
            let index = self.device.sim.random(2) as usize;
            let read = self.reads.borrow().iter().rev().nth(index).cloned();
            if let Some(io) = read.as_deref().and_then(Issued::get) {
                io.cancel();
            }
        }
    }

    fn issue(self: &Rc<Self>, links: u32) {
        let mut request = Request::read(self.session.read_length);
        if links != 0 {
            let this = self.clone();
            request = request.on_complete(move |done| {
                if !done.data.is_empty() && !this.is_holding_off.get() && !this.is_closing.get() {
                    this.issue(links - 1);
                }
            });
        }
        let read = Rc::<Issued>::default();
        self.reads.borrow_mut().push_back(read.clone());
        read.get_or_init(|| self.file.submit(request));
    }

    fn top_up(self: &Rc<Self>) {
        let (pending, links) = match self.session.style {
            Style::Overlapped(count) => (count, 0),
            Style::Chained => (1, CHAIN),
        };
        while self.reads.borrow().len() < pending {
            self.issue(links);
        }
    }

    fn read_to(self: &Rc<Self>, offset: usize) {
        while self.offset.get() < offset && !self.saw_removal.get() {
            // Time passes only while every thread waits, so a client must not spin.
            if self.fruitless.get() > 2 {
                self.device.sim.sleep(ms(1));
            } else if self.device.sim.random(4) == 0 {
                self.device.dally();
            }
            self.top_up();
            self.consume_oldest(false);
        }
    }

    /// Waits for the oldest read, and checks it. Says whether there was one.
    fn consume_oldest(&self, cancel: bool) -> bool {
        let Some(read) = self.reads.borrow().front().cloned() else {
            return false;
        };
        let io = loop {
            // A completion on another thread may still be issuing it.
            match read.get() {
                Some(io) => break io,
                None => self.device.sim.sleep(ms(1)),
            }
        };
        if cancel {
            io.cancel();
        }
        let done = io.wait();
        self.reads.borrow_mut().pop_front();
        self.check(&done);
        true
    }

    fn recall_reads(&self) {
        self.is_holding_off.set(true);
        while self.consume_oldest(true) {}
        self.is_holding_off.set(false);
    }

    /// Afterwards the stream goes on from the first byte that the device had not handed out by the
    /// end of the purge.
    fn purge(&self) {
        self.recall_reads();
        self.device.dally();
        let feed = self.feed.clone();
        let request = purge(SERIAL_PURGE_RXCLEAR).on_complete(move |_| {
            feed.purged_at.set(feed.taken.get());
            feed.errors.take();
        });
        let done = self.file.submit(request).wait();
        assert_eq!(done.status, Status::SUCCESS);
        self.offset.set(self.feed.purged_at.get());
        self.error_at.set(None);
    }

    fn close(&self) {
        self.file.close();
        // A read that passed through is the device's to hand back, and not every device does.
        let is_swept = match self.device.plan.below {
            Below::TestDevice => true,
            Below::Wild(temper) => temper.sweeps_at_cleanup,
        };
        while self.consume_oldest(!is_swept) {}
    }

    fn check(&self, done: &Completion) {
        let start = self.offset.get();
        let end = start + done.data.len();
        match done.status {
            Status::SUCCESS | Status::TIMEOUT | Status::BUFFER_OVERFLOW | Status::CANCELLED => {}
            Status::INSUFFICIENT_RESOURCES if self.device.plan.refuses_a_format() => {}
            Status::IO_DEVICE_ERROR => {
                let is_in_place = match self.device.wild {
                    Some(_) => self.feed.errors.borrow().contains(&start),
                    None => self.device.plan.value(testdev::FAIL_EVERY).is_some(),
                };
                assert!(
                    is_in_place,
                    "an error at byte {start}, where the device had none"
                );
                self.error_at.set(Some(start));
            }
            status => {
                self.expect_removal(status);
                self.saw_removal.set(true);
            }
        }
        if start == end {
            return self.fruitless.update(|count| count + 1);
        }
        assert_eq!(
            Some(done.data.as_slice()),
            self.feed.bytes.get(start..end),
            "bytes {start}..{end} are not the device's"
        );
        let is_excused =
            |at: &usize| self.device.is_stopped.get() || self.feed.excused.borrow().contains(at);
        let is_untold = |&at: &&usize| {
            (start..end).contains(at) && self.error_at.get() != Some(*at) && !is_excused(at)
        };
        if let Some(at) = self.feed.errors.borrow().iter().find(is_untold) {
            panic!("the error at byte {at} did not reach the client");
        }
        let merges = (self.feed.cuts.borrow().iter()).any(|cut| (start + 1..end).contains(cut));
        assert!(
            !(merges && self.device.plan.has_framing()),
            "bytes {start}..{end} are of more than one message"
        );
        self.offset.set(end);
        self.fruitless.set(0);
        self.device
            .bytes_checked
            .update(|count| count + (end - start) as u64);
    }

    fn expect_removal(&self, status: Status) {
        assert!(
            status == Status::NO_SUCH_DEVICE && self.device.is_going.get(),
            "a request ended with {status}, which the device never said"
        );
    }

    fn check_nothing_is_left(&self) {
        if self.device.wild.is_some() {
            let (received, taken) = (self.offset.get(), self.feed.taken.get());
            assert_eq!(
                received, taken,
                "the client lacks bytes that the device handed out"
            );
        }
    }
}
