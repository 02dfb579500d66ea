//! This process's own descriptors and limits, and how it starts others.

use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};

/// macOS has no hard limit on descriptors, and yet refuses a soft one above this (OPEN_MAX in setrlimit(2)).
const OPEN_MAX: rlim_t = 10_240;

/// Makes `command` start a session of its own, so that it outlives the terminal and misses its Ctrl-C.
pub fn detach(command: &mut Command) -> &mut Command {
    let start_session = || {
        // The closure runs once for each time that the command was given to this function.
        if nix::unistd::getsid(None)? != nix::unistd::getpid() {
            nix::unistd::setsid()?;
        }
        Ok(())
    };
    // SAFETY: the closure only makes system calls that take no lock.
    unsafe { command.pre_exec(start_session) }
}

/// Replaces this process with `command`, and returns only if that fails.
pub fn replace_with(command: &mut Command) -> io::Error {
    command.exec()
}

/// Runs the `node` of a process that has no terminal. A service manager here needs nothing more.
pub fn run_in_background<E>(node: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
    node()
}

/// Makes `file` this process's standard error.
pub fn redirect_standard_error(file: &fs::File) -> io::Result<()> {
    Ok(nix::unistd::dup2_stderr(file)?)
}

/// Raises this process's limit on open descriptors to the hard limit.
pub fn raise_descriptor_limit() {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_err()
    {
        setrlimit(Resource::RLIMIT_NOFILE, soft.max(OPEN_MAX), hard).ok();
    }
}

/// How many descriptors this process may have open.
pub fn descriptor_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE)
        .ok()
        .and_then(|(soft, _hard)| soft.try_into().ok())
        .unwrap_or(usize::MAX)
}

/// Returns the number that a new descriptor would get. Soon after the start, about that many are in use.
pub fn lowest_free_descriptor() -> usize {
    io::stderr().as_fd().try_clone_to_owned().map_or(0, |duplicate| duplicate.as_raw_fd() as usize)
}
