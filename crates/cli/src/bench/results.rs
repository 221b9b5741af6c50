//! What `bench` found, as JSON and as a table.

use serde::Serialize;

use crate::stdio::grouped;

#[derive(Serialize)]
pub struct Results {
    pub simulated: bool,
    pub pool_size: u64,
    pub read_size: u64,
    pub buffer_size: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throughput: Option<Throughput>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stall: Option<Stall>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serial: Option<Serial>,
}

#[derive(Serialize)]
pub struct Throughput {
    pub latency_ms: u32,
    pub overlapped: usize,
    pub bytes_per_second: Pair,
    pub ratio: f64,
}

#[derive(Serialize)]
pub struct Stall {
    pub stall_ms: u64,
    pub rate: u32,
    pub fifo: u32,
    pub bytes_lost: Pair,
}

#[derive(Serialize)]
pub struct Serial {
    pub stall_ms: u64,
    pub baud: u32,
    /// The size of the port's own queue.
    pub queue: u32,
    pub bytes_lost: Pair,
}

#[derive(Serialize)]
pub struct Pair {
    pub without_pool: u64,
    pub with_pool: u64,
}

impl Results {
    pub fn table(&self) -> String {
        let mut text = format!(
            "PoolSize {}, ReadSize {}, BufferSize {}; {} time\n",
            self.pool_size,
            grouped(self.read_size),
            grouped(self.buffer_size),
            if self.simulated { "simulated" } else { "real" },
        );
        text += &match self.serial {
            Some(_) => row("", "without the filter", "with the filter"),
            None => row("", "without the pool", "with the pool"),
        };
        if let Some(throughput) = &self.throughput {
            let speed = |bytes: u64| format!("{:.2} MB/s", bytes as f64 / 1e6);
            text += &row(
                &format!("Throughput at {} ms of latency", throughput.latency_ms),
                &speed(throughput.bytes_per_second.without_pool),
                &speed(throughput.bytes_per_second.with_pool),
            );
            text += &format!("  {:.2} times", throughput.ratio);
            text += &match throughput.overlapped {
                1 => "\n  (the client waits for each read before it makes the next)".into(),
                reads => format!("\n  (the client keeps {reads} overlapped reads pending)"),
            };
        }
        if let Some(stall) = &self.stall {
            text += &loss_row(stall.stall_ms, &stall.bytes_lost);
            let (rate, fifo) = (f64::from(stall.rate) / 1e6, grouped(stall.fifo.into()));
            text += &format!("\n  (the device makes {rate} MB/s, and its FIFO holds {fifo} bytes)");
        }
        if let Some(serial) = &self.serial {
            text += &loss_row(serial.stall_ms, &serial.bytes_lost);
            let (baud, queue) = (grouped(serial.baud.into()), grouped(serial.queue.into()));
            text += &format!("\n  (a COM port at {baud} baud, whose queue holds {queue} bytes)");
        }
        text
    }
}

fn row(figure: &str, without: &str, with: &str) -> String {
    format!("\n{figure:<44}{without:>18}{with:>17}")
}

fn loss_row(stall_ms: u64, lost: &Pair) -> String {
    row(
        &format!("Bytes lost while the client stalls {stall_ms} ms"),
        &grouped(lost.without_pool),
        &grouped(lost.with_pool),
    )
}
