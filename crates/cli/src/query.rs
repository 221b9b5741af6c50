//! Asks the two drivers for their counts.

use anyhow::{Result, anyhow, bail};
use readahead_protocol::control::Header;
use readahead_protocol::filter::{IOCTL_STATISTICS, Statistics};
use readahead_protocol::testdev::{Counters, IOCTL_COUNTERS};

use crate::backend::{Backend, Completion, Request, Status};

/// The filter's statistics.
pub fn statistics<B: Backend>(backend: &B, handle: &B::Handle) -> Result<Statistics> {
    let reply = ask(backend, handle, IOCTL_STATISTICS, Statistics::HEADER);
    if reply.status == Status::INVALID_DEVICE_REQUEST {
        bail!(
            "the filter is not in the device's stack. Run `readaheadctl install` from an elevated \
             prompt. If it is installed, it has stayed out: it does so when memory is too low for \
             its pool (lower PoolSize, ReadSize or BufferSize), on a disk or a file system, and on \
             a device that uses neither buffered nor direct I/O"
        );
    }
    let driver = "the filter";
    Statistics::from_bytes(&accepted(driver, reply)?).map_err(|_| mismatch(driver))
}

/// The test device's counters.
pub fn counters<B: Backend>(backend: &B, handle: &B::Handle) -> Result<Counters> {
    let reply = ask(backend, handle, IOCTL_COUNTERS, Counters::HEADER);
    let driver = "the test device";
    Counters::from_bytes(&accepted(driver, reply)?).map_err(|_| mismatch(driver))
}

fn ask<B: Backend>(backend: &B, handle: &B::Handle, code: u32, header: Header) -> Completion {
    let request = Request::Control {
        code,
        input: &header.to_bytes(),
        output_len: header.size as usize,
    };
    backend.call(handle, request)
}

pub fn accepted(driver: &str, reply: Completion) -> Result<Vec<u8>> {
    match reply.status {
        Status::SUCCESS => Ok(reply.data),
        Status::REVISION_MISMATCH | Status::BUFFER_TOO_SMALL => Err(mismatch(driver)),
        status if status.is_device_gone() => bail!("the device is gone ({status})"),
        status => bail!("{driver} refused to answer: {status}"),
    }
}

pub fn mismatch(driver: &str) -> anyhow::Error {
    anyhow!(
        "version mismatch: {driver} and this readaheadctl come from different builds. Take both \
         from one build, and on Windows run its `readaheadctl install` again"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_driver_of_another_version_is_named_with_the_remedy() {
        for status in [Status::REVISION_MISMATCH, Status::BUFFER_TOO_SMALL] {
            let reply = Completion {
                status,
                transferred: 0,
                data: Vec::new(),
            };
            let message = accepted("the filter", reply).unwrap_err().to_string();
            assert!(
                message.starts_with("version mismatch: the filter"),
                "{message}"
            );
            assert!(message.contains("readaheadctl install"), "{message}");
        }
    }
}
