//! What all framework objects share: a handle, attributes and a context.

use core::ptr::{NonNull, null, null_mut};

use wdk_sys::{
    _WDF_EXECUTION_LEVEL, _WDF_SYNCHRONIZATION_SCOPE, NTSTATUS, WDF_OBJECT_ATTRIBUTES,
    WDF_OBJECT_CONTEXT_TYPE_INFO, WDFOBJECT,
};

use crate::heap::assert_pool_aligned;
use crate::{Brand, Result, Status, wdf};

/// The handle of an object that lives as long as the device `'d`.
pub(crate) struct Handle<'d, T>(*mut T, Brand<'d>);

// SAFETY: a handle is a name, and the framework locks what it stands for.
unsafe impl<T> Send for Handle<'_, T> {}
// SAFETY: as for `Send`.
unsafe impl<T> Sync for Handle<'_, T> {}

impl<T> Copy for Handle<'_, T> {}
impl<T> Clone for Handle<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Handle<'_, T> {
    pub(crate) const fn new(raw: *mut T) -> Self {
        Self(raw, core::marker::PhantomData)
    }

    /// Runs a `Wdf...Create` function, giving it the place for the new handle.
    pub(crate) fn create(create: impl FnOnce(*mut *mut T) -> NTSTATUS) -> Result<Self> {
        let mut raw = null_mut();
        Status(create(&raw mut raw)).ok()?;
        Ok(Self::new(raw))
    }

    pub(crate) const fn raw(self) -> *mut T {
        self.0
    }
}

/// `WDF_STRUCTURE_SIZE`
pub(crate) const fn size<T>() -> u32 {
    size_of::<T>() as u32
}

struct ContextType(WDF_OBJECT_CONTEXT_TYPE_INFO);

// SAFETY: it is never written, and points only to statics.
unsafe impl Sync for ContextType {}

/// A generic type cannot have a static of its own, so all contexts share this one and override
/// its size. No object has more than one context of this crate's.
static CONTEXT: ContextType = ContextType(WDF_OBJECT_CONTEXT_TYPE_INFO {
    Size: size::<WDF_OBJECT_CONTEXT_TYPE_INFO>(),
    ContextName: c"kmdf".as_ptr(),
    ContextSize: 1,
    UniqueType: null(),
    EvtDriverGetUniqueContextType: None,
});

/// `WDF_OBJECT_ATTRIBUTES_INIT`, with a parent unless that is null.
pub(crate) fn attributes(parent: WDFOBJECT) -> WDF_OBJECT_ATTRIBUTES {
    WDF_OBJECT_ATTRIBUTES {
        Size: size::<WDF_OBJECT_ATTRIBUTES>(),
        ExecutionLevel: _WDF_EXECUTION_LEVEL::WdfExecutionLevelInheritFromParent,
        SynchronizationScope: _WDF_SYNCHRONIZATION_SCOPE::WdfSynchronizationScopeInheritFromParent,
        ParentObject: parent,
        ..Default::default()
    }
}

/// [`attributes`] for an object with room for a `C`, which the framework fills with zeros.
pub(crate) fn attributes_with<C>(parent: WDFOBJECT) -> WDF_OBJECT_ATTRIBUTES {
    assert_pool_aligned::<C>();
    WDF_OBJECT_ATTRIBUTES {
        ContextTypeInfo: &raw const CONTEXT.0,
        ContextSizeOverride: size_of::<C>(),
        ..attributes(parent)
    }
}

/// The context of `object`.
///
/// # Safety
/// `object` is alive, and was made with `attributes_with::<C>`.
pub(crate) unsafe fn context<C>(object: WDFOBJECT) -> NonNull<C> {
    // SAFETY: the caller vouches for the object.
    let context = unsafe { wdf!(WdfObjectGetTypedContextWorker, object, &raw const CONTEXT.0) };
    // SAFETY: an object that was made with this context type has one.
    unsafe { NonNull::new_unchecked(context.cast()) }
}

/// [`context`] for an object that may have been given none.
///
/// # Safety
/// `object` is alive, and if it has a context of this crate's, that is a `C`.
pub(crate) unsafe fn try_context<C>(object: WDFOBJECT) -> Option<NonNull<C>> {
    // SAFETY: the caller vouches for the object.
    let context = unsafe { wdf!(WdfObjectGetTypedContextWorker, object, &raw const CONTEXT.0) };
    NonNull::new(context.cast())
}
