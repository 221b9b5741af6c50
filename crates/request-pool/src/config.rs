//! What a pool is made of.

use alloc::vec::Vec;

use kmdf::request::{Operation, Request};
use kmdf::{Device, IoTarget, Millis, Result, Status};

use crate::{Completed, Fresh};

/// The requests of a [`Stream`](crate::Stream) or a [`Pool`](crate::Pool).
#[derive(Clone, Copy)]
pub struct Config<'d> {
    /// Where they go.
    pub target: IoTarget<'d>,
    /// How many there are. At least one.
    pub depth: u32,
    /// What they do, at the greatest lengths that will be used.
    pub operation: Operation,
    /// After this long a request is cancelled, and ends with [`Status::IO_TIMEOUT`].
    pub timeout: Option<Millis>,
}

impl<'d> Config<'d> {
    pub(crate) fn create_requests<T, R>(
        &self,
        device: Device<'d, T>,
        wrap: impl Fn(Completed<'d>) -> R,
    ) -> Result<Vec<R>> {
        if self.depth == 0 {
            return Err(Status::INVALID_PARAMETER);
        }
        let mut requests = Vec::new();
        requests.try_reserve_exact(self.depth as usize)?;
        for _ in 0..self.depth {
            let request = Request::create(device, self.target, self.operation)?;
            let primed = self.prime(request).map_err(|refused| refused.status())?;
            requests.push(wrap(primed));
        }
        Ok(requests)
    }

    /// Has the framework make now the allocations that it would make on a request's first trip.
    pub(crate) fn prime(&self, mut request: Fresh<'d>) -> Result<Completed<'d>, Completed<'d>> {
        if self.timeout.is_some()
            && let Err(status) = request.allocate_timer()
        {
            return Err(request.abandon(status));
        }
        let formatted = request.format(self.target, self.operation, None)?;
        Ok(formatted.abandon(Status::SUCCESS))
    }
}
