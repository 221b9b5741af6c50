//! Text, as the kernel takes and gives it.

use wdk_sys::UNICODE_STRING;

use crate::{Result, Status};

/// Describes `text`, for a callee that only reads it.
pub(crate) fn unicode_string(text: &[u16]) -> Result<UNICODE_STRING> {
    let bytes = u16::try_from(size_of_val(text)).map_err(|_| Status::NAME_TOO_LONG)?;
    Ok(UNICODE_STRING {
        Length: bytes,
        MaximumLength: bytes,
        Buffer: text.as_ptr().cast_mut(),
    })
}

/// Widens `ascii` into the start of `buffer`.
pub(crate) fn widen<'b>(ascii: &str, buffer: &'b mut [u16]) -> Result<&'b [u16]> {
    let wide = buffer.get_mut(..ascii.len()).ok_or(Status::NAME_TOO_LONG)?;
    for (unit, byte) in wide.iter_mut().zip(ascii.bytes()) {
        *unit = byte.into();
    }
    Ok(wide)
}

/// The size of `buffer`, or as much of it as a `UNICODE_STRING` can describe.
pub(crate) fn byte_length(buffer: &[u16]) -> u16 {
    u16::try_from(size_of_val(buffer)).unwrap_or(u16::MAX - 1)
}

/// The text in the first `bytes` of `buffer`, up to any terminator.
pub(crate) fn text_in(buffer: &[u16], bytes: usize) -> &[u16] {
    let written = buffer.get(..bytes / 2).unwrap_or(buffer);
    written.split(|unit| *unit == 0).next().unwrap_or(written)
}

/// Writes a line to the kernel debugger, without the formatting code that `wdk::println!` links.
#[cfg(driver_model__driver_type = "KMDF")]
pub fn debug_print(line: &core::ffi::CStr) {
    // SAFETY: the format takes one terminated string.
    unsafe { wdk_sys::ntddk::DbgPrint(c"%s\n".as_ptr(), line.as_ptr()) };
}
