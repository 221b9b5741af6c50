//! Open files, and keeping one open while requests carry it.

mod callbacks;
#[cfg(driver_model__driver_type = "KMDF")]
mod look_up;

use core::ffi::c_void;
use core::marker::PhantomData;
use core::num::NonZeroUsize;
use core::ptr::{NonNull, null, null_mut};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};

pub(crate) use callbacks::{Opens, configure};
#[cfg(driver_model__driver_type = "KMDF")]
pub use look_up::PinnedFile;
#[cfg(driver_model__driver_type = "KMDF")]
use wdk_sys::ntddk::{ObDereferenceObjectDeferDelete, ObReferenceObjectSafe};
use wdk_sys::{WDFFILEOBJECT, WDFFILEOBJECT__};

use crate::{Brand, Result, Status, object, wdf};

/// A file object's context. It starts as zeros.
struct Context {
    /// How many [`File`]s there are. Together they have one reference on `handle`, which keeps this
    /// context, and one on `object`, which holds back the I/O manager's close.
    holds: AtomicUsize,
    cleaned_up: AtomicBool,
    /// A driver above can send a close by hand, whatever references there are.
    closed: AtomicBool,
    handle: AtomicPtr<WDFFILEOBJECT__>,
    /// The `FILE_OBJECT`; under UMDF, the handle again.
    object: AtomicPtr<c_void>,
    tag: AtomicUsize,
}

/// Tells open files apart. It keeps nothing open, so once a file is closed another may get its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileId(NonZeroUsize);

impl FileId {
    pub(crate) fn of(object: NonNull<c_void>) -> Self {
        Self(object.addr())
    }

    /// The file's [`File::id`], which is never zero.
    pub const fn get(self) -> usize {
        self.0.get()
    }
}

impl From<FileId> for usize {
    fn from(id: FileId) -> Self {
        id.get()
    }
}

/// A client's open file. IRQL <= `DISPATCH_LEVEL`.
///
/// The I/O manager sends the file's close only once every `File` has been dropped. So drop them
/// after [`DeviceEvents::file_cleanup`](crate::DeviceEvents::file_cleanup). If a driver above closes
/// the file by hand, a `File` stays valid, but no request can be formatted to carry it.
pub struct File<'d>(NonNull<Context>, Brand<'d>);

// SAFETY: the context is made of atomics.
unsafe impl Send for File<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for File<'_> {}

impl File<'_> {
    /// `None` if `handle` is null, stands for an open with no file object, is being closed, or
    /// belongs to an adopted device and has not been through [`File::adopt`].
    ///
    /// # Safety
    /// `handle` is null, or belongs to the device `'d` and stays alive during this call.
    pub(crate) unsafe fn hold(handle: WDFFILEOBJECT) -> Option<Self> {
        let handle = NonNull::new(handle)?.as_ptr();
        // SAFETY: the file is alive, and this crate gives files no other context.
        let pointer = unsafe { object::try_context::<Context>(handle.cast()) }?;
        // SAFETY: zeros are a valid `Context`, and it lives as long as the file.
        let context = unsafe { pointer.as_ref() };
        // A filter need not see the create, so the first hold fills these in. Racers store the same.
        if context.handle.load(Ordering::Acquire).is_null() {
            // SAFETY: the file is alive.
            let object = NonNull::new(unsafe { object_of(handle) })?;
            context.object.store(object.as_ptr(), Ordering::Relaxed);
            context.handle.store(handle, Ordering::Release);
        }
        let object = context.object.load(Ordering::Relaxed);
        // SAFETY: the file is alive.
        unsafe { take_references(handle, object) }?;
        if context.holds.fetch_add(1, Ordering::Relaxed) != 0 {
            // SAFETY: the earlier holds have references of their own, so these two are spare.
            unsafe { drop_references(handle, object) };
        }
        Some(Self(pointer, PhantomData))
    }

    /// The `File` for a file object of a device that went through
    /// [`Device::adopt`](crate::Device::adopt). The first call for a file allocates a context, so
    /// make it when the file is created. From then on the file's requests have it as their `file()`.
    ///
    /// # Safety
    /// - `handle` is not null, belongs to the device `'d`, and is open during this call.
    /// - The driver calls [`File::mark_cleaned_up`] from its `EvtFileCleanup`.
    /// - No driver above closes the file by hand while a `File` for it exists.
    pub unsafe fn adopt(handle: WDFFILEOBJECT) -> Result<Self> {
        let (file, mut attributes) = (
            handle.cast(),
            object::attributes_with::<Context>(null_mut()),
        );
        // SAFETY: the caller vouches for the file. If it has the context already, this succeeds.
        Status(unsafe { wdf!(WdfObjectAllocateContext, file, &mut attributes, null_mut()) })
            .ok()?;
        // SAFETY: the caller's conditions are the same.
        unsafe { Self::hold(handle) }.ok_or(Status::INVALID_PARAMETER)
    }

    fn context(&self) -> &Context {
        // SAFETY: this hold keeps the context alive.
        unsafe { self.0.as_ref() }
    }

    /// The framework's handle, for calls that this crate does not wrap.
    pub fn raw(&self) -> WDFFILEOBJECT {
        self.context().handle.load(Ordering::Relaxed)
    }

    pub(crate) fn object(&self) -> *mut c_void {
        self.context().object.load(Ordering::Relaxed)
    }

    /// A number, never zero, that no other file has while this one is held: under KMDF, the
    /// address of its `FILE_OBJECT`.
    pub fn id(&self) -> usize {
        self.object().addr()
    }

    /// [`File::id`] as its own type.
    pub fn file_id(&self) -> FileId {
        // SAFETY: `hold` makes no `File` without an object.
        FileId::of(unsafe { NonNull::new_unchecked(self.object()) })
    }

    /// Whether its last handle has been closed. Requests can still arrive after that.
    pub fn is_cleaned_up(&self) -> bool {
        self.context().cleaned_up.load(Ordering::SeqCst)
    }

    /// Makes [`File::is_cleaned_up`] true. Only an adopted device's `EvtFileCleanup` needs to.
    pub fn mark_cleaned_up(&self) {
        self.context().cleaned_up.store(true, Ordering::SeqCst);
    }

    /// Whether the drivers below have let go of the file, so that no request may carry it.
    pub(crate) fn is_closed(&self) -> bool {
        self.context().closed.load(Ordering::Relaxed)
    }

    /// A number of the driver's choosing, which stays with the file until its close. Zero at first.
    pub fn tag(&self) -> usize {
        self.context().tag.load(Ordering::SeqCst)
    }

    /// Sets what [`File::tag`] returns.
    pub fn set_tag(&self, tag: usize) {
        self.context().tag.store(tag, Ordering::SeqCst);
    }
}

impl Clone for File<'_> {
    #[inline(always)]
    fn clone(&self) -> Self {
        self.context().holds.fetch_add(1, Ordering::Relaxed);
        Self(self.0, PhantomData)
    }
}

impl Drop for File<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.context().holds.fetch_sub(1, Ordering::AcqRel) == 1 {
            // SAFETY: this was the last hold, and the references keep the context until the call.
            unsafe { drop_references(self.raw(), self.object()) }
        }
    }
}

/// # Safety
/// `handle` is alive.
unsafe fn object_of(handle: WDFFILEOBJECT) -> *mut c_void {
    #[cfg(driver_model__driver_type = "KMDF")]
    // SAFETY: the caller vouches for it.
    let handle = unsafe { wdf!(WdfFileObjectWdmGetFileObject, handle) };
    handle.cast()
}

/// `None` if the I/O manager is closing the file. A driver above may send requests on it even then,
/// and adding a reference to none is a bug check.
///
/// # Safety
/// `handle` is alive, and `object` is its object.
#[cfg_attr(driver_model__driver_type = "UMDF", expect(unused_variables))]
unsafe fn take_references(handle: WDFFILEOBJECT, object: *mut c_void) -> Option<()> {
    #[cfg(driver_model__driver_type = "KMDF")]
    // SAFETY: the caller vouches for it.
    if unsafe { ObReferenceObjectSafe(object) } == 0 {
        return None;
    }
    // SAFETY: as above.
    unsafe {
        wdf!(
            WdfObjectReferenceActual,
            handle.cast(),
            null_mut(),
            0,
            null()
        )
    };
    Some(())
}

/// # Safety
/// The caller has the references from [`take_references`], and gives them up.
#[cfg_attr(driver_model__driver_type = "UMDF", expect(unused_variables))]
#[cold]
unsafe fn drop_references(handle: WDFFILEOBJECT, object: *mut c_void) {
    // SAFETY: the caller has this reference.
    unsafe {
        wdf!(
            WdfObjectDereferenceActual,
            handle.cast(),
            null_mut(),
            0,
            null()
        )
    };
    // Deferred, or the close would run on top of whichever completion let go last.
    #[cfg(driver_model__driver_type = "KMDF")]
    // SAFETY: the caller has this one too.
    unsafe {
        ObDereferenceObjectDeferDelete(object)
    };
}
