//! What a reader gets from the test device's generator, in simulated time.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use kmdf_sim::{Io, Request};
use readahead_protocol::filter::POOL_SIZE;
use readahead_protocol::testdev::{Counters, FIFO, IOCTL_COUNTERS, LATENCY_MS, RATE};

use crate::rig::{self, Contender, Device, Rig};

const READ: usize = 4096;

/// Bytes a simulated second, from a device that always has data and takes 1 ms over each read, for
/// a client that keeps `depth` reads pending.
pub fn throughput(contender: Contender, depth: usize, pool_size: u32) -> Result<f64> {
    let values = [
        (LATENCY_MS.setting, 1),
        (RATE.setting, 100_000_000),
        (FIFO.setting, 1 << 20),
        (POOL_SIZE, pool_size),
    ];
    rig::run(
        contender.image().as_deref(),
        Device::Stream,
        &values,
        |rig| {
            let submit = || rig.file.submit(Request::read(READ));
            let mut pending: VecDeque<Io> = (0..depth).map(|_| submit()).collect();
            let mut bytes_until = |end: Duration| {
                let mut bytes = 0;
                while let Some(oldest) = pending.pop_front() {
                    let read = oldest.wait();
                    assert!(read.status.is_success(), "a read failed: {}", read.status);
                    pending.push_back(submit());
                    bytes += read.data.len();
                    if rig.sim.now() >= end {
                        break;
                    }
                }
                bytes
            };
            bytes_until(rig.sim.now() + Duration::from_millis(20));
            let start = rig.sim.now();
            let bytes = bytes_until(start + Duration::from_secs(1));
            bytes as f64 / (rig.sim.now() - start).as_secs_f64()
        },
    )
}

/// Bytes that a 1 MB/s device with a 4 KiB FIFO drops when its client does not read for `stall`.
pub fn loss(contender: Contender, stall: Duration) -> Result<f64> {
    let values = [(RATE.setting, 1_000_000), (FIFO.setting, 4096)];
    rig::run(
        contender.image().as_deref(),
        Device::Stream,
        &values,
        |rig| {
            let mut received = read_for(rig, Duration::from_millis(100));
            rig.sim.sleep(stall);
            received += read_for(rig, Duration::from_millis(100));
            let reply =
                rig.file
                    .ioctl(IOCTL_COUNTERS, &Counters::HEADER.to_bytes(), Counters::SIZE);
            let counters = Counters::from_bytes(&reply.data).expect("the device has counters");
            // A filter that took the data from the device and then dropped it would lose none here.
            assert!(
                counters.bytes_read - received as u64 <= READ as u64,
                "the filter kept data back"
            );
            counters.overrun_bytes as f64
        },
    )
}

fn read_for(rig: &Rig, duration: Duration) -> usize {
    let (end, mut bytes) = (rig.sim.now() + duration, 0);
    while rig.sim.now() < end {
        let read = rig.file.read(READ);
        assert!(read.status.is_success(), "a read failed: {}", read.status);
        bytes += read.data.len();
    }
    bytes
}
