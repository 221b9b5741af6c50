//! A device node: what the PnP manager knows of one stack of devices.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::layout::DeviceObject;
use crate::cells::{Counter, List};
use crate::event::{self, Details};
use crate::{EventKind, IoType, Status};

/// A registry value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RegistryValue {
    /// `REG_DWORD`
    Dword(u32),
    /// `REG_QWORD`
    Qword(u64),
    /// `REG_SZ`
    String(String),
    /// `REG_BINARY`
    Binary(Vec<u8>),
}

/// A registry key's values. Names match in any letter case.
#[derive(Default)]
pub struct Values(List<(String, RegistryValue)>);

impl Values {
    pub fn get(&self, name: &str) -> Option<RegistryValue> {
        self.0
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }

    pub fn set(&self, name: &str, value: RegistryValue) {
        self.remove(name);
        self.0.push((name.to_owned(), value));
    }

    /// Returns whether there was such a value.
    pub fn remove(&self, name: &str) -> bool {
        self.0
            .remove_first(|(known, _)| known.eq_ignore_ascii_case(name))
            .is_some()
    }

    pub fn to_vec(&self) -> Vec<(String, RegistryValue)> {
        self.0.to_vec()
    }
}

/// The keys under `HKLM\HARDWARE\DEVICEMAP`.
#[derive(Default)]
pub struct DeviceMap(List<(String, Rc<Values>)>);

impl DeviceMap {
    /// The key, which is created if need be.
    pub fn key(&self, name: &str) -> Rc<Values> {
        let known = self.0.find(|(known, _)| known.eq_ignore_ascii_case(name));
        known.map(|(_, values)| values).unwrap_or_else(|| {
            let values = Rc::<Values>::default();
            self.0.push((name.to_owned(), values.clone()));
            values
        })
    }
}

/// A PnP or power request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PnpEvent {
    /// `IRP_MN_START_DEVICE`
    Start,
    /// `IRP_MN_QUERY_STOP_DEVICE`
    QueryStop,
    /// `IRP_MN_CANCEL_STOP_DEVICE`
    CancelStop,
    /// `IRP_MN_STOP_DEVICE`
    Stop,
    /// `IRP_MN_QUERY_REMOVE_DEVICE`
    QueryRemove,
    /// `IRP_MN_CANCEL_REMOVE_DEVICE`
    CancelRemove,
    /// `IRP_MN_SURPRISE_REMOVAL`
    SurpriseRemoval,
    /// `IRP_MN_REMOVE_DEVICE`
    Remove,
    /// `IRP_MN_SET_POWER` to D3
    PowerDown,
    /// `IRP_MN_SET_POWER` to D0
    PowerUp,
}

impl PnpEvent {
    fn name(self) -> &'static str {
        match self {
            Self::Start => "Start",
            Self::QueryStop => "QueryStop",
            Self::CancelStop => "CancelStop",
            Self::Stop => "Stop",
            Self::QueryRemove => "QueryRemove",
            Self::CancelRemove => "CancelRemove",
            Self::SurpriseRemoval => "SurpriseRemoval",
            Self::Remove => "Remove",
            Self::PowerDown => "PowerDown",
            Self::PowerUp => "PowerUp",
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum NodeState {
    #[default]
    Added,
    Started,
    Stopped,
    RemovePending,
    Unplugged,
    Removed,
}

#[derive(Default)]
pub struct Node {
    pub bottom: DeviceObject,
    /// The bottom device's name.
    pub name: String,
    pub instance_id: RefCell<String>,
    pub registry: Rc<Values>,
    pub state: Cell<NodeState>,
    pub system_asleep: Cell<bool>,
    /// File objects, and those of them that still have a handle.
    pub files: Counter,
    pub handles: Counter,
    pub next_start_fails: Cell<Option<Status>>,
    pub io_at_start: Cell<Option<IoType>>,
    pub watchers: List<Rc<dyn Fn(PnpEvent)>>,
}

impl Node {
    /// A PnP or power request has reached the bottom device.
    pub fn answer(&self, event: PnpEvent) -> Status {
        event::emit("", EventKind::Pnp, event.name(), Details::default());
        if let (PnpEvent::Start, Some(io_type)) = (event, self.io_at_start.get()) {
            self.bottom.set_io_type(io_type);
        }
        for watcher in self.watchers.to_vec() {
            watcher(event);
        }
        let failure = (event == PnpEvent::Start).then(|| self.next_start_fails.take());
        failure.flatten().unwrap_or(Status::SUCCESS)
    }
}
