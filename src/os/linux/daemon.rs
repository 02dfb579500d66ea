//! Processes that outlive their parent, and the list of all processes.

use std::ffi::CStr;
use std::{fs, io};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

use crate::os::process::{Process, defer_interruptions};

/// Runs `work` in a process of this `name` that is no child of this one, has a session of its own, and is not
/// ended by SIGINT, SIGTERM or SIGHUP. This process must have only one thread.
pub fn spawn(name: &CStr, work: impl FnOnce()) -> io::Result<()> {
    // SAFETY: with one thread, no lock can be held in the child by a thread that is not there.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return match waitpid(child, None) {
            // A process that ignores SIGCHLD gets no status.
            Ok(WaitStatus::Exited(_, libc::EXIT_SUCCESS)) | Err(nix::Error::ECHILD) => Ok(()),
            _ => Err(io::Error::other("fork has failed")),
        };
    }
    nix::unistd::setsid().ok();
    set_name(name);
    // SAFETY: the child has only one thread too.
    let status = match defer_interruptions().and_then(|()| Ok(unsafe { fork() }?)) {
        Ok(ForkResult::Child) => {
            work();
            libc::EXIT_SUCCESS
        }
        Ok(ForkResult::Parent { .. }) => libc::EXIT_SUCCESS,
        Err(_) => libc::EXIT_FAILURE,
    };
    // SAFETY: _exit has no preconditions. Unlike exit, it does not flush what the parent has buffered.
    unsafe { libc::_exit(status) }
}

/// Sets the name under which `ps` lists this process.
pub fn set_name(name: &CStr) {
    nix::sys::prctl::set_name(name).ok();
}

/// Returns every running process that /proc shows.
pub fn all_processes() -> impl Iterator<Item = Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten();
    entries.filter_map(|entry| Process::find(entry.ok()?.file_name().to_str()?.parse().ok()?))
}
