//! A loaded driver.

use std::marker::PhantomData;
use std::rc::Rc;

use super::ThisThread;
use crate::boundary::{Callback, Routine};
use crate::module::{self, HookEntry, Module};
use crate::{Call, DriverStats, Faults, Image, Status, When, abi, wdf};

/// A driver from [`Sim::load`](crate::Sim::load).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Driver(usize, ThisThread);

impl Driver {
    pub(super) fn load(image: &Image, prepare: impl FnOnce(Self)) -> Result<Self, Status> {
        let driver = Self(Module::map(image), PhantomData);
        prepare(driver);
        wdf::driver::load(driver.module()).map(|()| driver)
    }

    pub(super) fn module(self) -> &'static Module {
        module::by_index(self.0)
    }

    /// Unloads it once its control devices' files are closed, and reports what it has leaked. A PnP
    /// driver that has not deleted a control device stays loaded, which is reported as a leak.
    ///
    /// # Panics
    ///
    /// If it still has a device in a stack, or has been unloaded already.
    pub fn unload(self) {
        wdf::driver::unload(self.module());
    }

    /// Its counters now.
    pub fn stats(self) -> DriverStats {
        self.module().stats()
    }

    /// Starts or stops counting the driver's own instructions, by single-stepping it. Slow.
    pub fn count_instructions(self, on: bool) {
        self.module().single_step.set(on);
    }

    /// Sets the `max_` counters back to zero.
    pub fn reset_peaks(self) {
        let counters = &self.module().counters;
        for peak in [
            &counters.max_nesting,
            &counters.max_own_stack,
            &counters.max_kernel_stack,
        ] {
            peak.set(0);
        }
    }

    /// Replaces the plan of what is to fail.
    pub fn inject(self, faults: Faults) {
        self.module().faults.set(faults);
    }

    /// Runs `action` whenever the driver calls `function`, or is entered through the callback of
    /// that name. It runs on the driver's thread and may block at any IRQL, to stage a race.
    ///
    /// # Panics
    ///
    /// If there is no such function or callback.
    pub fn hook(
        self,
        function: &'static str,
        when: When,
        action: impl Fn(&Call) + 'static,
    ) -> Hook {
        let mut names = abi::table()
            .names()
            .chain(Callback::ALL.iter().map(|callback| callback.name()));
        assert!(
            names.any(|name| name == function),
            "{function} is no function or callback that can be hooked"
        );
        let entry = Rc::new(HookEntry {
            function,
            when,
            action: Box::new(action),
        });
        self.module().hooks.push(entry.clone());
        Hook {
            driver: self,
            entry,
        }
    }

    /// The address of something that the image exports.
    pub fn export(self, name: &str) -> Option<u64> {
        let module = self.module();
        let (_, offset) = module
            .image
            .0
            .exports
            .iter()
            .find(|(exported, _)| exported == name)?;
        Some(module.code().start.wrapping_add(*offset))
    }

    /// Calls a function in the driver, on this thread, with up to eight arguments.
    pub fn call(self, address: u64, arguments: &[u64]) -> u64 {
        self.module()
            .invoke(Callback::Export, Routine(address), arguments)
    }
}

/// A hook from [`Driver::hook`]. Dropping this leaves the hook in place.
#[derive(Clone)]
pub struct Hook {
    driver: Driver,
    entry: Rc<HookEntry>,
}

impl Hook {
    /// Takes the hook out.
    pub fn remove(&self) {
        self.driver.module().hooks.remove(&self.entry);
    }
}
