//! Requests that the driver creates, with the memory that they own.

use core::ffi::c_void;
use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};

use wdk_sys::{
    _POOL_TYPE, NTSTATUS, WDF_OBJECT_ATTRIBUTES, WDFCONTEXT, WDFMEMORY, WDFREQUEST, WDFREQUEST__,
};

use super::early::Waiting;
use super::home::Shelf;
use super::reuse::reuse;
use super::send::SealedOrigin;
use super::{Done, Idle, Operation, Request, ReuseError, ReuseParams, Reused, State};
use crate::object::{self, Handle};
use crate::{Device, File, IoTarget, Result, Status, wdf};

/// A `WDFMEMORY` that is a child of its request. Empty when the handle is null.
pub(super) struct Memory {
    pub(super) handle: WDFMEMORY,
    pub(super) bytes: NonNull<[u8]>,
}

impl Memory {
    const NONE: Self = Self {
        handle: null_mut(),
        bytes: NonNull::slice_from_raw_parts(NonNull::dangling(), 0),
    };

    fn zeroed(request: WDFREQUEST, length: usize) -> Result<Self> {
        if length == 0 {
            return Ok(Self::NONE);
        }
        let mut attributes = object::attributes(request.cast());
        let (pool, mut start) = (_POOL_TYPE::NonPagedPoolNx, null_mut());
        // SAFETY: the parent is alive. Tag zero is the driver's own.
        let handle = Handle::create(|out| unsafe {
            wdf!(
                WdfMemoryCreate,
                &mut attributes,
                pool,
                0,
                length,
                out,
                &mut start
            )
        })?;
        let start = NonNull::new(start.cast::<u8>()).ok_or(Status::INSUFFICIENT_RESOURCES)?;
        // SAFETY: the framework has just allocated this many bytes.
        unsafe { start.write_bytes(0, length) };
        Ok(Self {
            handle: handle.raw(),
            bytes: NonNull::slice_from_raw_parts(start, length),
        })
    }
}

/// A created request's context: what must last from its send to its completion routine.
pub(super) struct RequestContext {
    pub(super) handle: WDFREQUEST,
    pub(super) input: Memory,
    pub(super) output: Memory,
    /// The most that the current format can transfer.
    pub(super) limit: usize,
    /// The file that the current format carries. Its true lifetime is the request's `'d`.
    pub(super) file: Option<File<'static>>,
    /// The delivered request of a `Borrowing`.
    pub(super) lender: WDFREQUEST,
    #[cfg(driver_model__driver_type = "KMDF")]
    pub(super) driver_irp: Option<super::Irp>,
    #[cfg(driver_model__driver_type = "KMDF")]
    pub(super) known_irp: super::irp::KnownIrp,
    /// Where it goes when it is dropped, and its link while it is there.
    pub(super) home: Option<NonNull<Shelf>>,
    pub(super) next_at_home: *mut RequestContext,
    pub(super) waiting: Option<Waiting>,
    device: NonNull<c_void>,
    tag: usize,
    has_canceller: bool,
}

/// Who frees a created request's IRP: [`FrameworkIrp`] or `DriverIrp`.
#[expect(private_bounds, reason = "sealed")]
pub trait IrpOwner: SealedIrpOwner {}

impl<I: SealedIrpOwner> IrpOwner for I {}

pub(super) trait SealedIrpOwner {
    /// What `WdfRequestReuse` leaves to the IRP's owner.
    fn after_reuse(_: &mut RequestContext, _: Status) {}
    /// What the IRP's owner does before the request is deleted.
    fn before_delete(_: &mut RequestContext) {}
}

/// The framework frees the IRP, along with the request or when another replaces it.
pub struct FrameworkIrp;

impl SealedIrpOwner for FrameworkIrp {}

/// The origin of a request that the driver created. It cannot be completed.
pub struct Created<I: IrpOwner = FrameworkIrp>(
    pub(super) NonNull<RequestContext>,
    pub(super) PhantomData<I>,
);

// SAFETY: this is the only pointer to the context, and the framework's objects have no thread.
unsafe impl<I: IrpOwner> Send for Created<I> {}

impl<I: IrpOwner> Created<I> {
    pub(super) fn context(&self) -> &RequestContext {
        // SAFETY: the context was initialised by `create`, and lives while we own the request.
        unsafe { self.0.as_ref() }
    }

    pub(super) fn context_mut(&mut self) -> &mut RequestContext {
        // SAFETY: as for `context`, and nothing else refers to the context.
        unsafe { self.0.as_mut() }
    }

    /// Makes the request with `create`, as a child of the device. Any other parent would be
    /// deleted while the request is still in flight (rows d37 and d38).
    pub(super) fn create(
        device: wdk_sys::WDFDEVICE,
        create: impl FnOnce(&mut WDF_OBJECT_ATTRIBUTES, *mut WDFREQUEST) -> NTSTATUS,
    ) -> Result<Self> {
        let mut attributes = object::attributes_with::<RequestContext>(device.cast());
        let handle = Handle::create(|out| create(&mut attributes, out))?.raw();
        // SAFETY: it was made with this context just now.
        let context = unsafe { object::context(handle.cast()) };
        let own = RequestContext {
            handle,
            input: Memory::NONE,
            output: Memory::NONE,
            limit: 0,
            file: None,
            lender: null_mut(),
            #[cfg(driver_model__driver_type = "KMDF")]
            driver_irp: None,
            #[cfg(driver_model__driver_type = "KMDF")]
            known_irp: super::irp::KnownIrp::NONE,
            home: None,
            next_at_home: null_mut(),
            waiting: None,
            device: NonNull::dangling(),
            tag: 0,
            has_canceller: false,
        };
        // SAFETY: nobody else has the request yet.
        unsafe { context.write(own) };
        Ok(Self(context, PhantomData))
    }

    pub(super) fn with_memory(mut self, largest: Operation) -> Result<Self> {
        let own = self.context_mut();
        let (input, output) = (largest.input_length(), largest.output_length());
        own.input = Memory::zeroed(own.handle, input)?;
        // A buffered control code has one buffer for both directions, and this will be it.
        own.output = Memory::zeroed(own.handle, if output == 0 { 0 } else { output.max(input) })?;
        Ok(self)
    }
}

impl<I: IrpOwner> SealedOrigin for Created<I> {
    fn handle(&self) -> WDFREQUEST {
        self.context().handle
    }

    fn pack(&mut self, device: NonNull<c_void>) -> WDFCONTEXT {
        self.context_mut().device = device;
        self.0.as_ptr().cast()
    }

    unsafe fn unpack(_: WDFREQUEST, context: WDFCONTEXT) -> (Self, NonNull<c_void>) {
        // SAFETY: `pack` made it from a `NonNull`.
        let this = Self(
            unsafe { NonNull::new_unchecked(context.cast()) },
            PhantomData,
        );
        let device = this.context().device;
        (this, device)
    }

    fn created_context(&self) -> Option<NonNull<RequestContext>> {
        Some(self.0)
    }

    #[inline(always)]
    fn finish(&mut self, result: Done) -> Done {
        let own = self.context_mut();
        own.file = None;
        if !result.status.is_error() && result.transferred <= own.limit {
            return result;
        }
        Done::failed(failure(result.status))
    }
}

/// The status of a request that failed, or that succeeded and claimed more bytes than it asked for.
#[cold]
fn failure(status: Status) -> Status {
    if status.is_error() {
        status
    } else {
        Status::DEVICE_PROTOCOL_ERROR
    }
}

impl<I: IrpOwner> Drop for Created<I> {
    fn drop(&mut self) {
        let own = self.context_mut();
        own.file = None;
        I::before_delete(own);
        if let Some(shelf) = own.home {
            // SAFETY: the shelf lives as long as the device.
            let shelf = unsafe { shelf.as_ref() };
            // SAFETY: the request is ours, is not in flight, and has just lost any IRP of ours.
            if unsafe { shelf.take_back(self.0) } {
                return;
            }
        }
        let own = self.context();
        if !own.has_canceller {
            // SAFETY: the request is ours and not in flight. If the device is being deleted, the
            // framework has begun on its children and takes this as done.
            unsafe { wdf!(WdfObjectDelete, own.handle.cast()) }
        }
    }
}

impl<'d> Request<'d, Created, Idle> {
    /// `WdfRequestCreate`, with an IRP for `target` and zeroed memory enough for `largest`.
    pub fn create<T>(
        device: Device<'d, T>,
        target: IoTarget<'d>,
        largest: Operation,
    ) -> Result<Self> {
        // SAFETY: the attributes are complete, and the target lives for `'d`.
        let origin = Created::create(device.raw(), |attributes, out| unsafe {
            wdf!(WdfRequestCreate, attributes, target.raw(), out)
        })?;
        Ok(Self::new(origin.with_memory(largest)?, Idle))
    }
}

impl<I: IrpOwner> Request<'_, Created<I>, Idle> {
    /// The memory that a write or a control request sends.
    pub fn input_mut(&mut self) -> &mut [u8] {
        // SAFETY: the memory is initialised, is the request's own, and no format refers to it.
        unsafe { self.origin.context_mut().input.bytes.as_mut() }
    }

    /// `WdfRequestAllocateTimer`, so that no later send with a time-out has to.
    pub fn allocate_timer(&mut self) -> Result<()> {
        // SAFETY: the request is ours.
        Status(unsafe { wdf!(WdfRequestAllocateTimer, self.raw()) }).ok()
    }
}

impl<I: IrpOwner> Request<'_, Created<I>, Done> {
    /// The bytes that a read or a control request brought. Empty for a request with no output.
    pub fn output(&self) -> &[u8] {
        // SAFETY: the memory is initialised, is the request's own, and is not in flight.
        let bytes = unsafe { self.origin.context().output.bytes.as_ref() };
        bytes.split_at(self.transferred().min(bytes.len())).0
    }

    /// Zeroes the output memory, so that a target that claims bytes it never wrote cannot bring
    /// back those of an earlier trip.
    pub fn zero_output(&mut self) {
        // SAFETY: the memory is initialised, is the request's own, and is not in flight.
        unsafe { self.origin.context_mut().output.bytes.as_mut() }.fill(0);
    }
}

impl<'d, I: IrpOwner, S: State> Request<'d, Created<I>, S> {
    /// `WdfRequestReuse`. It wipes the format, the completion routine and any remembered cancel,
    /// and keeps the memory and the tag.
    #[inline(always)]
    pub fn reuse(mut self, params: &ReuseParams) -> Reused<'d, Created<I>> {
        if S::MAY_CARRY_A_FILE {
            self.origin.context_mut().file = None;
        }
        // SAFETY: the request is ours, and these parameters leave its IRP attached.
        if let Err(reason) = unsafe { reuse(self.raw(), params.raw()) } {
            let request = self.abandon(reason.into());
            return Err(ReuseError { reason, request });
        }
        I::after_reuse(self.origin.context_mut(), Status(params.raw().Status));
        Ok(self.into_state(Idle))
    }

    /// A number of the driver's choosing that travels with the request.
    pub fn tag(&self) -> usize {
        self.origin.context().tag
    }

    /// Sets what [`Request::tag`] returns.
    pub fn set_tag(&mut self, tag: usize) {
        self.origin.context_mut().tag = tag;
    }

    /// A way to cancel the request while it is in flight. So that this cannot dangle, the request
    /// now lives until the device is removed, even if it is dropped.
    pub fn canceller(&mut self) -> Canceller<'d> {
        self.origin.context_mut().has_canceller = true;
        Canceller(Handle::new(self.raw()))
    }
}

/// Cancels one created request.
#[derive(Clone, Copy)]
pub struct Canceller<'d>(Handle<'d, WDFREQUEST__>);

impl Canceller<'_> {
    /// `WdfRequestCancelSentRequest`. The routine may run inside this call, so hold no lock.
    ///
    /// It hits whichever use of the request is current. If that is not in flight, the cancel fails
    /// the next send, unless a reuse comes first and erases it (rows b01 to b04).
    pub fn cancel(self) {
        // SAFETY: the request lives for `'d`, and the framework guards its IRP against completion.
        let _reached_the_irp = unsafe { wdf!(WdfRequestCancelSentRequest, self.0.raw()) };
    }
}
