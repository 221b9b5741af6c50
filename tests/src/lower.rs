//! A device below a driver that does only what its test says.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Bottom, IoType, Irp, Major, Status};

/// One request, as the device saw it arrive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Arrival {
    /// Its kind.
    pub major: Major,
    /// Its file object; zero for none.
    pub file: u64,
    /// The length of a read, a write or a control code's output.
    pub length: usize,
    /// Whether it came with a buffer of that length.
    pub has_buffer: bool,
    /// Whether its cancel flag was already set.
    pub cancelled: bool,
}

type Answer = Rc<dyn Fn(&Irp)>;

/// Create, cleanup and close succeed. Any other request is held, and can be cancelled.
#[derive(Clone, Default)]
pub struct Lower(Rc<RefCell<State>>);

#[derive(Default)]
struct State {
    answers: Vec<(Major, Answer)>,
    held: Vec<Irp>,
    arrivals: Vec<Arrival>,
    /// How many of `arrivals` [`Lower::new_arrivals`] has returned.
    reported: usize,
    /// Those of `held` that [`Lower::take_all`] has yet to return.
    untaken: Vec<Irp>,
}

impl Lower {
    /// What a successful request brings, where the test does not say.
    pub const DATA: &[u8] = b"12345678";

    /// The device, with buffered I/O.
    pub fn bottom(&self) -> Bottom {
        let this = self.clone();
        Bottom::new(move |irp| this.arrive(&irp))
    }

    /// The device, with this kind of I/O.
    pub fn bottom_with(&self, io: IoType) -> Bottom {
        Bottom {
            io,
            ..self.bottom()
        }
    }

    fn arrive(&self, irp: &Irp) {
        let major = irp.major();
        let answer = {
            let mut state = self.0.borrow_mut();
            state.arrivals.push(Arrival {
                major,
                file: irp.file_object(),
                length: irp.length(),
                has_buffer: irp.has_buffer(),
                cancelled: irp.is_cancelled(),
            });
            state.held.retain(|held| !held.is_completed());
            state.held.push(irp.clone());
            state.untaken.retain(|held| !held.is_completed());
            state.untaken.push(irp.clone());
            let answer = state.answers.iter().find(|(kind, _)| *kind == major);
            answer.map(|(_, answer)| answer.clone())
        };
        match (answer, major) {
            (Some(answer), _) => answer(irp),
            (None, Major::Create | Major::Cleanup | Major::Close) => {
                irp.complete(Status::SUCCESS, &[]);
            }
            (None, _) => irp.cancellable(),
        }
    }

    /// From now on `answer` gets requests of this kind. One that it does not complete is held, with
    /// no cancel routine unless it sets one.
    pub fn on(&self, major: Major, answer: impl Fn(&Irp) + 'static) {
        self.hold(major);
        self.0.borrow_mut().answers.push((major, Rc::new(answer)));
    }

    /// From now on requests of this kind end at once with `status` and no bytes.
    pub fn end_at_once(&self, major: Major, status: Status) {
        self.on(major, move |irp| _ = irp.complete(status, &[]));
    }

    /// From now on requests of this kind end at once, as by [`Lower::complete`].
    pub fn answer_at_once(&self, major: Major, status: Status) {
        self.on(major, move |irp| answer(irp, status));
    }

    /// From now on requests of this kind are held with no cancel routine.
    pub fn ignore_cancels(&self, major: Major) {
        self.on(major, |_| {});
    }

    /// Undoes [`Lower::on`].
    pub fn hold(&self, major: Major) {
        (self.0.borrow_mut().answers).retain(|(kind, _)| *kind != major);
    }

    /// The requests of this kind that it holds, oldest first.
    pub fn held(&self, major: Major) -> Vec<Irp> {
        let is_held = |irp: &&Irp| !irp.is_completed() && irp.major() == major;
        (self.0.borrow().held.iter().filter(is_held).cloned()).collect()
    }

    /// The reads that it holds, oldest first.
    pub fn reads(&self) -> Vec<Irp> {
        self.held(Major::Read)
    }

    /// How many requests it holds, of any kind.
    pub fn pending(&self) -> usize {
        let state = self.0.borrow();
        state.held.iter().filter(|irp| !irp.is_completed()).count()
    }

    /// The requests that have arrived since the last call, and are still held.
    pub fn take_all(&self) -> Vec<Irp> {
        let mut untaken = std::mem::take(&mut self.0.borrow_mut().untaken);
        untaken.retain(|irp| !irp.is_completed());
        untaken
    }

    /// The same, which must be exactly one.
    #[track_caller]
    pub fn take(&self) -> Irp {
        let mut untaken = self.take_all();
        assert_eq!(untaken.len(), 1, "{untaken:?}");
        untaken.remove(0)
    }

    /// Completes the oldest request of any kind. On success it brings [`Lower::DATA`], if that fits.
    #[track_caller]
    pub fn complete(&self, status: Status) {
        let oldest = (self.0.borrow().held.iter().find(|irp| !irp.is_completed())).cloned();
        answer(&oldest.expect("the device holds nothing"), status);
    }

    /// Completes the oldest request of this kind.
    #[track_caller]
    pub fn end(&self, major: Major, status: Status, data: &[u8]) {
        let held = self.held(major);
        let oldest = held.first().expect("the device holds no such request");
        assert!(oldest.complete(status, data));
    }

    /// Completes the oldest read with `data`.
    #[track_caller]
    pub fn give(&self, data: &[u8]) {
        self.end(Major::Read, Status::SUCCESS, data);
    }

    /// Everything that has arrived, in order.
    pub fn arrivals(&self) -> Vec<Arrival> {
        self.0.borrow().arrivals.clone()
    }

    /// What has arrived since the last call.
    pub fn new_arrivals(&self) -> Vec<Arrival> {
        let state = &mut *self.0.borrow_mut();
        let reported = std::mem::replace(&mut state.reported, state.arrivals.len());
        state.arrivals[reported..].to_vec()
    }

    /// The same, which must be exactly one.
    #[track_caller]
    pub fn arrival(&self) -> Arrival {
        let arrivals = self.new_arrivals();
        assert_eq!(arrivals.len(), 1, "{arrivals:?}");
        arrivals[0]
    }

    /// How many requests of this kind have arrived.
    pub fn count(&self, major: Major) -> usize {
        let state = self.0.borrow();
        let arrivals = state.arrivals.iter();
        arrivals.filter(|arrival| arrival.major == major).count()
    }
}

fn answer(irp: &Irp, status: Status) {
    let has_data = status == Status::SUCCESS && irp.length() >= Lower::DATA.len();
    assert!(irp.complete(status, if has_data { Lower::DATA } else { &[] }));
}
