//! The test's side of `probe.sys`: calls into its exports, and scripts for its callbacks.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use kmdf_sim::{Call, Driver, Image, Sim, Status, When};

/// A framework handle. 0 is none.
pub type Handle = u64;

/// `WDF_IO_TARGET_SENT_IO_ACTION`.
#[derive(Clone, Copy)]
pub enum Stop {
    CancelSentIo = 1,
    LeaveSentIoPending = 3,
}

/// `WDF_IO_TARGET_PURGE_IO_ACTION`.
#[derive(Clone, Copy)]
pub enum Purge {
    AndWait = 1,
    NoWait = 2,
}

/// `WDF_IO_TARGET_STATE`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Started,
    Stopped,
    Deleted,
    Purged,
}

type Script = Rc<dyn Fn([u64; 2]) -> Status>;

/// One loaded copy of the probe, with at most one device.
pub struct Probe {
    pub sim: Sim,
    pub driver: Driver,
    pub device: Cell<Handle>,
    pub queue: Cell<Handle>,
    pub target: Cell<Handle>,
    log: RefCell<Vec<String>>,
    names: RefCell<HashMap<Handle, &'static str>>,
    scripts: RefCell<HashMap<&'static str, Script>>,
}

impl Probe {
    /// Loads a filter, or with `files` a function driver of that `WDF_FILEOBJECT_CLASS`.
    pub fn load(sim: Sim, image: &Image, files: Option<u32>) -> &'static Self {
        // Leaked so that every script can hold it.
        let probe: &Self = Box::leak(Box::new(Self {
            sim,
            driver: sim.load(image).expect("the probe loads"),
            device: Cell::default(),
            queue: Cell::default(),
            target: Cell::default(),
            log: RefCell::default(),
            names: RefCell::default(),
            scripts: RefCell::default(),
        }));
        (probe.driver).hook("DbgPrint", When::Before, |call| probe.on_callback(call));
        probe.on("DeviceAdd", move |[init, _]| {
            let role = [init, files.is_none().into(), files.unwrap_or(0).into()];
            let device = probe.create("device", "create_device", &role).unwrap();
            probe.device.set(device);
            (probe.queue).set(probe.create("queue", "create_queue", &[device]).unwrap());
            (probe.target).set(probe.wdf("WdfDeviceGetIoTarget", &[device]));
        });
        probe
    }

    fn on_callback(&self, call: &Call) {
        let [_, text, length, result, first, second, ..] = call.arguments;
        let callback = String::from_utf8(self.sim.read_memory(text, length as usize)).unwrap();
        let name = match callback.as_str() {
            "cleanup" | "destroy" => {
                let object = self.names.borrow().get(&first).copied().unwrap_or("file");
                format!("{object} {callback}")
            }
            _ => callback,
        };
        match (name.as_str(), first) {
            ("D0Entry" | "D0Exit", 4) => self.note(&format!("{name}(D3)")),
            ("D0Entry" | "D0Exit", 5) => self.note(&format!("{name}(D3Final)")),
            _ => self.note(&name),
        }
        let script = self.scripts.borrow().get(name.as_str()).cloned();
        if let Some(script) = script {
            let status = script([first, second]);
            self.sim.write_memory(result, &status.0.to_le_bytes());
        }
    }

    /// Runs `script` inside a callback, in place of any earlier script, and succeeds.
    pub fn on(&self, callback: &'static str, script: impl Fn([u64; 2]) + 'static) {
        let script = move |arguments| {
            script(arguments);
            Status::SUCCESS
        };
        self.scripts.borrow_mut().insert(callback, Rc::new(script));
    }

    pub fn fail(&self, callback: &'static str, status: Status) {
        (self.scripts.borrow_mut()).insert(callback, Rc::new(move |_| status));
    }

    pub fn forget_scripts(&self) {
        self.scripts.take();
    }

    /// Adds an entry to the log of callbacks.
    pub fn note(&self, entry: &str) {
        self.log.borrow_mut().push(entry.to_owned());
    }

    /// The log since the last call.
    pub fn log(&self) -> String {
        self.log.take().join(", ")
    }

    pub fn call(&self, export: &str, arguments: &[u64]) -> u64 {
        let address = self.driver.export(export);
        let address = address.unwrap_or_else(|| panic!("the probe does not export {export}"));
        self.driver.call(address, arguments)
    }

    /// Has the probe call a framework function with these very arguments.
    pub fn wdf(&self, function: &str, arguments: &[u64]) -> u64 {
        self.call(&format!("Call{function}"), arguments)
    }

    /// Calls an export whose last argument receives a handle, which the log will call `name`.
    pub fn create(&self, name: &'static str, export: &str, with: &[u64]) -> Result<Handle, Status> {
        let mut handle = 0;
        let out = (&raw mut handle).expose_provenance() as u64;
        match Status(self.call(export, &[with, &[out]].concat()) as u32) {
            Status::SUCCESS => {
                self.names.borrow_mut().insert(handle, name);
                Ok(handle)
            }
            status => Err(status),
        }
    }

    pub fn memory(&self, parent: Handle, length: u64) -> Handle {
        (self.create("memory", "create_memory", &[parent, length])).unwrap()
    }

    pub fn delete(&self, object: Handle) {
        self.wdf("WdfObjectDelete", &[object]);
    }

    pub fn context(&self, object: Handle) -> Vec<u8> {
        self.sim.read_memory(self.call("context", &[object]), 8)
    }

    pub fn set_context(&self, object: Handle, value: &[u8; 8]) {
        (self.sim).write_memory(self.call("context", &[object]), value);
    }

    pub fn start_target(&self) -> Status {
        Status(self.wdf("WdfIoTargetStart", &[self.target.get()]) as u32)
    }

    pub fn stop_target(&self, action: Stop) {
        self.wdf("WdfIoTargetStop", &[self.target.get(), action as u64]);
    }

    pub fn purge_target(&self, action: Purge) {
        self.wdf("WdfIoTargetPurge", &[self.target.get(), action as u64]);
    }

    pub fn target_state(&self) -> State {
        match self.wdf("WdfIoTargetGetState", &[self.target.get()]) {
            1 => State::Started,
            2 => State::Stopped,
            5 => State::Deleted,
            6 => State::Purged,
            other => panic!("the target is in state {other}"),
        }
    }
}
