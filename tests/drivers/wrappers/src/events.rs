//! The device's callbacks, each of which reports itself.

use kmdf::{
    DeviceEvents, File, Millis, OnDeferred, OnWork, Passive, PowerState, Resources, Result, Status,
};
use wdk::println;

use crate::commands::Step;
use crate::{State, Wrappers};

impl<'d> DeviceEvents<'d> for State<'d> {
    fn prepare_hardware(&self, _: Resources<'_>, _: Passive<'_>) -> Result<()> {
        println!("prepare");
        self.reach(Step::PrepareHardware)
    }

    fn release_hardware(&self, _: Passive<'_>) {
        println!("release");
    }

    fn d0_entry(&self, previous: PowerState, _: Passive<'_>) -> Result<()> {
        println!("from {previous:?}");
        self.reach(Step::D0Entry)
    }

    fn d0_exit(&self, target: PowerState, _: Passive<'_>) {
        println!("to {target:?}");
    }

    fn try_start(&self, passive: Passive<'_>) -> Result<()> {
        println!("start");
        self.reach(Step::Start)?;
        (self.port.as_ref()).map_or(Ok(()), |port| port.publish(passive))
    }

    fn stopping(&self, _: Passive<'_>) {
        println!("stopping");
    }

    fn removed(&self, passive: Passive<'_>) {
        if let Some(port) = &self.port {
            port.withdraw(passive);
        }
    }

    fn try_open(&self, file: Option<&File<'d>>, _: Passive<'_>) -> Result<()> {
        println!("open {:?}", file.map(File::id));
        self.reach(Step::OpenAsPending)
            .map_err(|_| Status::PENDING)?;
        self.reach(Step::Open)
    }

    fn file_created(&self, file: &File<'d>, _: Passive<'_>) {
        println!("created {} tag {}", file.id(), file.tag());
    }

    fn file_cleanup(&self, file: &File<'d>, _: Passive<'_>) {
        println!("cleanup {}", file.id());
    }

    fn flush(&self, _: Passive<'_>) -> Status {
        Status::DEVICE_BUSY
    }
}

/// By now the framework has cleaned up the timer and the work item.
impl Drop for State<'_> {
    fn drop(&mut self) {
        println!("dropped");
        self.timer.start(Millis(1));
        self.work.enqueue();
    }
}

impl OnDeferred<State<'_>> for Wrappers {
    fn run(_: &State<'_>) {
        println!("timer");
    }
}

impl OnWork<State<'_>> for Wrappers {
    fn work(_: &State<'_>, _: Passive<'_>) {
        println!("work");
    }
}
