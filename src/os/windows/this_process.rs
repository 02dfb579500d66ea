//! This process's own handles and limits, how it starts others, and how it runs as a service.

use std::fs::File;
use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::process::Command;
use std::sync::Mutex;

use windows_sys::Win32::Foundation::{HANDLE_FLAG_INHERIT, SetHandleInformation};
use windows_sys::Win32::System::Console::{STD_ERROR_HANDLE, SetStdHandle};
use windows_sys::Win32::System::Threading::{CREATE_NEW_PROCESS_GROUP, DETACHED_PROCESS};

pub use super::service::{SERVICE_NAME, run_in_background};
use super::win32::check;
use crate::sync::lock;

/// Makes `command` start without a console, so that it outlives the terminal and misses its Ctrl-C.
pub fn detach(command: &mut Command) -> &mut Command {
    // The child would inherit these beside its own, and whoever reads our output would wait for it to end.
    for stream in [io::stdin().as_raw_handle(), io::stdout().as_raw_handle(), io::stderr().as_raw_handle()] {
        // SAFETY: the call takes no pointer, and fails for a stream that is not open.
        unsafe { SetHandleInformation(stream, HANDLE_FLAG_INHERIT, 0) };
    }
    command.creation_flags(DETACHED_PROCESS | CREATE_NEW_PROCESS_GROUP)
}

/// Runs `command`, and ends this process with its status. It returns only if that cannot be started.
pub fn replace_with(command: &mut Command) -> io::Error {
    match command.status() {
        Ok(status) => std::process::exit(status.code().unwrap_or(1)),
        Err(error) => error,
    }
}

/// Makes `file` this process's standard error.
pub fn redirect_standard_error(file: &File) -> io::Result<()> {
    /// Windows only notes the handle, so it is kept open here until the next takes its place.
    static CURRENT: Mutex<Option<OwnedHandle>> = Mutex::new(None);
    let handle = OwnedHandle::from(file.try_clone()?);
    // No other thread can be writing to the former handle when it is closed.
    let _standard_error = io::stderr().lock();
    // SAFETY: the handle stays open for as long as it is the standard error.
    check(unsafe { SetStdHandle(STD_ERROR_HANDLE, handle.as_raw_handle()) })?;
    *lock(&CURRENT) = Some(handle);
    Ok(())
}

/// Windows has no such limit to raise.
pub fn raise_descriptor_limit() {}

/// How many handles this process may have open.
pub fn descriptor_limit() -> usize {
    1 << 24
}

/// Against that limit, the handles in use do not count.
pub fn lowest_free_descriptor() -> usize {
    0
}
