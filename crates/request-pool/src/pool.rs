//! Take, send, give back.

use alloc::vec::Vec;

use kmdf::request::{Created, OnCompletion, Operation, ReuseFlags, WDF_REQUEST_REUSE_PARAMS_INIT};
use kmdf::{Device, File, Result, SpinLock, Status};

use crate::{Config, Fresh, Spent};

/// Requests for occasional use, on a device whose state is a `T`. IRQL <= `DISPATCH_LEVEL`.
///
/// It keeps no order and has no stop. What is in flight when the device is removed is cancelled by
/// the framework, and reaches its completion routine as usual (row d20). A request that
/// carries a file holds back its close, and so the removal: give those a time-out.
pub struct Pool<'d, T> {
    device: Device<'d, T>,
    config: Config<'d>,
    home: SpinLock<'d, Vec<Spent<'d>>>,
}

impl<'d, T> Pool<'d, T> {
    /// Creates the requests and their memory, as children of `device`.
    pub fn new(device: Device<'d, T>, config: Config<'d>) -> Result<Self> {
        let home = SpinLock::new(device, config.create_requests(device, |request| request)?)?;
        Ok(Self {
            device,
            config,
            home,
        })
    }

    /// A request that has just been reused, or `None` if all are out.
    pub fn take(&self) -> Option<Fresh<'d>> {
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        let reused = self.home.with(Vec::pop)?.reuse(&params);
        reused.map_err(|error| self.give_back(error.request)).ok()
    }

    /// Formats `request` for `operation`, sets `H` as its routine and sends it, on behalf of `file`
    /// if there is one. `H` ends with [`Pool::give_back`], and may run inside this call.
    ///
    /// On an error `H` does not run, and the request is back in the pool.
    pub fn send<H: OnCompletion<'d, T, Created>>(
        &self,
        request: Fresh<'d>,
        operation: Operation,
        file: Option<&File<'d>>,
    ) -> Result<()> {
        let armed = request
            .format(self.config.target, operation, file)
            .map(|request| request.set_completion_routine::<H, T>(self.device));
        armed
            .and_then(|request| request.send(self.config.timeout))
            .map_err(|refused| {
                let status = refused.status();
                self.give_back(refused);
                status
            })
    }

    /// Makes a request available again. One more than the pool has room for is deleted.
    pub fn give_back(&self, request: Spent<'d>) {
        let _surplus = self.home.with(|home| {
            if home.len() == home.capacity() {
                return Some(request);
            }
            home.push(request);
            None
        });
    }
}
