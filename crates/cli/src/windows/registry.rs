//! What `windows-registry` leaves out.

use std::io;

use anyhow::{Context, Result};
use windows_registry::{Key, Value};
use windows_sys::Win32::Foundation::ERROR_SUCCESS;
use windows_sys::Win32::System::Registry::RegFlushKey;

/// `ERROR_FILE_NOT_FOUND` as an `HRESULT`.
const NO_SUCH_VALUE: i32 = 0x8007_0002_u32.cast_signed();

/// `None` only if there is no such value.
pub fn read(key: &Key, name: &str) -> windows_registry::Result<Option<Value>> {
    match key.get_value(name) {
        Err(error) if error.code().0 == NO_SUCH_VALUE => Ok(None),
        read => read.map(Some),
    }
}

/// A value that is not there is as good as deleted.
pub fn delete(key: &Key, name: &str) -> windows_registry::Result<()> {
    match key.remove_value(name) {
        Err(error) if error.code().0 == NO_SUCH_VALUE => Ok(()),
        deleted => deleted,
    }
}

/// Returns once the key's whole hive is on the disk.
pub fn flush(key: &Key) -> Result<()> {
    // SAFETY: the key is open.
    match unsafe { RegFlushKey(key.as_raw()) } {
        ERROR_SUCCESS => Ok(()),
        code => Err(io::Error::from_raw_os_error(code.cast_signed()))
            .context("cannot flush the registry"),
    }
}
