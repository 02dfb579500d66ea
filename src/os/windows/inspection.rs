//! What Windows tells of a process.

use std::os::windows::io::AsRawHandle;

use windows_sys::Win32::Foundation::{FILETIME, WAIT_TIMEOUT};
use windows_sys::Win32::System::Threading::{
    GetProcessTimes, PROCESS_QUERY_LIMITED_INFORMATION, PROCESS_SYNCHRONIZE, WaitForSingleObject,
};

use super::win32::{check, open_process};
pub use crate::os::no_procfs::{arguments, children, same_command};

/// Returns `None` once the process has ended, and if this user may not look at it.
pub fn start_time(pid: u32) -> Option<u64> {
    let process = open_process(pid, PROCESS_QUERY_LIMITED_INFORMATION | PROCESS_SYNCHRONIZE).ok()?;
    let [mut created, mut ended, mut in_kernel, mut in_user] = [FILETIME::default(); 4];
    // SAFETY: the handle is open, and the call writes the four times.
    let is_running = unsafe {
        let process = process.as_raw_handle();
        check(GetProcessTimes(process, &mut created, &mut ended, &mut in_kernel, &mut in_user)).ok()?;
        WaitForSingleObject(process, 0) == WAIT_TIMEOUT
    };
    is_running.then(|| u64::from(created.dwHighDateTime) << u32::BITS | u64::from(created.dwLowDateTime))
}
