//! What libproc tells of a process.

pub use crate::os::no_procfs::{arguments, children, same_command};

/// Returns `None` once the process has ended, and for another user's unless this is root.
pub fn start_time(pid: u32) -> Option<u64> {
    const MICROS_PER_SECOND: u64 = 1_000_000;
    // SAFETY: `proc_bsdinfo` consists of integers, for which zero is valid.
    let mut info: libc::proc_bsdinfo = unsafe { std::mem::zeroed() };
    let size = size_of_val(&info) as libc::c_int;
    // SAFETY: the pointer and the size are those of `info`, and the kernel writes no more than that.
    let written =
        unsafe { libc::proc_pidinfo(pid as i32, libc::PROC_PIDTBSDINFO, 0, (&raw mut info).cast(), size) };
    (written == size && info.pbi_status != libc::SZOMB)
        .then(|| info.pbi_start_tvsec * MICROS_PER_SECOND + info.pbi_start_tvusec)
}
