//! `WdfRequestReuse` and its parameters.

use core::mem::{MaybeUninit, offset_of};

use wdk_sys::{WDF_REQUEST_REUSE_PARAMS, WDFREQUEST};

use super::{Done, Idle, Request};
use crate::object::size;
use crate::{Status, wdf};

const _: () = {
    assert!(size_of::<WDF_REQUEST_REUSE_PARAMS>() == 24);
    assert!(offset_of!(WDF_REQUEST_REUSE_PARAMS, Size) == 0);
    assert!(offset_of!(WDF_REQUEST_REUSE_PARAMS, Flags) == 4);
    assert!(offset_of!(WDF_REQUEST_REUSE_PARAMS, Status) == 8);
    assert!(offset_of!(WDF_REQUEST_REUSE_PARAMS, NewIrp) == 16);
};

/// The flags that [`WDF_REQUEST_REUSE_PARAMS_INIT`] takes. The one other documented flag is set
/// along with its IRP, by `WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReuseFlags {
    /// `WDF_REQUEST_REUSE_NO_FLAGS`
    NoFlags = 0,
}

/// In [`ReuseParams`]: the request keeps its IRP.
pub struct SameIrp;

/// A `WDF_REQUEST_REUSE_PARAMS`, and the IRP that it hands over, if any.
pub struct ReuseParams<N = SameIrp> {
    /// Always initialised. Moving the plain structure would not keep the zeros in its padding.
    pub(super) raw: MaybeUninit<WDF_REQUEST_REUSE_PARAMS>,
    #[cfg_attr(driver_model__driver_type = "UMDF", expect(dead_code))]
    pub(super) new_irp: N,
}

impl<N> ReuseParams<N> {
    /// The structure as the framework sees it.
    pub const fn raw(&self) -> &WDF_REQUEST_REUSE_PARAMS {
        // SAFETY: it is always initialised.
        unsafe { self.raw.assume_init_ref() }
    }

    pub(super) const fn raw_mut(&mut self) -> &mut WDF_REQUEST_REUSE_PARAMS {
        // SAFETY: it is always initialised.
        unsafe { self.raw.assume_init_mut() }
    }
}

impl ReuseParams {
    /// Wraps a structure filled in by other means, such as by C code being ported.
    ///
    /// # Safety
    /// The framework either refuses the structure, or finds no flags in it.
    pub const unsafe fn from_raw(raw: WDF_REQUEST_REUSE_PARAMS) -> Self {
        Self {
            raw: MaybeUninit::new(raw),
            new_irp: SameIrp,
        }
    }
}

/// The C helper of the same name: zeros, then `Size`, `Flags` and `Status`. Any IRQL.
///
/// `status` is what the request reports until it next completes: a [`Status`], or an
/// [`Hresult`](crate::Hresult).
#[expect(non_snake_case, reason = "it is what people search for")]
pub fn WDF_REQUEST_REUSE_PARAMS_INIT(flags: ReuseFlags, status: impl Into<Status>) -> ReuseParams {
    let mut params = ReuseParams {
        raw: MaybeUninit::zeroed(),
        new_irp: SameIrp,
    };
    let raw = params.raw_mut();
    raw.Size = size::<WDF_REQUEST_REUSE_PARAMS>();
    raw.Flags = flags as u32;
    raw.Status = status.into().0;
    params
}

/// Why a request was not reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReuseRefusal {
    /// `STATUS_INVALID_PARAMETER`: the structure has a wrong size or unknown flags.
    InvalidParameter,
    /// `STATUS_WDF_REQUEST_INVALID_STATE`: a new IRP was offered to a delivered request.
    InvalidState,
    /// The sender of a delivered request has cancelled it, which reuse would have erased.
    Cancelled,
    /// A status that is not documented for this call.
    Other(Status),
}

impl From<ReuseRefusal> for Status {
    fn from(refusal: ReuseRefusal) -> Self {
        match refusal {
            ReuseRefusal::InvalidParameter => Self::INVALID_PARAMETER,
            ReuseRefusal::InvalidState => Self::WDF_REQUEST_INVALID_STATE,
            ReuseRefusal::Cancelled => Self::CANCELLED,
            ReuseRefusal::Other(status) => status,
        }
    }
}

/// A failed reuse. The request comes back as [`Done`], since even a refused call may
/// have cleared its completion routine (row a41).
pub struct ReuseError<R> {
    /// Why it failed.
    pub reason: ReuseRefusal,
    /// What the call would have consumed.
    pub request: R,
}

/// For `?` on a failed reuse. The request is dropped.
impl<R> From<ReuseError<R>> for Status {
    fn from(error: ReuseError<R>) -> Self {
        error.reason.into()
    }
}

/// The result of reusing a request of origin `O`.
pub type Reused<'d, O> = Result<Request<'d, O, Idle>, ReuseError<Request<'d, O, Done>>>;

/// # Safety
/// The driver owns `request`, which is not in flight. The caller accounts for any IRP that
/// `params` attaches or detaches.
#[inline(always)]
pub(super) unsafe fn reuse(
    request: WDFREQUEST,
    params: &WDF_REQUEST_REUSE_PARAMS,
) -> Result<(), ReuseRefusal> {
    let params = core::ptr::from_ref(params).cast_mut();
    // SAFETY: the caller vouches for the request, and the framework only reads the parameters.
    match Status(unsafe { wdf!(WdfRequestReuse, request, params) }) {
        status if status.is_success() => Ok(()),
        Status::INVALID_PARAMETER => Err(ReuseRefusal::InvalidParameter),
        Status::WDF_REQUEST_INVALID_STATE => Err(ReuseRefusal::InvalidState),
        status => Err(ReuseRefusal::Other(status)),
    }
}
