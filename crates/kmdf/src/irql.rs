//! Proof of running at `PASSIVE_LEVEL`.

use core::marker::PhantomData;

/// Handed to callbacks that run at `PASSIVE_LEVEL`, and asked for by functions that may block.
///
/// It is not `Send`, so it cannot be stored in a device or carried into a
/// [`SpinLock`](crate::SpinLock).
#[derive(Clone, Copy, Debug)]
pub struct Passive<'a>(PhantomData<&'a *const ()>);

impl Passive<'_> {
    /// For a driver's own raw callbacks.
    ///
    /// # Safety
    /// The thread is at `PASSIVE_LEVEL` and may block whenever the result, or a copy, is used.
    pub const unsafe fn new_unchecked() -> Self {
        Self::assume()
    }

    /// For callbacks that the framework documents as running at `PASSIVE_LEVEL`.
    pub(crate) const fn assume() -> Self {
        Self(PhantomData)
    }
}
