//! Stops other processes.

use std::os::windows::io::AsRawHandle;

use windows_sys::Win32::System::Threading::{PROCESS_TERMINATE, TerminateProcess};

use super::stop_event::StopEvent;
use super::win32::open_process;

const KILLED_STATUS: u32 = 1;

pub fn may_stop(pid: u32) -> bool {
    StopEvent::of(pid).is_ok() || open_process(pid, PROCESS_TERMINATE).is_ok()
}

pub fn ask_to_stop(pid: u32) {
    StopEvent::of(pid).and_then(|event| event.set()).ok();
}

pub fn kill(pid: u32) {
    if let Ok(process) = open_process(pid, PROCESS_TERMINATE) {
        // SAFETY: the handle is open.
        unsafe { TerminateProcess(process.as_raw_handle(), KILLED_STATUS) };
    }
}
