//! Leases, with which one process has a file to itself for a moment.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

/// An edit waits this long for others to close the file. Some keep it open for good.
const LEASE_PATIENCE: Duration = Duration::from_secs(1);
const LEASE_RETRY_INTERVAL: Duration = Duration::from_millis(2);
const F_SETSIG: libc::c_int = 10;

/// Tries to take a write lease (fcntl(2)). It is granted only while nobody else has the file open, and makes
/// every other `open` wait until `file` is closed. So nobody reads half of an edit, or loses a line to it.
pub fn keep_others_out(file: &File) {
    // SAFETY: both commands take an integer, and the descriptor is open.
    let control =
        |command, argument: libc::c_int| unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
    // A waiting `open` signals the lease's holder. The default, SIGIO, would end this process.
    if control(F_SETSIG, libc::SIGURG) != 0 {
        return;
    }
    let deadline = Instant::now() + LEASE_PATIENCE;
    while control(libc::F_SETLEASE, libc::F_WRLCK) != 0
        && io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock
        && Instant::now() < deadline
    {
        std::thread::sleep(LEASE_RETRY_INTERVAL);
    }
}
