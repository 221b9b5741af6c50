//! Requests, with their origin and state in their type.
//!
//! ```text
//!            format               set_completion_routine          send
//!   Idle ────────────▶ Formatted ────────────────────────▶ Armed ──────▶ (in flight)
//!    ▲                                                                        │
//!    └───────────────────────────── Done ◀────────────────────────────────────┘
//!                 reuse                          completion routine
//! ```
//!
//! Each arrow consumes the request. There is no type for a request in flight: from `send` until
//! its completion routine the driver does not have it, so cannot reuse, format or send it. A step
//! that fails hands the request back as [`Done`], with the reason as its status. `reuse` works from
//! any state and always leads to [`Idle`], because it wipes the format and the routine.
//!
//! | Origin | Comes from | Ends by |
//! |---|---|---|
//! | [`Created`] | `WdfRequestCreate` or `WdfRequestCreateFromIrp` | being dropped, which deletes it or returns it to its [`Home`] |
//! | [`Delivered`] | a queue | being completed or passed down |
//! | [`Borrowing`] | a created request that holds a delivered one, to use its memory | `reuse`, which parts them |
//!
//! Everything here may be called at IRQL <= `DISPATCH_LEVEL`, unless it takes a
//! [`Passive`](crate::Passive).

mod borrowing;
mod buffers;
mod created;
mod delivered;
mod early;
mod format;
mod home;
#[cfg(driver_model__driver_type = "KMDF")]
mod irp;
mod parameters;
mod reuse;
mod send;
mod slot;

use core::marker::PhantomData;

pub use borrowing::Borrowing;
pub use buffers::Reply;
pub use created::{Canceller, Created, FrameworkIrp, IrpOwner};
pub use delivered::{Arrived, Delivered, Incoming};
pub(crate) use early::EarlyCompletions;
pub use format::{ControlCode, Operation};
pub use home::Home;
#[cfg(driver_model__driver_type = "KMDF")]
pub use irp::{DriverIrp, Irp, NewIrp, NoIrp, WDF_REQUEST_REUSE_PARAMS_SET_NEW_IRP};
pub use reuse::{
    ReuseError, ReuseFlags, ReuseParams, ReuseRefusal, Reused, SameIrp,
    WDF_REQUEST_REUSE_PARAMS_INIT,
};
pub(crate) use send::send_and_wait;
pub use send::{OnCompletion, Origin};
pub use slot::ReplySlot;
use wdk_sys::{WDFIOTARGET__, WDFREQUEST};

use crate::object::Handle;
use crate::{Brand, Status};

/// A `WDFREQUEST` that the driver owns, of origin `O` and in state `S`.
#[must_use = "dropping a request deletes it, or fails it if it was delivered"]
pub struct Request<'d, O, S> {
    origin: O,
    state: S,
    device: Brand<'d>,
}

/// New or reused: it has no format and no completion routine.
pub struct Idle;

/// Formatted for a target, with no completion routine yet.
pub struct Formatted(Handle<'static, WDFIOTARGET__>);

/// Ready to send.
pub struct Armed(Handle<'static, WDFIOTARGET__>);

/// Completed, or refused on its way. It must be reused before it can go anywhere again.
#[derive(Clone, Copy)]
pub struct Done {
    status: Status,
    transferred: usize,
}

/// [`Idle`], [`Formatted`], [`Armed`] or [`Done`].
#[expect(private_bounds, reason = "sealed")]
pub trait State: Stage {}

impl<S: Stage> State for S {}

trait Stage {
    /// A created request keeps a file open from its format until it is done.
    const MAY_CARRY_A_FILE: bool;
}

impl Stage for Idle {
    const MAY_CARRY_A_FILE: bool = false;
}

impl Stage for Formatted {
    const MAY_CARRY_A_FILE: bool = true;
}

impl Stage for Armed {
    const MAY_CARRY_A_FILE: bool = true;
}

impl Stage for Done {
    const MAY_CARRY_A_FILE: bool = false;
}

impl Done {
    const fn failed(status: Status) -> Self {
        Self {
            status,
            transferred: 0,
        }
    }
}

impl<'d, O, S> Request<'d, O, S> {
    const fn new(origin: O, state: S) -> Self {
        Self {
            origin,
            state,
            device: PhantomData,
        }
    }

    fn into_state<Next>(self, state: Next) -> Request<'d, O, Next> {
        Request::new(self.origin, state)
    }
}

impl<'d, O: Origin, S> Request<'d, O, S> {
    /// The framework's handle, for calls that this crate does not wrap.
    pub fn raw(&self) -> WDFREQUEST {
        self.origin.handle()
    }

    /// Gives up on the request as it stands, as if it had been refused with `status`.
    #[cold]
    pub fn abandon(mut self, status: Status) -> Request<'d, O, Done> {
        let done = self.origin.finish(Done::failed(status));
        self.into_state(done)
    }
}

impl<O> Request<'_, O, Done> {
    /// How it ended.
    pub const fn status(&self) -> Status {
        self.state.status
    }

    /// The `Information` that it ended with.
    ///
    /// For a request that the driver created this never exceeds the length asked for, and is zero
    /// after an error. A target that claims more turns the status into
    /// [`Status::DEVICE_PROTOCOL_ERROR`].
    pub const fn transferred(&self) -> usize {
        self.state.transferred
    }
}

/// For `?` on a failed format or send. The request is dropped.
impl<O> From<Request<'_, O, Done>> for Status {
    fn from(refused: Request<'_, O, Done>) -> Self {
        refused.status()
    }
}
