//! Notes Ctrl-C and Ctrl-Break, so that this process can clean up first.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use windows_sys::Win32::System::Console::SetConsoleCtrlHandler;
use windows_sys::core::BOOL;

use super::win32::check;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

pub fn defer() -> io::Result<()> {
    extern "system" fn record_interruption(_event: u32) -> BOOL {
        INTERRUPTED.store(true, Relaxed);
        true.into()
    }
    // SAFETY: the handler only stores to an atomic.
    check(unsafe { SetConsoleCtrlHandler(Some(record_interruption), true.into()) })
}

pub fn has_come() -> bool {
    INTERRUPTED.load(Relaxed)
}
