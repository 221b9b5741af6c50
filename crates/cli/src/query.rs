//! Asks the two drivers for their counts.

use anyhow::{Result, anyhow, bail};
use readahead_protocol::control::Header;
use readahead_protocol::filter::{IOCTL_STATISTICS, Statistics};
use readahead_protocol::status::{self, Bypass, Condition, IOCTL_DEVICE_STATUS, REPLY_SIZE};
use readahead_protocol::testdev::{Counters, IOCTL_COUNTERS};

use crate::backend::{Backend, Completion, Request, Status};

/// What the control device says of one device.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub statistics: Statistics,
    pub condition: Condition,
}

const FILTER: &str = "the filter";

/// `None` if the filter is not on that device, or is too old to have a control device.
pub fn reading(backend: &impl Backend, instance_id: &str) -> Result<Option<Reading>> {
    let request = Request::Control {
        code: IOCTL_DEVICE_STATUS,
        input: &status::query(instance_id).collect::<Vec<u8>>(),
        output_len: REPLY_SIZE,
    };
    let bytes = match backend.ask_control_device(request)? {
        // The control device goes with the last filtered device.
        Some(reply) if reply.status.is_device_gone() => return Ok(None),
        Some(reply) if reply.status != Status::OBJECT_NAME_NOT_FOUND => accepted(FILTER, reply)?,
        _ => return Ok(None),
    };
    let rest = bytes.get(Statistics::SIZE..).unwrap_or_default();
    match (Statistics::from_bytes(&bytes), Condition::from_bytes(rest)) {
        (Ok(statistics), Ok(condition)) => Ok(Some(Reading {
            statistics,
            condition,
        })),
        _ => Err(mismatch(FILTER)),
    }
}

/// Fails if the filter on the test device only passes through, since a test would then prove nothing.
pub fn require_pool(backend: &impl Backend) -> Result<()> {
    let reading = reading(backend, &backend.instance_id()?)?;
    match reading.and_then(|reading| Bypass::from_number(reading.condition.bypass)) {
        // The other reasons last only as long as the handle that gave them.
        Some(reason @ (Bypass::NoMemory | Bypass::NeitherIo)) => {
            bail!(
                "the filter is only passing through: {}",
                reason.explanation()
            )
        }
        _ => Ok(()),
    }
}

/// The filter's statistics, asked for through the test device.
pub fn statistics<B: Backend>(backend: &B, handle: &B::Handle) -> Result<Statistics> {
    let reply = ask(backend, handle, IOCTL_STATISTICS, Statistics::HEADER);
    if reply.status == Status::INVALID_DEVICE_REQUEST {
        bail!(
            "the filter is not in the device's stack: {}",
            B::FILTER_MISSING
        );
    }
    Statistics::from_bytes(&accepted(FILTER, reply)?).map_err(|_| mismatch(FILTER))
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
