//! The parts of reuse that involve the IRP. KMDF only.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{NonNull, null_mut};

use wdk_sys::_WDF_REQUEST_REUSE_FLAGS::WDF_REQUEST_REUSE_SET_NEW_IRP;
use wdk_sys::ntddk::{IoAllocateIrp, IoFreeIrp, IoReuseIrp};
use wdk_sys::{IO_STACK_LOCATION, IRP, PIRP, WDFIOTARGET, WDFREQUEST};

use super::created::{RequestContext, SealedIrpOwner};
use super::reuse::reuse;
use super::{
    Created, Done, FrameworkIrp, Idle, IrpOwner, Operation, Request, ReuseError, ReuseFlags,
    ReuseParams, WDF_REQUEST_REUSE_PARAMS_INIT,
};
use crate::{Device, File, IoTarget, Result, Status, wdf};

/// An IRP that the driver allocated, and frees by dropping it. IRQL <= `DISPATCH_LEVEL`.
pub struct Irp(NonNull<IRP>);

// SAFETY: an IRP from `IoAllocateIrp` belongs to no thread.
unsafe impl Send for Irp {}

impl Irp {
    /// `IoAllocateIrp`. With too few stack locations for a target, a format for it fails.
    pub fn allocate(stack_locations: u8) -> Result<Self> {
        let Ok(count @ 1..=126) = i8::try_from(stack_locations) else {
            return Err(Status::INVALID_PARAMETER);
        };
        // SAFETY: the count is in range, and no quota is charged.
        let irp = NonNull::new(unsafe { IoAllocateIrp(count, 0) });
        irp.map(Self).ok_or(Status::INSUFFICIENT_RESOURCES)
    }

    /// The IRP itself, for calls that this crate does not wrap.
    pub const fn raw(&self) -> PIRP {
        self.0.as_ptr()
    }
}

impl Drop for Irp {
    fn drop(&mut self) {
        // SAFETY: it is ours, and no request has it attached.
        unsafe { IoFreeIrp(self.raw()) }
    }
}

/// The driver frees the IRP. The request holds the [`Irp`], and gives it back when another replaces
/// it, or frees it when dropped.
pub struct DriverIrp;

impl SealedIrpOwner for DriverIrp {
    /// The framework neither sets the status of such an IRP nor clears its cancel flag (row a43).
    fn after_reuse(own: &mut RequestContext, status: Status) {
        if let Some(irp) = &own.driver_irp {
            // SAFETY: the IRP is ours and not in flight, and the framework has let go of its buffers.
            unsafe { IoReuseIrp(irp.raw(), status.0) }
        }
    }

    /// The request must let go of the IRP before that is freed.
    fn before_delete(own: &mut RequestContext) {
        let params = WDF_REQUEST_REUSE_PARAMS_INIT(ReuseFlags::NoFlags, Status::SUCCESS);
        let detach = WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP(params, NoIrp);
        own.known_irp = KnownIrp::NONE;
        // SAFETY: the request is ours and not in flight, and we still have the IRP.
        if unsafe { reuse(own.handle, detach.raw()) }.is_ok() {
            own.driver_irp = None;
        }
    }
}

/// In place of a new [`Irp`]: only detach the old one. The next format has the framework allocate.
pub struct NoIrp;

/// [`Irp`] or [`NoIrp`].
#[expect(private_bounds, reason = "sealed")]
pub trait NewIrp: IntoIrp {
    /// Who frees the request's IRP from then on.
    type Owner: IrpOwner;
}

trait IntoIrp {
    fn pointer(&self) -> PIRP;
    fn into_irp(self) -> Option<Irp>;
}

impl NewIrp for Irp {
    /// Whoever freed the old IRP, the framework never frees a new one (rows a31 and a35).
    type Owner = DriverIrp;
}

impl IntoIrp for Irp {
    fn pointer(&self) -> PIRP {
        self.raw()
    }

    fn into_irp(self) -> Option<Irp> {
        Some(self)
    }
}

impl NewIrp for NoIrp {
    type Owner = FrameworkIrp;
}

impl IntoIrp for NoIrp {
    fn pointer(&self) -> PIRP {
        null_mut()
    }

    fn into_irp(self) -> Option<Irp> {
        None
    }
}

/// The C helper of the same name: sets the flag and `NewIrp`. Any IRQL.
#[expect(non_snake_case, reason = "it is what people search for")]
pub fn WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP<N: NewIrp>(
    params: ReuseParams,
    new_irp: N,
) -> ReuseParams<N> {
    let pointer = new_irp.pointer();
    let mut params = ReuseParams {
        raw: params.raw,
        new_irp,
    };
    params.raw_mut().Flags |= WDF_REQUEST_REUSE_SET_NEW_IRP as u32;
    params.raw_mut().NewIrp = pointer;
    params
}

impl<'d> Request<'d, Created<FrameworkIrp>, Idle> {
    /// `WdfRequestCreateFromIrp` with `RequestFreesIrp`, and memory enough for `largest`.
    pub fn from_irp<T>(device: Device<'d, T>, irp: Irp, largest: Operation) -> Result<Self> {
        let origin = create_from(device, &irp, true)?;
        core::mem::forget(irp);
        Ok(Self::new(origin.with_memory(largest)?, Idle))
    }
}

impl<'d> Request<'d, Created<DriverIrp>, Idle> {
    /// `WdfRequestCreateFromIrp` without `RequestFreesIrp`, and memory enough for `largest`.
    pub fn from_driver_irp<T>(device: Device<'d, T>, irp: Irp, largest: Operation) -> Result<Self> {
        let mut origin = create_from(device, &irp, false)?;
        origin.context_mut().driver_irp = Some(irp);
        Ok(Self::new(origin.with_memory(largest)?, Idle))
    }
}

fn create_from<I: IrpOwner, T>(
    device: Device<'_, T>,
    irp: &Irp,
    frees: bool,
) -> Result<Created<I>> {
    // SAFETY: an `Irp` may come back from an earlier request with that one's status and flags.
    unsafe { IoReuseIrp(irp.raw(), Status::SUCCESS.0) };
    // SAFETY: the attributes are complete, and the caller keeps the IRP alive or hands it over.
    Created::create(device.raw(), |attributes, out| unsafe {
        wdf!(
            WdfRequestCreateFromIrp,
            attributes,
            irp.raw(),
            frees.into(),
            out
        )
    })
}

/// A request with its new IRP, and what became of the old one.
type Replaced<'d, N, Old> = (Request<'d, Created<<N as NewIrp>::Owner>, Idle>, Old);
/// The request and the IRP that it did not take.
type NotReplaced<'d, I, N> = ReuseError<(Request<'d, Created<I>, Done>, N)>;

impl<'d, I: IrpOwner, S> Request<'d, Created<I>, S> {
    /// `WdfRequestReuse` with `WDF_REQUEST_REUSE_SET_NEW_IRP`.
    ///
    /// The old IRP comes back from a [`DriverIrp`] request. That of a [`FrameworkIrp`] request has
    /// been freed, and `None` comes back. The new IRP gets the status in `params`, which the
    /// framework by itself would not apply.
    pub fn reuse_with_irp<N: NewIrp>(
        mut self,
        params: ReuseParams<N>,
    ) -> Result<Replaced<'d, N, Option<Irp>>, NotReplaced<'d, I, N>> {
        let (raw, new_irp) = (*params.raw(), params.new_irp);
        self.origin.context_mut().known_irp = KnownIrp::NONE;
        // SAFETY: the request is ours, and both IRPs are accounted for below.
        if let Err(reason) = unsafe { reuse(self.raw(), &raw) } {
            let request = (self.abandon(reason.into()), new_irp);
            return Err(ReuseError { reason, request });
        }
        let own = self.origin.context_mut();
        own.file = None;
        let old_irp = core::mem::replace(&mut own.driver_irp, new_irp.into_irp());
        DriverIrp::after_reuse(own, Status(raw.Status));
        let origin = Created(ManuallyDrop::new(self.origin).0, PhantomData);
        Ok((Request::new(origin, Idle), old_irp))
    }
}

/// # Safety
/// The driver owns `request`, which has an IRP.
pub(super) unsafe fn irp_of(request: WDFREQUEST) -> PIRP {
    // SAFETY: the caller vouches for the request.
    unsafe { wdf!(WdfRequestWdmGetIrp, request) }
}

/// A created request's IRP, remembered so that each format need not ask the framework for it.
///
/// A format replaces an IRP that has too few stack locations for its target, and a remote target's
/// number can change when it is reopened. So this is kept only while the request goes to the device
/// below a filter.
pub(super) struct KnownIrp {
    irp: PIRP,
    target: WDFIOTARGET,
}

impl KnownIrp {
    pub(super) const NONE: Self = Self {
        irp: null_mut(),
        target: null_mut(),
    };

    /// Call it before every format, since one that fails may still have replaced the IRP.
    pub(super) fn before_format(&mut self, target: IoTarget<'_>) {
        if self.target != target.raw() {
            *self = Self::NONE;
        }
    }

    /// # Safety
    /// `request` is the one that this belongs to, and has just been formatted for `target`.
    #[inline(always)]
    unsafe fn after_format(&mut self, request: WDFREQUEST, target: IoTarget<'_>) -> PIRP {
        if self.target.is_null() {
            // SAFETY: a formatted request has an IRP.
            self.irp = unsafe { irp_of(request) };
            if target.knows_our_files {
                self.target = target.raw();
            }
        }
        self.irp
    }
}

/// `IoGetNextIrpStackLocation`
fn next_location(irp: &IRP) -> *mut IO_STACK_LOCATION {
    // SAFETY: this member of both unions is the live one until the IRP is handed back to a thread.
    let overlay = unsafe { &irp.Tail.Overlay };
    // SAFETY: as above.
    unsafe {
        overlay
            .__bindgen_anon_2
            .__bindgen_anon_1
            .CurrentStackLocation
    }
    .wrapping_sub(1)
}

/// Lets a buffered target write straight into the request's output memory. Says whether it is one.
///
/// The framework gives such a target a buffer of its own and, at completion, copies back as many
/// bytes as the target claims, however many that is. It skips the copy when `UserBuffer` is null.
/// So this saves a copy, and a false claim cannot overrun our memory.
#[inline(always)]
pub(super) fn skip_copy_back(irp: &mut IRP) -> bool {
    // SAFETY: an IRP with no associated IRPs has this member of the union.
    let buffered =
        !unsafe { irp.AssociatedIrp.SystemBuffer }.is_null() && !irp.UserBuffer.is_null();
    if buffered {
        irp.AssociatedIrp.SystemBuffer = core::mem::take(&mut irp.UserBuffer);
    }
    buffered
}

/// # Safety
/// The request of `own` has just been formatted for `target` and `operation`.
#[inline(always)]
pub(super) unsafe fn finish_format(
    own: &mut RequestContext,
    target: IoTarget<'_>,
    operation: Operation,
    file: Option<&File<'_>>,
) {
    // SAFETY: the caller's conditions are the same.
    let irp = unsafe { own.known_irp.after_format(own.handle, target) };
    // SAFETY: nobody else touches the IRP of a request that is not in flight.
    let irp = unsafe { &mut *irp };
    let input_length = operation.input_length();
    if skip_copy_back(irp) && input_length != 0 {
        let (input, output) = (own.input.bytes.cast::<u8>(), own.output.bytes.cast::<u8>());
        // SAFETY: the format checked the length against the input, and `with_memory` made any
        // output at least that long.
        unsafe { output.copy_from_nonoverlapping(input, input_length) };
    }
    if let Some(file) = file.cloned() {
        // SAFETY: the format has just filled this location.
        unsafe { (*next_location(irp)).FileObject = file.object().cast() };
        // SAFETY: only the brand changes, and the request that keeps the file has the same one.
        let file = unsafe { core::mem::transmute::<File<'_>, File<'static>>(file) };
        // An idle request has no file, so there is nothing to drop.
        core::mem::forget(own.file.replace(file));
    }
}
