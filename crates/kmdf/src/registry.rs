//! Reading a device's settings.

use core::ptr::null_mut;

use wdk_sys::{KEY_QUERY_VALUE, PLUGPLAY_REGKEY_DEVICE, PWDFDEVICE_INIT, UNICODE_STRING, WDFKEY__};

use crate::object::Handle;
use crate::text::{byte_length, text_in, unicode_string, widen};
use crate::{Passive, Result, Status, wdf};

/// An open registry key. `PASSIVE_LEVEL`.
pub struct RegistryKey<'p> {
    handle: Handle<'p, WDFKEY__>,
    _passive: Passive<'p>,
}

impl<'p> RegistryKey<'p> {
    /// # Safety
    /// `init` is valid.
    pub(crate) unsafe fn of_device(init: PWDFDEVICE_INIT, passive: Passive<'p>) -> Result<Self> {
        let (kind, access) = (PLUGPLAY_REGKEY_DEVICE, KEY_QUERY_VALUE);
        // SAFETY: the caller vouches for `init`.
        let open = |out| unsafe {
            wdf!(
                WdfFdoInitOpenRegistryKey,
                init,
                kind,
                access,
                null_mut(),
                out
            )
        };
        Ok(Self {
            handle: Handle::create(open)?,
            _passive: passive,
        })
    }

    /// The `REG_DWORD` called `name`, which is ASCII and at most 32 characters long. An absent
    /// value is [`Status::OBJECT_NAME_NOT_FOUND`]; one of another type is some other error.
    pub fn query_u32(&self, name: &str) -> Result<u32> {
        let mut wide = [0; 32];
        let name = unicode_string(widen(name, &mut wide)?)?;
        let mut value = 0;
        // SAFETY: the key is open, and `name` points into `wide`.
        Status(unsafe { wdf!(WdfRegistryQueryULong, self.handle.raw(), &name, &mut value) })
            .ok()?;
        Ok(value)
    }

    /// The string called `name`, in UTF-16 with no terminator. `buffer` needs room for one, or the
    /// result is [`Status::BUFFER_OVERFLOW`]. Otherwise as [`RegistryKey::query_u32`].
    pub fn query_string<'b>(&self, name: &str, buffer: &'b mut [u16]) -> Result<&'b [u16]> {
        let mut wide = [0; 32];
        let name = unicode_string(widen(name, &mut wide)?)?;
        if buffer.is_empty() {
            return Err(Status::BUFFER_OVERFLOW);
        }
        let mut value = UNICODE_STRING {
            Length: 0,
            MaximumLength: byte_length(buffer),
            Buffer: buffer.as_mut_ptr(),
        };
        let (key, needed) = (self.handle.raw(), null_mut());
        // SAFETY: the key is open, and both strings describe their buffers.
        Status(unsafe {
            wdf!(
                WdfRegistryQueryUnicodeString,
                key,
                &name,
                needed,
                &mut value
            )
        })
        .ok()?;
        Ok(text_in(buffer, value.Length.into()))
    }
}

impl Drop for RegistryKey<'_> {
    fn drop(&mut self) {
        // SAFETY: the key is open, and `Passive` has kept it on its thread.
        unsafe { wdf!(WdfRegistryClose, self.handle.raw()) }
    }
}
