//! A request on which rows make raw calls, in any order that cannot harm the machine.
//!
//! The point of a row is that the framework may not do what is expected. So nothing here relies on
//! that: a call that needs the request to be home waits for it, and gives up rather than go on.

use core::cell::Cell;
use core::ptr::null_mut;
use core::sync::atomic::Ordering::SeqCst;

use readahead_protocol::selftest::{INFORMATION, MARK};
use wdk_sys::{_POOL_TYPE, NTSTATUS, WDFIOTARGET, WDFMEMORY, WDFREQUEST};

use super::bench::Bench;
use super::calls::{Home, SendFlags, Tracker, with_irp};
use crate::object::{Handle, attributes};
use crate::request::Irp;
use crate::{Result, Status, wdf};

/// A request, at home or away. Dropping it brings it home, then deletes or completes it.
/// `PASSIVE_LEVEL`.
pub(super) struct Probe<'b> {
    bench: &'b Bench<'b>,
    request: Home<'b>,
    delivered: bool,
    calls_seen: Cell<u32>,
}

impl<'b> Probe<'b> {
    /// An IRP with a status of `MARK` and its Cancel flag set, to show what a call resets. It has
    /// locations enough to go through the target twice.
    pub(super) fn marked_irp(bench: &Bench<'_>) -> Result<Irp> {
        let owner = Irp::allocate(bench.stack_size.saturating_mul(2))?;
        // SAFETY: the IRP is new, and ours.
        let irp = unsafe { &mut *owner.raw() };
        irp.IoStatus.__bindgen_anon_1.Status = MARK as NTSTATUS;
        irp.Cancel = 1;
        Ok(owner)
    }

    /// `WdfRequestCreate`, with `target` or with none.
    pub(super) fn create(bench: &'b Bench<'b>, target: WDFIOTARGET) -> Result<Self> {
        // SAFETY: the target is the bench's, or null.
        Self::new(bench, |out| unsafe {
            wdf!(WdfRequestCreate, null_mut(), target, out)
        })?
        .with_memory()
    }

    /// `WdfRequestCreateFromIrp`, with an IRP that the driver frees.
    pub(super) fn borrowing(bench: &'b Bench<'b>, irp: &'b Irp) -> Result<Self> {
        Self::from_irp(bench, irp, false)?.with_memory()
    }

    /// `WdfRequestCreateFromIrp`, with a marked IRP that the request frees.
    pub(super) fn owning(bench: &'b Bench<'b>) -> Result<Self> {
        let irp = Self::marked_irp(bench)?;
        let probe = Self::from_irp(bench, &irp, true)?;
        core::mem::forget(irp);
        probe.with_memory()
    }

    fn from_irp(bench: &'b Bench<'b>, irp: &Irp, frees: bool) -> Result<Self> {
        // SAFETY: the caller keeps the IRP alive, or hands it over.
        Self::new(bench, |out| unsafe {
            wdf!(
                WdfRequestCreateFromIrp,
                null_mut(),
                irp.raw(),
                frees.into(),
                out
            )
        })
    }

    /// Sends this request, which `owning` made, and returns it as the lower end receives it.
    pub(super) fn deliver(&self) -> Result<Probe<'_>> {
        self.home()?.reuse()?.format()?.send(0).ok()?;
        let tracker = self.bench.new_tracker()?;
        Ok(Probe::adopt(
            self.bench,
            self.bench.lower.take()?,
            tracker,
            true,
        ))
    }

    fn new(bench: &'b Bench<'b>, create: impl FnOnce(*mut WDFREQUEST) -> NTSTATUS) -> Result<Self> {
        let tracker = bench.new_tracker()?;
        Ok(Self::adopt(
            bench,
            Handle::create(create)?.raw(),
            tracker,
            false,
        ))
    }

    fn adopt(
        bench: &'b Bench<'b>,
        handle: WDFREQUEST,
        tracker: &'b Tracker,
        delivered: bool,
    ) -> Self {
        let target = bench.target;
        Self {
            bench,
            request: Home {
                handle,
                target,
                tracker,
            },
            delivered,
            calls_seen: Cell::new(0),
        }
    }

    fn with_memory(self) -> Result<Self> {
        let mut attributes = attributes(self.request.handle.cast());
        let (pool, length) = (_POOL_TYPE::NonPagedPoolNx, INFORMATION as usize);
        // SAFETY: the attributes are complete. A tag of 0 stands for the driver's.
        let create = |out| unsafe {
            wdf!(
                WdfMemoryCreate,
                &mut attributes,
                pool,
                0,
                length,
                out,
                null_mut()
            )
        };
        self.use_memory(Handle::create(create)?.raw());
        Ok(self)
    }

    /// Has later formats use other memory, and returns the memory that they used before.
    pub(super) fn use_memory(&self, memory: WDFMEMORY) -> WDFMEMORY {
        self.request.tracker.memory.swap(memory, SeqCst)
    }

    /// Only for a delivered request.
    pub(super) fn output_memory(&self) -> Result<WDFMEMORY> {
        let handle = self.home()?.handle;
        // SAFETY: the request is the driver's.
        Handle::create(|out| unsafe { wdf!(WdfRequestRetrieveOutputMemory, handle, out) })
            .map(Handle::raw)
    }

    fn is_home(&self) -> bool {
        self.request.tracker.away.load(SeqCst) == 0
    }

    pub(super) fn home(&self) -> Result<Home<'_>> {
        self.bench.wait_until(|| self.is_home())?;
        Ok(self.request)
    }

    pub(super) fn cancel(&self) -> bool {
        // SAFETY: the request is alive until `self` is dropped, wherever it is.
        unsafe { wdf!(WdfRequestCancelSentRequest, self.request.handle) != 0 }
    }

    /// Has the routine's next call reuse, format and send the request.
    pub(super) fn resend_once(&self, flags: SendFlags) {
        self.request.tracker.resend_flags.store(flags, SeqCst);
        self.request.tracker.resend.store(true, SeqCst);
    }

    /// Has the routine's next call begin by stopping the target.
    pub(super) fn stop_in_routine(&self) {
        self.request.tracker.stop_first.store(true, SeqCst);
    }

    /// Waits for the routine's next call to end, and returns the status that it got.
    pub(super) fn routine_status(&self) -> Result<Status> {
        let (tracker, seen) = (self.request.tracker, self.calls_seen.get());
        (self.bench).wait_until(|| tracker.calls.load(SeqCst) > seen)?;
        self.calls_seen.set(seen + 1);
        Ok(Status(tracker.status.load(SeqCst)))
    }

    /// What came of the routine's last send, as for [`Home::send`].
    pub(super) fn resent(&self) -> Status {
        Status(self.request.tracker.resent.load(SeqCst))
    }
}

impl Drop for Probe<'_> {
    fn drop(&mut self) {
        self.request.tracker.resend.store(false, SeqCst);
        // No time-out: the routine writes to the tracker, and the lower end honours every cancel.
        while !self.is_home() {
            self.cancel();
            self.bench.pause();
        }
        let handle = self.request.handle;
        if self.delivered {
            let status = self.request.tracker.refusal.load(SeqCst);
            // SAFETY: the request is home. Rows drop a borrower of its memory first.
            unsafe { wdf!(WdfRequestCompleteWithInformation, handle, status, 0) }
        } else {
            // Lets go of borrowed memory and of any IRP now: destruction may come later.
            self.request.reuse_with(with_irp(0, null_mut()));
            // SAFETY: the request is ours, and home.
            unsafe { wdf!(WdfObjectDelete, handle.cast()) }
        }
    }
}
