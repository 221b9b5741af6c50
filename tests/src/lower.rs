//! A device below the filter that does only what its test says.

use std::cell::RefCell;
use std::rc::Rc;

use kmdf_sim::{Bottom, Irp, Major, Status};

/// One request, as the device saw it arrive.
#[derive(Clone, Debug, PartialEq)]
pub struct Arrival {
    /// Its kind.
    pub major: Major,
    /// Its file object; zero for none.
    pub file: u64,
    /// The length of a read, a write or a control code's output.
    pub length: usize,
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
}

impl Lower {
    /// The device, with buffered I/O.
    pub fn bottom(&self) -> Bottom {
        let this = self.clone();
        Bottom::new(move |irp| this.arrive(&irp))
    }

    fn arrive(&self, irp: &Irp) {
        let major = irp.major();
        let answer = {
            let mut state = self.0.borrow_mut();
            state.arrivals.push(Arrival {
                major,
                file: irp.file_object(),
                length: irp.length(),
            });
            state.held.retain(|held| !held.is_completed());
            state.held.push(irp.clone());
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

    /// How many requests of this kind have arrived.
    pub fn count(&self, major: Major) -> usize {
        let state = self.0.borrow();
        let arrivals = state.arrivals.iter();
        arrivals.filter(|arrival| arrival.major == major).count()
    }
}
