//! A device stack, and the PnP and power managers' requests to it.

use std::cell::Cell;
use std::marker::PhantomData;
use std::rc::Rc;

use super::client;
use super::open_file::OpenFile;
use super::{ThisThread, add, look_up};
use crate::cells::List;
use crate::kernel::node::{Node, NodeState};
use crate::kernel::security::Security;
use crate::kernel::thread;
use crate::machine::machine;
use crate::status::NtResult;
use crate::wdf::device::{Device, add_device};
use crate::wdf::pnp;
use crate::{Bottom, Driver, File, Io, IoType, PnpEvent, RegistryValue, Request, Status};

/// What a device stack is made of.
#[derive(Clone, Default)]
pub struct StackConfig {
    /// The drivers, from the bottom up.
    pub drivers: Vec<Driver>,
    /// The values under the device's registry key.
    pub registry: Vec<(String, RegistryValue)>,
    /// The device beneath the drivers.
    pub bottom: Bottom,
}

impl StackConfig {
    /// These drivers, from the bottom up, on a device that does no I/O.
    pub fn new(drivers: &[Driver]) -> Self {
        Self {
            drivers: drivers.to_vec(),
            ..Self::default()
        }
    }

    /// Adds a registry value.
    pub fn value(mut self, name: impl Into<String>, value: RegistryValue) -> Self {
        self.registry.push((name.into(), value));
        self
    }

    /// Adds a `REG_DWORD`.
    pub fn dword(self, name: impl Into<String>, value: u32) -> Self {
        self.value(name, RegistryValue::Dword(value))
    }

    /// Sets the device beneath the drivers.
    pub fn bottom(self, bottom: Bottom) -> Self {
        Self { bottom, ..self }
    }
}

pub(super) struct StackState {
    pub node: Rc<Node>,
    devices: List<Rc<Device>>,
    add_statuses: Vec<Status>,
    /// A PnP or power request is in progress.
    is_busy: Cell<bool>,
    state_before_query: Cell<NodeState>,
}

impl StackState {
    fn send(&self, event: PnpEvent) -> NtResult {
        pnp::send(&self.node, &self.devices.to_vec(), event)
    }

    fn start(&self) -> NtResult {
        Status::INVALID_DEVICE_STATE.unless(matches!(
            self.node.state.get(),
            NodeState::Added | NodeState::Stopped
        ))?;
        self.add_statuses
            .iter()
            .try_for_each(|status| status.ok())?;
        self.send(PnpEvent::Start)?;
        self.node.state.set(NodeState::Started);
        Ok(())
    }

    fn is_started(&self) -> bool {
        self.node.state.get() == NodeState::Started
    }

    fn query_stop(&self) -> NtResult {
        Status::INVALID_DEVICE_STATE.unless(self.is_started())?;
        self.send(PnpEvent::QueryStop)
    }

    fn stop(&self) {
        if self.is_started() {
            self.node.state.set(NodeState::Stopped);
            _ = self.send(PnpEvent::Stop);
        }
    }

    fn query_remove(&self) -> NtResult {
        Status::INVALID_DEVICE_STATE.unless(!matches!(
            self.node.state.get(),
            NodeState::Unplugged | NodeState::Removed
        ))?;
        self.send(PnpEvent::QueryRemove)?;
        self.state_before_query
            .set(self.node.state.replace(NodeState::RemovePending));
        Ok(())
    }

    fn cancel_remove(&self) {
        _ = self.send(PnpEvent::CancelRemove);
        if self.node.state.get() == NodeState::RemovePending {
            self.node.state.set(self.state_before_query.get());
        }
    }

    fn remove(&self) {
        if self.node.state.replace(NodeState::Removed) != NodeState::Removed {
            _ = self.send(PnpEvent::Remove);
            self.devices.clear();
            self.node.bottom.delete();
            machine().names.remove_device(&self.node.name, &self.node);
        }
    }
}

/// A device stack from [`Sim::add_stack`](crate::Sim::add_stack).
///
/// Its PnP and power requests run one at a time. One that does not fit the stack's state, such as
/// a sleep before the start, does nothing, or returns `STATUS_INVALID_DEVICE_STATE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stack(usize, ThisThread);

impl Stack {
    pub(super) fn add(config: StackConfig, prepare: impl FnOnce(&Node)) -> Self {
        let (names, number) = (&machine().names, machine().handles.last_stack.add(1) - 1);
        let node = Rc::new(Node {
            name: (config.bottom.name.clone()).unwrap_or_else(|| names.generate()),
            instance_id: format!(r"ROOT\SIMULATED\{number:04}").into(),
            bottom: config.bottom.create(),
            ..Node::default()
        });
        names.add_device(&node.name, &node, Security::EVERYONE);
        prepare(&node);
        for (name, value) in config.registry {
            node.registry.set(&name, value);
        }
        let (devices, mut add_statuses) = (List::default(), Vec::new());
        for driver in config.drivers {
            let (status, device) = add_device(driver.module(), &node);
            device.into_iter().for_each(|device| devices.push(device));
            add_statuses.push(status);
            if !status.is_success() {
                break;
            }
        }
        let state = StackState {
            node,
            devices,
            add_statuses,
            is_busy: Cell::new(false),
            state_before_query: Cell::default(),
        };
        Self(add(&machine().handles.stacks, Rc::new(state)), PhantomData)
    }

    fn state(self) -> Rc<StackState> {
        look_up(&machine().handles.stacks, self.0)
    }

    fn in_turn<T>(self, requests: impl FnOnce(&StackState) -> T) -> T {
        let state = self.state();
        thread::wait_for("an earlier PnP or power request", || !state.is_busy.get());
        state.is_busy.set(true);
        let result = requests(&state);
        state.is_busy.set(false);
        result
    }

    /// What each driver's `AddDevice` returned, up to the first failure. The framework turns a
    /// filter's failure into success; see [`has_device`](Self::has_device).
    pub fn add_statuses(self) -> Vec<Status> {
        self.state().add_statuses.clone()
    }

    /// Whether `driver` has a device in the stack.
    pub fn has_device(self, driver: Driver) -> bool {
        self.state()
            .devices
            .any(|device| device.header.module.is(driver.module()))
    }

    /// Starts the stack. After a failure, [`remove`](Self::remove) it.
    pub fn start(self) -> Status {
        Status::of(self.in_turn(StackState::start))
    }

    /// Has the bottom device fail the next start.
    pub fn fail_next_start(self, status: Status) {
        self.state().node.next_start_fails.set(Some(status));
    }

    /// Has the bottom device take this I/O type when it starts, as a HID collection does. Until
    /// then it has its [`Bottom`]'s.
    pub fn set_io_at_start(self, io: IoType) {
        self.state().node.io_at_start.set(Some(io));
    }

    /// Its device instance ID. Each stack starts with one of its own.
    pub fn instance_id(self) -> String {
        self.state().node.instance_id.borrow().clone()
    }

    /// Changes its device instance ID. A driver that reads it in `EvtDriverDeviceAdd` has done so
    /// already: see [`Sim::add_stack_as`](crate::Sim::add_stack_as).
    pub fn set_instance_id(self, id: &str) {
        self.state().node.instance_id.replace(id.to_owned());
    }

    /// The system sleeps, and the stack goes to D3.
    pub fn sleep(self) {
        self.power_down(true);
    }

    /// The stack goes to D3 while the system stays on. Only [`resume`](Self::resume) wakes it.
    pub fn idle(self) {
        self.power_down(false);
    }

    fn power_down(self, with_system: bool) {
        self.in_turn(|state| {
            if state.is_started() {
                state.node.system_asleep.set(with_system);
                _ = state.send(PnpEvent::PowerDown);
            }
        });
    }

    /// The stack returns to D0.
    pub fn resume(self) {
        self.in_turn(|state| {
            if state.is_started() {
                _ = state.send(PnpEvent::PowerUp);
            }
            state.node.system_asleep.set(false);
        });
    }

    /// Asks whether the stack may be stopped.
    pub fn query_stop(self) -> Status {
        Status::of(self.in_turn(StackState::query_stop))
    }

    /// Withdraws a [`query_stop`](Self::query_stop).
    pub fn cancel_stop(self) {
        _ = self.in_turn(|state| state.send(PnpEvent::CancelStop));
    }

    /// Stops the stack, to be started again. Handles stay open.
    pub fn stop(self) {
        self.in_turn(StackState::stop);
    }

    /// Query, stop and start.
    pub fn rebalance(self) -> Status {
        Status::of(self.in_turn(|state| {
            state.query_stop()?;
            state.stop();
            state.start()
        }))
    }

    /// Asks whether the stack may be removed. If so, it can no longer be opened.
    pub fn query_remove(self) -> Status {
        Status::of(self.in_turn(StackState::query_remove))
    }

    /// Withdraws a [`query_remove`](Self::query_remove).
    pub fn cancel_remove(self) {
        self.in_turn(StackState::cancel_remove);
    }

    /// The device is unplugged. Open handles can still issue I/O until [`remove`](Self::remove).
    pub fn surprise_remove(self) {
        self.in_turn(|state| {
            if !matches!(
                state.node.state.get(),
                NodeState::Unplugged | NodeState::Removed
            ) {
                state.node.state.set(NodeState::Unplugged);
                _ = state.send(PnpEvent::SurpriseRemoval);
            }
        });
    }

    /// Waits until every file has been closed, then removes the stack.
    pub fn remove(self) {
        let state = self.state();
        thread::wait_for("the device's files to be closed", || {
            state.node.files.is_zero() && !state.is_busy.get()
        });
        self.in_turn(StackState::remove);
    }

    /// An orderly removal. It is refused with `STATUS_UNSUCCESSFUL` while a handle is open.
    pub fn eject(self) -> Status {
        let agreed = self.in_turn(|state| {
            state.query_remove()?;
            Status::UNSUCCESSFUL
                .unless(state.node.handles.is_zero())
                .inspect_err(|_| state.cancel_remove())
        });
        Status::of(agreed.map(|()| self.remove()))
    }

    /// Calls `watcher` whenever a PnP or power request reaches the bottom device.
    pub fn on_pnp(self, watcher: impl Fn(PnpEvent) + 'static) {
        self.state().node.watchers.push(Rc::new(watcher));
    }

    /// Sets a value under the device's registry key.
    pub fn set_value(self, name: impl AsRef<str>, value: RegistryValue) {
        self.state().node.registry.set(name.as_ref(), value);
    }

    /// The classes of its enabled device interfaces, each as the GUID's digits are written.
    pub fn interfaces(self) -> Vec<u128> {
        let enabled = self
            .state()
            .devices
            .to_vec()
            .into_iter()
            .filter(|device| device.pnp.interfaces_enabled.get());
        enabled
            .flat_map(|device| device.interfaces.to_vec())
            .collect()
    }

    /// Opens a handle, as `CreateFile` does.
    pub fn open(self) -> Result<File, Status> {
        OpenFile::open(&self.state().node).map(File::new)
    }

    /// Sends I/O with no file object, as another driver might.
    pub fn submit(self, request: Request) -> Io {
        client::submit(&self.state().node, None, request)
    }
}
