//! Making the request for an arriving IRP, and the reserve that guarantees forward progress.

use std::rc::Rc;

use super::layout::{ForwardProgressPolicy, check_size};
use super::object::Account;
use super::queue::Queue;
use super::request::Request;
use crate::Status;
use crate::boundary::{Callback, Routine};
use crate::cells::List;
use crate::kernel::layout::{FilePtr, IrpPtr};
use crate::kernel::thread;
use crate::machine::unmodelled;
use crate::status::NtResult;

const ALWAYS_USE_RESERVED_REQUEST: u32 = 1;

#[derive(Default)]
pub struct Reserve {
    prepare_ordinary: Routine,
    idle: List<Rc<Request>>,
    /// IRPs that found the reserve in use.
    waiting: List<IrpPtr>,
}

impl Queue {
    /// `FxPkgIo::DispatchStep2`
    pub fn receive(self: &Rc<Self>, irp: IrpPtr) {
        let Some(reserve) = self.reserve.get() else {
            return match Request::incoming(&self.device, irp) {
                Ok(request) => self.accept(request),
                Err(status) => irp.finish(status),
            };
        };
        let ordinary = Request::incoming(&self.device, irp).and_then(|request| {
            self.prepare(
                request,
                Callback::EvtIoAllocateRequestResources,
                reserve.prepare_ordinary,
            )
        });
        if let Ok(request) = ordinary {
            self.accept(request);
        } else if let Some(request) = reserve.idle.pop() {
            self.accept_reserved(request, irp);
        } else {
            wait_for_reserve(reserve, irp);
        }
    }

    fn prepare(
        &self,
        request: Rc<Request>,
        callback: Callback,
        routine: Routine,
    ) -> NtResult<Rc<Request>> {
        let status = self.header.module.invoke(
            callback,
            routine,
            &[self.header.handle.0, request.header.handle.0],
        );
        request.header.or_discard(Status(status as u32).ok())?;
        Ok(request)
    }

    fn accept_reserved(self: &Rc<Self>, request: Rc<Request>, irp: IrpPtr) {
        request.begin(irp);
        request.header.reference();
        // So that a backlog, each request completed in its callback, does not recurse.
        if self.is_dispatching() && self.flow.accepts.get() {
            self.insert(request, false);
        } else {
            self.accept(request);
        }
    }

    /// A reserved request has been completed, and nobody refers to it any more.
    pub fn take_back(self: &Rc<Self>, request: Rc<Request>) {
        request.delivery.queue.clear();
        let Some(reserve) = self.reserve.get() else {
            request.reserved_by.clear();
            return request.header.delete();
        };
        let next = reserve.waiting.remove_first(|irp| irp.disarm_cancel());
        // `ReturnReservedRequest` drops its lock here and does not look at the waiting IRPs again,
        // so one that arrives now overtakes `next`, or is stranded until the next completion.
        thread::switch_point();
        match next {
            Some(irp) => self.accept_reserved(request, irp),
            None if self.reserve.is_some() => reserve.idle.push(request),
            None => self.take_back(request),
        }
    }

    pub fn assign_reserve(self: &Rc<Self>, policy: ForwardProgressPolicy) -> NtResult {
        Status::INVALID_PARAMETER.unless(!self.reserve.is_some())?;
        check_size(policy.size().get(), ForwardProgressPolicy::SIZE)?;
        Status::INVALID_PARAMETER.unless(policy.requests().get() > 0)?;
        if policy.policy().get() != ALWAYS_USE_RESERVED_REQUEST {
            unmodelled("a forward-progress policy other than AlwaysUseReservedRequest");
        }
        self.header.allocate_block()?;
        let reserve = Rc::new(Reserve {
            prepare_ordinary: policy.prepare_ordinary().get(),
            ..Reserve::default()
        });
        self.reserve.set(reserve.clone());
        let add_one = |_| {
            let request = Request::for_device(&self.device, IrpPtr(0), Account::Driver)?;
            request.reserved_by.set(self.clone());
            let callback = Callback::EvtIoAllocateResourcesForReservedRequest;
            reserve
                .idle
                .push(self.prepare(request, callback, policy.prepare_reserved().get())?);
            Ok(())
        };
        (0..policy.requests().get())
            .try_for_each(add_one)
            .inspect_err(|_| self.free_reserve())
    }

    pub fn cancel_irps_awaiting_reserve(&self, file: Option<FilePtr>) {
        let is_taken = |irp: &IrpPtr| {
            file.is_none_or(|file| irp.current().file().get() == file) && irp.disarm_cancel()
        };
        while let Some(irp) = self
            .reserve
            .get()
            .and_then(|reserve| reserve.waiting.remove_first(is_taken))
        {
            irp.finish(Status::CANCELLED);
        }
    }

    pub fn free_reserve(&self) {
        for request in self
            .reserve
            .take()
            .map(|reserve| reserve.idle.take_all())
            .unwrap_or_default()
        {
            request.reserved_by.clear();
            request.header.delete();
        }
    }
}

fn wait_for_reserve(reserve: Rc<Reserve>, irp: IrpPtr) {
    reserve.waiting.push(irp);
    let cancel = move || {
        reserve.waiting.remove_first(|waiting| *waiting == irp);
        irp.finish(Status::CANCELLED);
    };
    if !irp.arm_cancel(cancel.clone()) {
        cancel();
    }
}
