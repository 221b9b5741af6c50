//! A model of the device registry and of Plug and Play, in which any call can go wrong.

use std::cell::{Cell, RefCell, RefMut};

use anyhow::{Result, bail, ensure};
use readahead_protocol::filter::{PROFILE, Profile, Settings, Statistics};
use readahead_protocol::status::Condition;

use super::device::{Device, Noted, State, is_filter};
use super::registry::{Entries, Note, Setup, Value};
use super::{Alter, Inspect, Presence, Restart};
use crate::query::Reading;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub device: Device,
    pub entries: Entries,
    /// What the filter read when it joined the stack, if it is there.
    pub stack: Option<Setup>,
    pub is_open: bool,
    pub report_length: u32,
    pub with_filter: WithFilter,
}

/// What happens when the device starts with the filter named.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum WithFilter {
    #[default]
    Starts,
    Fails,
    NeverFinishes,
    FilterStaysOut,
    FilterIsOld,
    /// The restart is reported as done, and is not.
    NothingHappens,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// The call fails, and has done nothing.
    Fails,
    /// The call does its work, and then fails. A restart leaves the stack down.
    FailsLate,
    CtrlC,
    /// The process ends before this call.
    Killed,
    /// So does the machine, and it loses what has been written since the last note.
    PowerLoss,
}

#[derive(Default)]
pub struct Model {
    nodes: RefCell<Vec<Node>>,
    on_disk: RefCell<Vec<Entries>>,
    pub is_filter_missing: Cell<bool>,
    /// Each with the number of the call at which it happens.
    mishaps: RefCell<Vec<(usize, Mishap)>>,
    calls: Cell<usize>,
    /// Writes and restarts.
    pub changes: Cell<usize>,
}

impl Model {
    pub fn new(nodes: Vec<Node>) -> Self {
        let model = Self::default();
        model.nodes.replace(nodes);
        model.flush();
        model
    }

    pub fn node(&self, id: &str) -> RefMut<'_, Node> {
        RefMut::map(self.nodes.borrow_mut(), |nodes| {
            let found = nodes.iter_mut().find(|node| node.device.id == id);
            found.expect("the model has that device")
        })
    }

    /// Runs a command during which `mishaps` happen. Also returns how many calls it made.
    pub fn suffer<T>(
        &self,
        mishaps: &[(usize, Mishap)],
        command: impl FnOnce() -> T,
    ) -> (T, usize) {
        self.calls.set(0);
        self.mishaps.replace(mishaps.into());
        let result = command();
        if self.has_had(Mishap::PowerLoss) {
            let mut nodes = self.nodes.borrow_mut();
            for (node, entries) in nodes.iter_mut().zip(self.on_disk.borrow().iter()) {
                node.entries = entries.clone();
                self.start(node);
            }
        }
        self.mishaps.take();
        (result, self.calls.get())
    }

    fn has_had(&self, wanted: Mishap) -> bool {
        let mishaps = self.mishaps.borrow();
        (mishaps.iter()).any(|&(at, mishap)| mishap == wanted && at < self.calls.get())
    }

    /// Makes one call. `work` is told whether it is going to fail.
    fn call<T>(&self, work: impl FnOnce(bool) -> T) -> Result<T> {
        let number = self.calls.replace(self.calls.get() + 1);
        let is_now = |mishap| self.mishaps.borrow().contains(&(number, mishap));
        let is_dead = self.has_had(Mishap::Killed) || self.has_had(Mishap::PowerLoss);
        ensure!(!is_dead && !is_now(Mishap::Fails), "the planted failure");
        let result = work(is_now(Mishap::FailsLate));
        ensure!(!is_now(Mishap::FailsLate), "the planted failure");
        Ok(result)
    }

    fn change<T>(&self, id: &str, work: impl FnOnce(&mut Node, bool) -> T) -> Result<T> {
        self.changes.set(self.changes.get() + 1);
        self.call(|will_fail| work(&mut self.node(id), will_fail))
    }

    fn flush(&self) {
        let nodes = self.nodes.borrow();
        (self.on_disk).replace(nodes.iter().map(|node| node.entries.clone()).collect());
    }

    /// Builds a stack from the registry.
    pub fn start(&self, node: &mut Node) {
        node.stack = None;
        if matches!(node.device.state, State::Unplugged | State::DISABLED) {
            return;
        }
        node.device.state = match node.with_filter {
            _ if !node.describe().has_filter() => State::Running,
            _ if self.is_filter_missing.get() => State::Problem(19),
            WithFilter::Fails => State::Problem(10),
            WithFilter::NeverFinishes => State::Starting,
            WithFilter::FilterStaysOut | WithFilter::NothingHappens => State::Running,
            WithFilter::Starts | WithFilter::FilterIsOld => {
                node.stack = Some(Setup {
                    values: node.entries.values.clone(),
                    ..Setup::default()
                });
                State::Running
            }
        };
    }
}

impl Node {
    fn describe(&self) -> Device {
        Device {
            names_filter: self.entries.upper_filters.iter().any(|it| is_filter(it)),
            noted: self
                .entries
                .note
                .as_ref()
                .map_or(Noted::Nothing, Note::noted),
            ..self.device.clone()
        }
    }

    fn presence(&self) -> Presence {
        let setup = match &self.stack {
            None => return Presence::Absent,
            Some(_) if self.with_filter == WithFilter::FilterIsOld => return Presence::Silent,
            Some(setup) => setup,
        };
        let mut settings = Settings::resolve(|name| setup.stored(name));
        let profile = match Profile::resolve(setup.stored(PROFILE.name), &mut settings.replaced) {
            Profile::Auto => Profile::Stream,
            chosen => chosen,
        };
        Presence::Answers(Reading {
            statistics: Statistics {
                pool_size: settings.pool_size.into(),
                read_size: settings.read_size.into(),
                buffer_size: settings.buffer_size.into(),
                framing: settings.framing as u64,
                write_retries: settings.write_retries.into(),
                ..Statistics::default()
            },
            condition: Condition {
                profile: profile as u64,
                ..Condition::default()
            },
        })
    }
}

impl Inspect for Model {
    fn devices(&self) -> Result<Vec<Device>> {
        self.call(|_| self.nodes.borrow().iter().map(Node::describe).collect())
    }

    fn device(&self, id: &str) -> Result<Device> {
        self.call(|_| self.node(id).describe())
    }

    fn entries(&self, id: &str) -> Result<Entries> {
        self.call(|_| self.node(id).entries.clone())
    }

    fn require_filter(&self) -> Result<()> {
        if self.call(|_| self.is_filter_missing.get())? {
            bail!("the filter is not installed");
        }
        Ok(())
    }

    fn report_length(&self, id: &str) -> Result<u32> {
        self.call(|_| self.node(id).report_length)
    }

    fn presence(&self, id: &str) -> Result<Presence> {
        self.call(|_| self.node(id).presence())
    }
}

impl Alter for Model {
    fn is_port_in_use(&self, port: &str) -> Result<bool> {
        let is_held = |node: &Node| node.is_open && node.device.port.as_deref() == Some(port);
        self.call(|_| self.nodes.borrow().iter().any(is_held))
    }

    fn set_upper_filters(&self, id: &str, filters: &[String]) -> Result<()> {
        self.change(id, |node, _| node.entries.upper_filters = filters.into())
    }

    fn set_value(&self, id: &str, name: &str, value: Option<&Value>) -> Result<()> {
        self.change(id, |node, _| match value {
            Some(value) => drop(node.entries.values.insert(name.into(), value.clone())),
            None => drop(node.entries.values.remove(name)),
        })
    }

    fn set_note(&self, id: &str, note: Option<&Note>) -> Result<()> {
        // Through its stored form, which is how the next process gets it.
        let note = serde_json::from_str(&serde_json::to_string(&note)?)?;
        self.change(id, |node, _| node.entries.note = note)?;
        self.flush();
        Ok(())
    }

    fn restart(&self, id: &str) -> Result<Restart> {
        self.change(id, |node, will_fail| {
            if node.is_open {
                return Restart::Refused;
            }
            if will_fail {
                (node.stack, node.device.state) = (None, State::Starting);
            } else if node.with_filter != WithFilter::NothingHappens {
                self.start(node);
            }
            Restart::Done
        })
    }

    fn pause(&self) {}

    fn interrupted(&self) -> bool {
        self.has_had(Mishap::CtrlC)
    }
}
