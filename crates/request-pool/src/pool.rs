//! Take, send, give back.

use kmdf::request::{
    Created, Home, OnCompletion, Operation, ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT,
};
use kmdf::{Device, File, Result, Status};

use crate::{Completed, Config, Fresh};

/// Requests for occasional use, on a device whose state is a `T`. IRQL <= `DISPATCH_LEVEL`.
///
/// A request that is dropped, in any state, goes back to its pool. So an early return never makes
/// the pool smaller.
///
/// It keeps no order and has no stop. What is in flight when the device is removed is cancelled by
/// the framework, and reaches its completion routine as usual (row d20). A request that
/// carries a file holds back its close, and so the removal: give those a time-out.
pub struct Pool<'d, T> {
    device: Device<'d, T>,
    config: Config<'d>,
    home: Home<'d>,
}

impl<'d, T> Pool<'d, T> {
    /// Creates the requests and their memory, as children of `device`.
    pub fn new(device: Device<'d, T>, config: Config<'d>) -> Result<Self> {
        let home = Home::new(device)?;
        config.create_requests(device, |request| home.add(request))?;
        Ok(Self {
            device,
            config,
            home,
        })
    }

    /// A request that has just been reused, or `None` if all are out.
    pub fn take(&self) -> Option<Fresh<'d>> {
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        self.home.take()?.reuse(&params).ok()
    }

    /// Formats `request` for `operation`, sets `H` as its routine and sends it, on behalf of `file`
    /// if there is one. `H` may run inside this call.
    ///
    /// On an error `H` does not run, and the request is back in the pool.
    pub fn send<H: OnCompletion<'d, T, Created>>(
        &self,
        request: Fresh<'d>,
        operation: Operation,
        file: Option<&File<'d>>,
    ) -> Result<()> {
        let request = request.format(self.config.target, operation, file)?;
        let request = request.set_completion_routine::<H, T>(self.device);
        Ok(request.send(self.config.timeout)?)
    }

    /// Makes a request available again, as dropping it does. The pool keeps its room for its own:
    /// another pool's request returns to that pool, and one from no pool is deleted.
    pub fn give_back(&self, request: Completed<'d>) {
        drop(request);
    }
}
