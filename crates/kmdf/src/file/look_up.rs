//! From a `FILE_OBJECT` to its [`File`]. KMDF only.

use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;

use wdk_sys::ntddk::{ObDereferenceObjectDeferDelete, ObReferenceObjectSafe};
use wdk_sys::{WDFDEVICE__, WDFFILEOBJECT, WDFOBJECT};

use super::{Context, File, FileId, object_of};
use crate::object::{self, Handle};
use crate::rundown::Rundown;
use crate::{Passive, wdf};

/// The framework finds a file without taking a reference, so a close sent by hand could delete it
/// before we take ours. Deleting a closed file waits for these look-ups. It is never closed.
static LOOK_UPS: Rundown = Rundown::new();

impl File<'_> {
    /// Holds the file that `find` gives for `object`, if it really is that object's: on an
    /// exclusive serial port, the framework answers with any file that is open.
    ///
    /// `find` is not called for a null object. On an exclusive device the framework would answer
    /// with the first in its list of files, and with the list's own head if that is empty.
    ///
    /// # Safety
    /// `find` asks the framework for a file of the device `'d`.
    pub(crate) unsafe fn look_up(
        object: *mut c_void,
        find: impl FnOnce() -> WDFFILEOBJECT,
    ) -> Option<Self> {
        let object = NonNull::new(object)?.as_ptr();
        let _inside = LOOK_UPS.enter()?;
        let handle = NonNull::new(find())?.as_ptr();
        // SAFETY: the file is not deleted while we are inside.
        if unsafe { object_of(handle) } != object {
            return None;
        }
        // SAFETY: as above.
        unsafe { Self::hold(handle) }
    }
}

impl<'d> File<'d> {
    pub(crate) fn of_device(device: Handle<'d, WDFDEVICE__>, object: *mut c_void) -> Option<Self> {
        // SAFETY: the device lives for `'d`, and the framework only compares the object's address.
        let find = || unsafe { wdf!(WdfDeviceGetFileObject, device.raw(), object.cast()) };
        // SAFETY: that is such a question.
        unsafe { Self::look_up(object, find) }
    }
}

/// The file has left the framework's list, and is about to be freed.
pub(super) unsafe extern "C" fn evt_deleted(file: WDFOBJECT) {
    // SAFETY: `configure` gave the file this context along with this callback.
    let context = unsafe { object::context::<Context>(file) };
    // SAFETY: it lives until the file is destroyed.
    if unsafe { context.as_ref() }.closed.load(SeqCst) {
        // A close runs at `PASSIVE_LEVEL`. A create that the driver below has failed may not.
        LOOK_UPS.wait_until_empty(Passive::assume());
    }
}

/// A kernel reference on a client's file, which costs no call to the framework. Like a [`File`],
/// it holds back the file's close. IRQL <= `DISPATCH_LEVEL`.
pub struct PinnedFile<'d> {
    device: Handle<'d, WDFDEVICE__>,
    object: NonNull<c_void>,
}

// SAFETY: a reference on a kernel object belongs to no thread.
unsafe impl Send for PinnedFile<'_> {}
// SAFETY: as for `Send`.
unsafe impl Sync for PinnedFile<'_> {}

impl<'d> PinnedFile<'d> {
    /// # Safety
    /// `object` is a `FILE_OBJECT` that stays alive during this call.
    pub(crate) unsafe fn new(
        device: Handle<'d, WDFDEVICE__>,
        object: NonNull<c_void>,
    ) -> Option<Self> {
        // SAFETY: the caller vouches for it.
        let is_open = unsafe { ObReferenceObjectSafe(object.as_ptr()) } != 0;
        // Made only then, since dropping one gives up a reference.
        is_open.then(|| Self { device, object })
    }

    /// Which file it is.
    pub fn id(&self) -> FileId {
        FileId::of(self.object)
    }

    /// Looks the file up. `None` if this device never saw its create, or has seen its close.
    pub fn file(&self) -> Option<File<'d>> {
        File::of_device(self.device, self.object.as_ptr())
    }
}

impl Drop for PinnedFile<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` took this reference.
        unsafe { ObDereferenceObjectDeferDelete(self.object.as_ptr()) }
    }
}
