//! Stack and file size.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use kmdf_sim::{Event, EventKind, Faults, Request, StackConfig};
use readahead_protocol::filter::{
    BUFFER_SIZE, IOCTL_STATISTICS, PROFILE, Profile, READ_SIZE, Statistics, WRITE_RETRIES,
};
use readahead_protocol::setting::Setting;
use readahead_protocol::status::{self, IOCTL_DEVICE_STATUS};
use readahead_protocol::testdev::{BUSY_EVERY, COMPLETE};
use readahead_tests::serial::codes::{
    ERROR_ABORT, EV_ERR, EV_RXCHAR, GET_COMMSTATUS, GET_TIMEOUTS, MAX, PURGE, PURGE_ALL,
    SET_HANDFLOW, SET_QUEUE_SIZE, SET_TIMEOUTS, SET_WAIT_MASK, WAIT_ON_MASK,
};

use crate::rig::{self, Contender, Device, Rig};

/// The most bytes that the filter's own frames may take on the I/O path.
pub const IO_STACK_LIMIT: usize = 1024;
/// The most that they may take where they only run at `PASSIVE_LEVEL`.
pub const PASSIVE_STACK_LIMIT: usize = 4096;

/// The most bytes of a driver's own frames on one stack.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StackUse {
    /// While it serves reads, writes and control codes, with their completions and timers.
    pub io_path: usize,
    /// At any time. The deepest are at `PASSIVE_LEVEL`: in PnP, opens and closes, and work items.
    pub passive: usize,
}

/// The deepest stacks of the build of the filter at `filter`, over all its profiles.
pub fn stack_use(filter: &Path) -> Result<StackUse> {
    let stream = [
        (COMPLETE.setting, 1),
        (BUSY_EVERY.setting, 2),
        (WRITE_RETRIES, 2),
        (BUFFER_SIZE, 8192),
    ];
    let hid = [(PROFILE, Profile::Hid as u32), (READ_SIZE, 10)];
    let port_as_stream = [(PROFILE, Profile::Stream as u32)];
    let walks = [
        walk(filter, Device::Port, &port_as_stream, use_a_stream)?,
        walk(filter, Device::Stream, &stream, use_a_stream)?,
        walk(filter, Device::Stream, &hid, use_a_stream)?,
        walk(filter, Device::Port, &[(BUFFER_SIZE, 8192)], use_a_port)?,
    ];
    let deepest = |of: fn(&StackUse) -> usize| walks.iter().map(of).max().unwrap_or_default();
    Ok(StackUse {
        io_path: deepest(|walk| walk.io_path),
        passive: deepest(|walk| walk.passive),
    })
}

/// The same for any contender. The baselines only read, since they would recurse on a device that
/// completes inside the send.
pub fn deepest_stack(contender: Contender) -> Result<StackUse> {
    let image = contender.image().context("no filter has no stack")?;
    if contender == Contender::Readahead {
        return stack_use(&image);
    }
    rig::run(Some(&image), Device::Stream, &[], |rig| {
        let passive = take_peak(rig);
        read_a_backlog(rig);
        let io_path = take_peak(rig);
        StackUse {
            io_path,
            passive: passive.max(io_path),
        }
    })
}

fn take_peak(rig: &Rig) -> usize {
    rig.sim.settle();
    let peak = rig.stats().max_own_stack;
    rig.driver().reset_peaks();
    peak
}

fn walk(
    filter: &Path,
    device: Device,
    values: &[(Setting, u32)],
    client: fn(&Rig),
) -> Result<StackUse> {
    rig::run(Some(filter), device, values, |rig| {
        let until_open = take_peak(rig);
        let serving = watch_stacks(rig);
        client(rig);
        rig.sim.settle();
        let io_path = serving.get().io_path;
        manage(rig);
        let all = serving.get();
        StackUse {
            io_path,
            passive: until_open.max(all.passive).max(all.io_path),
        }
    })
}

/// Keeps the deepest stack that starts in a work item apart from the deepest of any other kind.
fn watch_stacks(rig: &Rig) -> Rc<Cell<StackUse>> {
    let deepest = Rc::new(Cell::new(StackUse::default()));
    let (shared, filter, name) = (deepest.clone(), rig.driver(), rig.stats().name);
    let mut callbacks: BTreeMap<u32, Vec<&'static str>> = BTreeMap::new();
    rig.sim.observe(move |event: &Event| {
        if event.driver != name {
            return;
        }
        let open = callbacks.entry(event.thread).or_default();
        let mut deepest = shared.get();
        let peak = match open.first() {
            Some(&"EvtWorkItem") => &mut deepest.passive,
            _ => &mut deepest.io_path,
        };
        *peak = filter.stats().max_own_stack.max(*peak);
        shared.set(deepest);
        filter.reset_peaks();
        match event.kind {
            EventKind::Callback => open.push(event.name),
            EventKind::CallbackReturn => _ = open.pop(),
            _ => {}
        }
    });
    deepest
}

fn read_a_backlog(rig: &Rig) {
    let first = rig.file.submit(Request::read(100));
    (0..5).for_each(|_| rig.arrive(&[7; 4000]));
    first.wait();
    (0..2).for_each(|_| _ = rig.file.read(4096));
}

fn use_a_stream(rig: &Rig) {
    let file = rig.file;
    if rig.port.is_some() {
        rig.control(SET_TIMEOUTS, &[MAX, MAX, 100, 0, 0], 0);
    }
    read_a_backlog(rig);
    let header = Statistics::HEADER.to_bytes();
    let statistics = file.ioctl(IOCTL_STATISTICS, &header, Statistics::SIZE);
    assert!(statistics.status.is_success());
    // A port agrees to this, and the test device refuses it.
    file.ioctl(PURGE, &PURGE_ALL.to_le_bytes(), 0);

    let cancelled = file.submit(Request::read(100));
    rig.sim.settle();
    cancelled.cancel();

    // A driver above that reads again from inside its completion.
    let again = Request::read(10).on_complete(move |_| _ = file.submit(Request::read(10)));
    file.submit(again);
    (0..2).for_each(|_| rig.arrive(&[7; 1000]));
}

fn use_a_port(rig: &Rig) {
    let (file, port) = (rig.file, rig.port.as_ref().expect("the device is a port"));
    let wait = || file.submit(Request::ioctl(WAIT_ON_MASK, &[], 4));
    rig.control(GET_TIMEOUTS, &[], 20);
    rig.control(SET_WAIT_MASK, &[EV_RXCHAR | EV_ERR], 0);
    wait();
    rig.control(SET_QUEUE_SIZE, &[16384, 16384], 0);
    use_a_stream(rig);

    // Reads that end at their interval and at their total time-outs.
    rig.control(SET_TIMEOUTS, &[10, 0, 50, 0, 0], 0);
    (0..2).for_each(|_| _ = file.read(4096));

    rig.control(SET_HANDFLOW, &[ERROR_ABORT, 0, 0, 0], 0);
    wait();
    let aborted = file.submit(Request::read(10));
    port.line_error(Duration::from_millis(1));
    aborted.wait();
    rig.control(GET_COMMSTATUS, &[], 20);
}

/// What the system and an administrator do to a device.
fn manage(rig: &Rig) {
    let control = rig
        .sim
        .open(status::PATH)
        .expect("the control device opens");
    let query: Vec<u8> = status::query(&rig.stack.instance_id()).collect();
    let reply = control.ioctl(IOCTL_DEVICE_STATUS, &query, status::REPLY_SIZE);
    assert!(reply.status.is_success());
    control.close();

    rig.stack.sleep();
    rig.stack.resume();
    rig.file.cancel_all();
    rig.file.close();

    // One device that comes and goes, and one whose pool cannot be made.
    let filter = rig.driver();
    for faults in [Faults::None, Faults::Named("WdfRequestCreate", 1)] {
        filter.inject(faults);
        let other = rig.sim.add_stack(StackConfig::new(&[filter]));
        other.start();
        other.remove();
    }
}

pub fn file_size(contender: Contender) -> Result<f64> {
    let image = contender.image().context("no filter has no file")?;
    Ok(image.metadata()?.len() as f64)
}
