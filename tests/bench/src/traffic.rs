//! What one blocking reader gets from the test device's generator, in simulated time.

use std::time::Duration;

use anyhow::Result;
use readahead_protocol::testdev::{Counters, FIFO, IOCTL_COUNTERS, LATENCY_MS, RATE};

use crate::rig::{self, Contender, Rig};

/// Bytes a simulated second, from a device that always has data and takes 1 ms over each read.
pub fn throughput(contender: Contender) -> Result<f64> {
    let values = [
        (LATENCY_MS.setting, 1),
        (RATE.setting, 100_000_000),
        (FIFO.setting, 1 << 20),
    ];
    rig::run(contender, &values, |rig| {
        read_for(rig, Duration::from_millis(20));
        let start = rig.sim.now();
        let bytes = read_for(rig, Duration::from_secs(1));
        bytes as f64 / (rig.sim.now() - start).as_secs_f64()
    })
}

/// Bytes that a 1 MB/s device with a 4 KiB FIFO drops when its client stalls for 500 ms.
pub fn loss(contender: Contender) -> Result<f64> {
    let values = [(RATE.setting, 1_000_000), (FIFO.setting, 4096)];
    rig::run(contender, &values, |rig| {
        let mut received = read_for(rig, Duration::from_millis(100));
        rig.sim.sleep(Duration::from_millis(500));
        received += read_for(rig, Duration::from_millis(100));
        let reply = rig
            .file
            .ioctl(IOCTL_COUNTERS, &Counters::HEADER.to_bytes(), Counters::SIZE);
        let counters = Counters::from_bytes(&reply.data).expect("the device has counters");
        // A filter that took the data from the device and then dropped it would lose none here.
        assert!(
            counters.bytes_read - received as u64 <= 4096,
            "the filter kept data back"
        );
        counters.overrun_bytes as f64
    })
}

fn read_for(rig: &Rig, duration: Duration) -> usize {
    let (end, mut bytes) = (rig.sim.now() + duration, 0);
    while rig.sim.now() < end {
        let read = rig.file.read(4096);
        assert!(read.status.is_success(), "a read failed: {}", read.status);
        bytes += read.data.len();
    }
    bytes
}
