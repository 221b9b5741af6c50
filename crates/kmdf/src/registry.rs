//! Reading a device's settings.

use core::ptr::null_mut;

use wdk_sys::{KEY_QUERY_VALUE, PLUGPLAY_REGKEY_DEVICE, PWDFDEVICE_INIT, UNICODE_STRING, WDFKEY__};

use crate::object::Handle;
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
        let wide = wide.get_mut(..name.len()).ok_or(Status::NAME_TOO_LONG)?;
        wide.iter_mut()
            .zip(name.bytes())
            .for_each(|(unit, byte)| *unit = byte.into());
        let name = unicode_string(wide)?;
        let mut value = 0;
        // SAFETY: the key is open, and `name` points into `wide`.
        Status(unsafe { wdf!(WdfRegistryQueryULong, self.handle.raw(), &name, &mut value) })
            .ok()?;
        Ok(value)
    }
}

impl Drop for RegistryKey<'_> {
    fn drop(&mut self) {
        // SAFETY: the key is open, and `Passive` has kept it on its thread.
        unsafe { wdf!(WdfRegistryClose, self.handle.raw()) }
    }
}

/// Describes `text`, for a callee that only reads it.
pub(crate) fn unicode_string(text: &[u16]) -> Result<UNICODE_STRING> {
    let bytes = u16::try_from(size_of_val(text)).map_err(|_| Status::NAME_TOO_LONG)?;
    Ok(UNICODE_STRING {
        Length: bytes,
        MaximumLength: bytes,
        Buffer: text.as_ptr().cast_mut(),
    })
}
