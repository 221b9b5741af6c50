//! Stack and file size.

use std::time::Duration;

use anyhow::{Context, Result};
use kmdf_sim::{Faults, Request, StackConfig};
use readahead_protocol::control::{IOCTL_SERIAL_PURGE, SERIAL_PURGE_RXCLEAR};
use readahead_protocol::filter::{BUFFER_SIZE, IOCTL_STATISTICS, Statistics, WRITE_RETRIES};
use readahead_protocol::testdev::{BUSY_EVERY, COMPLETE};

use crate::rig::{self, Contender, Rig};

/// The most bytes of the driver's own frames on one stack, from load to unload.
pub fn deepest_stack(contender: Contender) -> Result<f64> {
    let is_filter = contender == Contender::Readahead;
    // The baselines would recurse on a device that completes inside the send.
    let values = [
        (COMPLETE.setting, 1),
        (BUSY_EVERY.setting, 2),
        (WRITE_RETRIES, 2),
        (BUFFER_SIZE, 8192),
    ];
    let values = if is_filter { &values[..] } else { &[] };
    rig::run(contender, values, |rig| {
        let first = rig.file.submit(Request::read(100));
        rig.file.write(&[7; 50_000]);
        first.wait();
        (0..5).for_each(|_| _ = rig.file.read(4096));
        if is_filter {
            walk_the_rare_paths(rig);
        }
        rig.stats().max_own_stack as f64
    })
}

fn walk_the_rare_paths(rig: &Rig) {
    let (file, filter) = (rig.file, rig.filter.expect("the filter is loaded"));
    let query = || {
        Request::ioctl(
            IOCTL_STATISTICS,
            &Statistics::HEADER.to_bytes(),
            Statistics::SIZE,
        )
    };
    file.submit(query()).wait();
    file.ioctl(IOCTL_SERIAL_PURGE, &SERIAL_PURGE_RXCLEAR.to_le_bytes(), 0);
    while file
        .submit(Request::read(1 << 16))
        .wait_timeout(Duration::from_millis(100))
        .is_some()
    {}
    file.cancel_all();
    // A driver above that reads again from inside its completion.
    let again = Request::read(10).on_complete(move |_| _ = file.submit(Request::read(10)));
    file.submit(again);
    (0..2).for_each(|_| _ = file.write(&[7; 10_000]));
    rig.stack.sleep();
    rig.stack.resume();

    // A device add that fails, and says so.
    filter.inject(Faults::Named("WdfRequestCreate", 1));
    let other = rig.sim.add_stack(StackConfig::new(&[filter]));
    assert!(!other.has_device(filter));
    other.remove();
}

pub fn file_size(contender: Contender) -> Result<f64> {
    let image = contender.image().context("no filter has no file")?;
    Ok(image.metadata()?.len() as f64)
}
