//! Requests that complete before device add has returned the state that their routine needs.

use core::ptr::{NonNull, null_mut, without_provenance_mut};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use wdk_sys::{WDFCONTEXT, WDFREQUEST};

use super::Done;
use super::created::RequestContext;

/// What a request needs in order to wait in [`EarlyCompletions`].
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    next: *mut RequestContext,
    result: Done,
    routine: Routine,
}

/// Takes over a request, given its context and how it ended.
pub(super) type Routine = unsafe fn(WDFREQUEST, WDFCONTEXT, Done);

/// A list of completed requests, newest first. Zero is open and empty.
pub(crate) struct EarlyCompletions(AtomicPtr<RequestContext>);

const CLOSED: *mut RequestContext = without_provenance_mut(1);

impl EarlyCompletions {
    /// Has `routine` called when the list is closed. If it is closed already, this returns false.
    ///
    /// # Safety
    /// The caller owns the request of `own`, and gives it up if this returns true.
    #[cold]
    pub(super) unsafe fn defer(
        &self,
        mut own: NonNull<RequestContext>,
        result: Done,
        routine: Routine,
    ) -> bool {
        let pushed = self.0.fetch_update(AcqRel, Acquire, |next| {
            // SAFETY: the request is the caller's until the update succeeds.
            unsafe { own.as_mut() }.waiting = Some(Waiting {
                next,
                result,
                routine,
            });
            (next != CLOSED).then_some(own.as_ptr())
        });
        pushed.is_ok()
    }

    /// Calls the waiting routines, in the order in which their requests completed.
    pub(crate) fn run_and_close(&self) {
        let mut newest = self.0.swap(CLOSED, AcqRel);
        let mut oldest = null_mut();
        while let Some(waiting) = waiting(newest) {
            let rest = core::mem::replace(&mut waiting.next, oldest);
            (oldest, newest) = (newest, rest);
        }
        while let Some((own, &mut waiting)) = NonNull::new(oldest).zip(waiting(oldest)) {
            oldest = waiting.next;
            // SAFETY: the list owns the request.
            let request = unsafe { own.as_ref() }.handle;
            // SAFETY: the list has let go of it.
            unsafe { (waiting.routine)(request, own.as_ptr().cast(), waiting.result) };
        }
    }
}

/// The link of an entry that has been taken off the list. `None` at the list's end.
fn waiting<'a>(entry: *mut RequestContext) -> Option<&'a mut Waiting> {
    let mut entry = NonNull::new(entry).filter(|_| entry != CLOSED)?;
    // SAFETY: only `run_and_close` calls this, for requests that it owns.
    unsafe { entry.as_mut() }.waiting.as_mut()
}
