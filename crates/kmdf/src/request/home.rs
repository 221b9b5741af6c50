//! A place to which created requests return when they are dropped.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ptr::{NonNull, null_mut};

use wdk_sys::WDFSPINLOCK;

use super::created::RequestContext;
use super::{Created, Done, Request};
use crate::object::{self, Handle};
use crate::{Brand, Device, Result, Status, wdf};

/// The context of a spin lock. So it lives as long as the device, and outlives both the [`Home`]
/// and any request that is still out.
pub(super) struct Shelf {
    lock: WDFSPINLOCK,
    requests: UnsafeCell<Requests>,
}

struct Requests {
    /// The idle ones, linked through `RequestContext::next_at_home`, newest first.
    first: *mut RequestContext,
    /// The [`Home`] has been dropped.
    closed: bool,
}

impl Shelf {
    /// Nothing that runs in here takes another lock, so it may be entered under any.
    fn with<R>(&self, locked: impl FnOnce(&mut Requests) -> R) -> R {
        // SAFETY: the lock lives as long as its context.
        unsafe { wdf!(WdfSpinLockAcquire, self.lock) };
        // SAFETY: the lock is held, and no caller nests.
        let result = locked(unsafe { &mut *self.requests.get() });
        // SAFETY: this thread acquired it above.
        unsafe { wdf!(WdfSpinLockRelease, self.lock) };
        result
    }

    /// Says whether it has taken the request.
    ///
    /// # Safety
    /// The caller owns the request of `own`, which is not in flight and has no IRP of the driver's.
    /// If it is taken, the caller does not use it again.
    pub(super) unsafe fn take_back(&self, mut own: NonNull<RequestContext>) -> bool {
        self.with(|requests| {
            if !requests.closed {
                // SAFETY: the caller owns it.
                unsafe { own.as_mut() }.next_at_home = requests.first;
                requests.first = own.as_ptr();
            }
            !requests.closed
        })
    }
}

/// Holds idle created requests. One that has been added returns here whenever it is dropped, in
/// whatever state and under whatever lock, and is deleted only once the home has been dropped.
/// IRQL <= `DISPATCH_LEVEL`.
pub struct Home<'d>(NonNull<Shelf>, Brand<'d>);

// SAFETY: the shelf's lock guards it, and a request may move between threads.
unsafe impl Send for Home<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for Home<'_> {}

impl<'d> Home<'d> {
    /// An empty home.
    pub fn new<T>(device: Device<'d, T>) -> Result<Self> {
        let mut attributes = object::attributes_with::<Shelf>(device.raw().cast());
        // SAFETY: the attributes name a live parent.
        let lock = Handle::create(|out| unsafe { wdf!(WdfSpinLockCreate, &mut attributes, out) })?;
        // SAFETY: it was made with this context just now.
        let shelf = unsafe { object::context(lock.raw().cast()) };
        let empty = Shelf {
            lock: lock.raw(),
            requests: UnsafeCell::new(Requests {
                first: null_mut(),
                closed: false,
            }),
        };
        // SAFETY: nobody else has the lock yet.
        unsafe { shelf.write(empty) };
        Ok(Self(shelf, PhantomData))
    }

    fn shelf(&self) -> &Shelf {
        // SAFETY: it lives for `'d`.
        unsafe { self.0.as_ref() }
    }

    /// Makes this the home of `request`, in place of any other, and puts it here.
    pub fn add<S>(&self, mut request: Request<'d, Created, S>) {
        request.origin.context_mut().home = Some(self.0);
    }

    /// Whether this is where `request` returns to.
    pub fn owns<S>(&self, request: &Request<'d, Created, S>) -> bool {
        request.origin.context().home == Some(self.0)
    }

    /// The request that returned last, which must be reused before anything else.
    pub fn take(&self) -> Option<Request<'d, Created, Done>> {
        let own = self.shelf().with(|requests| {
            let own = NonNull::new(requests.first)?;
            // SAFETY: the shelf owns the requests that are on it.
            requests.first = unsafe { own.as_ref() }.next_at_home;
            Some(own)
        })?;
        let nothing = Done::failed(Status::SUCCESS);
        Some(Request::new(Created(own, PhantomData), nothing))
    }
}

impl Drop for Home<'_> {
    fn drop(&mut self) {
        self.shelf().with(|requests| requests.closed = true);
        while self.take().is_some() {}
    }
}
