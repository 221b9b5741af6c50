//! PnP and power: the order of a device's callbacks, and of the devices in a stack.

use std::cell::Cell;
use std::rc::Rc;

use super::device::Device;
use crate::boundary::{Callback, Routine};
use crate::kernel::node::Node;
use crate::status::NtResult;
use crate::{PnpEvent, Status};

/// `WDF_POWER_DEVICE_STATE`
#[derive(Clone, Copy)]
enum Power {
    D3 = 4,
    D3Final = 5,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum SelfManagedIo {
    #[default]
    NeverStarted,
    Running,
    Stopped,
    Flushed,
}

#[derive(Default)]
pub struct PnpState {
    pub has_hardware: Cell<bool>,
    in_d0: Cell<bool>,
    io: Cell<SelfManagedIo>,
    pub queues_powered: Cell<bool>,
    pub interfaces_enabled: Cell<bool>,
}

/// Sends a request to the top of `devices`, which are listed from the bottom up.
pub fn send(node: &Node, devices: &[Rc<Device>], event: PnpEvent) -> NtResult {
    let Some((device, below)) = devices.split_last() else {
        return node.answer(event).ok();
    };
    let pass_down = || send(node, below, event);
    let callbacks = &device.settings.pnp;
    match event {
        PnpEvent::Start => return pass_down().and_then(|()| device.start()),
        PnpEvent::PowerUp => return pass_down().and_then(|()| device.resume()),
        PnpEvent::QueryStop => {
            device.call(Callback::EvtDeviceQueryStop, callbacks.query_stop, &[])?
        }
        PnpEvent::QueryRemove => {
            device.call(Callback::EvtDeviceQueryRemove, callbacks.query_remove, &[])?
        }
        PnpEvent::CancelStop | PnpEvent::CancelRemove => {}
        PnpEvent::PowerDown => device.power_down(Power::D3),
        PnpEvent::Stop => device.stop(),
        PnpEvent::SurpriseRemoval => {
            _ = device.call(
                Callback::EvtDeviceSurpriseRemoval,
                callbacks.surprise_removal,
                &[],
            );
            device.stop_for_good();
        }
        PnpEvent::Remove => {
            device.remove();
            device.drain_remove_lock();
            let result = pass_down();
            device.detach_and_delete();
            return result;
        }
    }
    pass_down()
}

impl Device {
    /// The result means nothing for a callback that returns nothing.
    fn call(&self, callback: Callback, routine: Routine, more: &[u64]) -> NtResult {
        let arguments = [&[self.header.handle.0], more].concat();
        Status(self.header.module.invoke(callback, routine, &arguments) as u32).ok()
    }

    fn start(&self) -> NtResult {
        self.pnp.has_hardware.set(true);
        self.follow_io_type_below();
        self.call(
            Callback::EvtDevicePrepareHardware,
            self.settings.pnp.prepare_hardware,
            &[0, 0],
        )
        .and_then(|()| self.power_up(Power::D3Final))
        .map(|()| self.pnp.interfaces_enabled.set(true))
        .inspect_err(|_| self.stop_for_good())
    }

    fn resume(&self) -> NtResult {
        if self.pnp.has_hardware.get() && !self.pnp.in_d0.get() {
            self.power_up(Power::D3)
                .inspect_err(|_| self.stop_for_good())?;
        }
        Ok(())
    }

    fn power_up(&self, from: Power) -> NtResult {
        let (state, callbacks, from) = (&self.pnp, &self.settings.pnp, [from as u64]);
        let steps = || {
            self.call(Callback::EvtDeviceD0Entry, callbacks.d0_entry, &from)?;
            state.in_d0.set(true);
            self.call(
                Callback::EvtDeviceD0EntryPostInterruptsEnabled,
                callbacks.d0_entry_post_interrupts,
                &from,
            )?;
            state.queues_powered.set(true);
            self.queues
                .to_vec()
                .iter()
                .for_each(|queue| queue.power_up());
            match state.io.replace(SelfManagedIo::Stopped) {
                SelfManagedIo::NeverStarted => {
                    self.call(Callback::EvtDeviceSelfManagedIoInit, callbacks.io_init, &[])
                }
                _ => self.call(
                    Callback::EvtDeviceSelfManagedIoRestart,
                    callbacks.io_restart,
                    &[],
                ),
            }
        };
        steps()
            .map(|()| state.io.set(SelfManagedIo::Running))
            .or(Err(Status::DEVICE_POWER_FAILURE))
    }

    fn power_down(&self, to: Power) {
        let (state, callbacks, to) = (&self.pnp, &self.settings.pnp, [to as u64]);
        if !state.in_d0.replace(false) {
            return;
        }
        let mut result = Ok(());
        if state.io.get() == SelfManagedIo::Running {
            state.io.set(SelfManagedIo::Stopped);
            result = self.call(
                Callback::EvtDeviceSelfManagedIoSuspend,
                callbacks.io_suspend,
                &[],
            );
        }
        state.queues_powered.set(false);
        self.queues
            .to_vec()
            .iter()
            .for_each(|queue| queue.power_down());
        let interrupts = self.call(
            Callback::EvtDeviceD0ExitPreInterruptsDisabled,
            callbacks.d0_exit_pre_interrupts,
            &to,
        );
        let exit = self.call(Callback::EvtDeviceD0Exit, callbacks.d0_exit, &to);
        if result.and(interrupts).and(exit).is_err() {
            self.stop_for_good();
        }
    }

    fn stop(&self) {
        self.power_down(Power::D3Final);
        if self.pnp.has_hardware.replace(false) {
            _ = self.call(
                Callback::EvtDeviceReleaseHardware,
                self.settings.pnp.release_hardware,
                &[0],
            );
        }
    }

    /// What a failed device, a surprise removal and a removal have in common.
    fn stop_for_good(&self) {
        self.stop();
        self.pnp.interfaces_enabled.set(false);
        self.drop_link();
        self.purge_queues(true);
        if self.pnp.io.get() == SelfManagedIo::Stopped {
            self.pnp.io.set(SelfManagedIo::Flushed);
            _ = self.call(
                Callback::EvtDeviceSelfManagedIoFlush,
                self.settings.pnp.io_flush,
                &[],
            );
        }
    }

    fn remove(&self) {
        self.stop_for_good();
        self.purge_queues(false);
        if self.pnp.io.get() == SelfManagedIo::Flushed {
            _ = self.call(
                Callback::EvtDeviceSelfManagedIoCleanup,
                self.settings.pnp.io_cleanup,
                &[],
            );
        }
        self.tear_down();
    }

    fn purge_queues(&self, power_managed: bool) {
        for queue in self.queues.to_vec() {
            if queue.is_power_managed == power_managed {
                queue.purge_for_removal();
            }
        }
    }
}
