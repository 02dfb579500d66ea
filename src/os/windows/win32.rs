//! The conventions of Win32's functions, in Rust's terms.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::windows::ffi::{OsStrExt, OsStringExt};
use std::os::windows::io::{FromRawHandle, OwnedHandle};

use windows_sys::Win32::Foundation::{ERROR_SUCCESS, HANDLE, INVALID_HANDLE_VALUE, WIN32_ERROR};
use windows_sys::Win32::System::Threading::{OpenProcess, PROCESS_ACCESS_RIGHTS};
use windows_sys::core::BOOL;

/// Returns `text` in UTF-16, with a zero after it.
pub fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// # Safety
///
/// `text` must point to UTF-16 that ends in a zero.
pub unsafe fn from_wide(text: *const u16) -> OsString {
    // SAFETY: nothing is read beyond the zero.
    unsafe {
        let length = (0..).take_while(|&index| *text.add(index) != 0).count();
        OsString::from_wide(std::slice::from_raw_parts(text, length))
    }
}

/// Checks the result of a function that returns whether it has succeeded.
pub fn check(has_succeeded: BOOL) -> io::Result<()> {
    if has_succeeded == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Checks the result of a function that returns its error.
pub fn check_code(code: WIN32_ERROR) -> io::Result<()> {
    if code == ERROR_SUCCESS { Ok(()) } else { Err(io::Error::from_raw_os_error(code as i32)) }
}

/// Checks the result of a function that returns a handle.
///
/// # Safety
///
/// A valid `handle` must be new, so that nothing else closes it.
pub unsafe fn own(handle: HANDLE) -> io::Result<OwnedHandle> {
    if handle.is_null() || handle == INVALID_HANDLE_VALUE {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is valid, and the caller vouches for the rest.
    Ok(unsafe { OwnedHandle::from_raw_handle(handle) })
}

pub fn open_process(pid: u32, rights: PROCESS_ACCESS_RIGHTS) -> io::Result<OwnedHandle> {
    // SAFETY: the call takes no pointer, and returns a new handle.
    unsafe { own(OpenProcess(rights, false.into(), pid)) }
}
