//! `pipe`: writes standard input to the test device, and reads it back through the filter.

mod input;

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use crc32fast::Hasher;
use readahead_protocol::filter::Replaced;

use self::input::Input;
use crate::args::Configuration;
use crate::backend::{Backend, Completion, Request, Status};
use crate::progress::{TICK, Watchdog};
use crate::query;
use crate::report::Report;
use crate::stdio::{self, CANNOT_WRITE, Output};
use crate::values::{self, Event, Happening, within};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    pub configuration: Configuration,
    /// With --sim: sleep, rebalance or unplug, once BYTES have been read back
    #[arg(long = "event", value_name = "WHAT@BYTES", value_parser = values::event)]
    pub events: Vec<Event>,
    /// The size of each read, 1 to 16M
    #[arg(long, value_name = "BYTES", default_value = "16k", value_parser = within::<usize>(1..=16 << 20))]
    client_read: usize,
    /// Write the run's counts as JSON, on failure too
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

const READS_OUTSTANDING: usize = 4;

pub fn run<B: Backend>(backend: &B, options: &Options, report: &mut Report) -> Result<()> {
    let output = open_output().context(CANNOT_WRITE)?;
    backend.configure(&options.configuration.values())?;
    query::require_pool(backend)?;
    // One handle does everything, since the device may be exclusive.
    backend.with_handle(|handle| {
        let statistics = query::statistics(backend, handle)?;
        for setting in Replaced(statistics.replaced_settings).settings() {
            let name = setting.name;
            stdio::tell(format!(
                "the stored {name} is unusable; its default applies"
            ));
        }
        let mut events = options.events.clone();
        events.sort_by_key(|event| event.after_bytes);
        let mut pipe = Pipe {
            backend,
            handle,
            report,
            input: Input::from_stdin()?,
            output,
            client_read: options.client_read,
            events: events.into(),
            unwritten: Vec::new(),
            write: None,
            reads: VecDeque::new(),
            sent: Hasher::new(),
            received: Hasher::new(),
            watchdog: Watchdog::new(backend, options.configuration.patience()),
            gone: None,
        };
        pipe.take_statistics()?;
        let streamed = pipe.stream();
        let wound_down = pipe.wind_down();
        let counted = pipe.take_statistics();
        streamed.and(wound_down)?;
        pipe.verdict().and(counted)
    })
}

/// A file never blocks for long, so it is spared the thread. On Windows a pipe may pass for one.
fn open_output() -> io::Result<Box<dyn Write>> {
    let stdout = stdio::raw(io::stdout())?;
    Ok(match stdout.metadata() {
        Ok(about) if about.is_file() && cfg!(unix) => Box::new(stdout),
        _ => Box::new(Output::new(|| Ok(Box::new(stdio::raw(io::stdout())?)))),
    })
}

struct Pipe<'a, B: Backend> {
    backend: &'a B,
    handle: &'a B::Handle,
    report: &'a mut Report,
    input: Input,
    output: Box<dyn Write>,
    client_read: usize,
    /// Those still to come, the next one first.
    events: VecDeque<Event>,
    /// What the device has yet to take of the current block. `write` carries it.
    unwritten: Vec<u8>,
    write: Option<B::Io>,
    /// In the order of issue, which is the order of their bytes.
    reads: VecDeque<B::Io>,
    sent: Hasher,
    received: Hasher,
    watchdog: Watchdog,
    /// Why the device is known to be gone.
    gone: Option<String>,
}

impl<B: Backend> Pipe<'_, B> {
    /// Runs until all the input is back, or the device is gone.
    fn stream(&mut self) -> Result<()> {
        loop {
            self.submit();
            self.cause_events()?;
            if self.gone.is_some() || self.input.is_exhausted() && !self.is_owed() {
                return Ok(());
            }
            if self.is_owed() {
                self.collect()?;
            } else {
                // It is the input that is slow, not the device.
                self.watchdog.reset(self.backend);
            }
            self.watchdog.check(self.backend)?;
        }
    }

    fn is_owed(&self) -> bool {
        self.report.bytes_out < self.report.bytes_in || self.write.is_some()
    }

    fn submit(&mut self) {
        while self.reads.len() < READS_OUTSTANDING {
            let read = Request::Read(self.client_read);
            self.reads.push_back(self.backend.submit(self.handle, read));
        }
        if self.unwritten.is_empty() {
            self.unwritten = self.input.next_block(self.is_owed());
            self.report.bytes_in += self.unwritten.len() as u64;
            self.sent.update(&self.unwritten);
        }
        if self.write.is_none() && !self.unwritten.is_empty() {
            let write = Request::Write(&self.unwritten);
            self.write = Some(self.backend.submit(self.handle, write));
        }
    }

    fn cause_events(&mut self) -> Result<()> {
        while let Some(&Event { what, after_bytes }) = self.events.front()
            && after_bytes <= self.report.bytes_out
            && self.gone.is_none()
        {
            self.events.pop_front();
            if what == Happening::Unplug {
                // The filter's counts may go with the device.
                self.take_statistics()?;
                self.gone = Some("it was unplugged".to_owned());
            }
            self.backend.cause(what)?;
            self.watchdog.reset(self.backend);
        }
        Ok(())
    }

    /// Waits a little for the write or the oldest read, and deals with whichever is done.
    fn collect(&mut self) -> Result<()> {
        let backend = self.backend;
        let awaited: Vec<_> = self.write.iter().chain(self.reads.front()).collect();
        if backend.wait_any(&awaited, TICK).is_none() {
            return Ok(());
        }
        let is_done = |io: &B::Io| backend.wait_any(&[io], Duration::ZERO).is_some();
        if let Some(write) = self.write.take_if(|write| is_done(write)) {
            self.write_ended(&backend.finish(write))?;
        }
        if self.reads.front().is_some_and(is_done)
            && let Some(read) = self.reads.pop_front()
        {
            self.read_ended(&backend.finish(read))?;
        }
        Ok(())
    }

    fn write_ended(&mut self, write: &Completion) -> Result<()> {
        match write.status {
            status if status.is_success() => {
                let taken = write.transferred.min(self.unwritten.len());
                self.unwritten.drain(..taken);
            }
            Status::DEVICE_BUSY => self.report.busy_writes += 1,
            status if status.is_device_gone() => self.gone = Some(status.to_string()),
            status => bail!("the device failed a write with {status}"),
        }
        self.watchdog.record(self.backend, "write", write);
        Ok(())
    }

    fn read_ended(&mut self, read: &Completion) -> Result<()> {
        self.deliver(&read.data)?;
        self.report.read_errors += u64::from(!read.status.is_success());
        if read.status.is_device_gone() {
            self.gone = Some(read.status.to_string());
        }
        self.watchdog.record(self.backend, "read", read);
        Ok(())
    }

    fn deliver(&mut self, data: &[u8]) -> Result<()> {
        let mut rest = data;
        while !rest.is_empty() {
            let written = match self.output.write(rest) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Ok(0) => Err(ErrorKind::WriteZero.into()),
                written => written,
            };
            let written = written.context(CANNOT_WRITE)?;
            self.report.bytes_out += written as u64;
            rest = &rest[written..];
        }
        self.received.update(data);
        ensure!(
            self.report.bytes_out <= self.report.bytes_in,
            "the device returned more than was written to it: is another program using it?"
        );
        Ok(())
    }

    /// Cancels what is outstanding, and keeps the bytes that came first.
    fn wind_down(&mut self) -> Result<()> {
        for io in self.write.iter().chain(self.reads.iter().rev()) {
            self.backend.cancel(io);
        }
        if let Some(write) = self.write.take() {
            self.backend.finish(write);
        }
        let mut delivered = Ok(());
        while let Some(read) = self.reads.pop_front() {
            let read = self.backend.finish(read);
            delivered = delivered.and_then(|()| self.deliver(&read.data));
        }
        delivered
    }

    fn take_statistics(&mut self) -> Result<()> {
        let statistics = query::statistics(self.backend, self.handle)?;
        self.report.lower_reads = Some(statistics.lower_reads);
        self.report.requests_created = Some(statistics.requests_created);
        self.report.reuses = Some(statistics.reuses);
        self.report.writes_retried = Some(statistics.writes_retried);
        Ok(())
    }

    fn verdict(self) -> Result<()> {
        let bytes_out = self.report.bytes_out;
        if let Some(why) = self.gone {
            bail!("the device was removed ({why}) after {bytes_out} bytes had been read back");
        }
        ensure!(
            self.sent.finalize() == self.received.finalize(),
            "the bytes that came back are not those that were written"
        );
        if let Some(event) = self.events.front() {
            let at = event.after_bytes;
            stdio::tell(format!(
                "the input ended after {bytes_out} bytes, before the event at {at}"
            ));
        }
        self.input.into_result()
    }
}
