//! Finding and stopping other processes, and this process's own signals and limits.

use std::ffi::OsString;
use std::io;
use std::process::Command;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub use super::family::this_process::*;
use super::family::{inspection, interruption, other_process};

/// How long processes get to end after a signal.
const GRACE: Duration = Duration::from_secs(3);
/// The extra time for each process, because the kernel takes their devices down one at a time.
const GRACE_PER_PROCESS: Duration = Duration::from_millis(50);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A process. Its start time tells it from any later process that gets the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    start_time: u64,
}

impl Process {
    /// Returns the process with id `pid`, or `None` once it has ended, reaped or not.
    pub fn find(pid: u32) -> Option<Self> {
        Some(Self { pid, start_time: inspection::start_time(pid)? })
    }

    pub fn children(&self) -> Vec<Self> {
        inspection::children(self.pid).into_iter().filter_map(Self::find).collect()
    }

    /// Whether this user may stop it.
    pub fn is_ours_to_signal(&self) -> bool {
        other_process::may_stop(self.pid)
    }

    /// Returns its arguments, with the program's name first. Only Linux tells them.
    pub fn arguments(&self) -> Vec<OsString> {
        inspection::arguments(self.pid).unwrap_or_default()
    }

    /// Returns a command that starts this program again as that process was started: with its arguments,
    /// variables and working directory. There is none if it ran as another user or in other namespaces, or
    /// if the system does not tell.
    pub fn same_command(&self) -> Option<Command> {
        inspection::same_command(self.pid)
    }

    pub fn is_running(&self) -> bool {
        Self::find(self.pid) == Some(*self)
    }
}

/// Asks the processes to stop, kills those that do not, and waits until they have ended.
pub fn terminate(processes: &[Process]) {
    terminate_within(processes, GRACE + GRACE_PER_PROCESS * processes.len() as u32);
}

/// Works like [`terminate`], and gives the processes `grace` to stop by themselves.
pub fn terminate_within(processes: &[Process], grace: Duration) {
    for stop in [other_process::ask_to_stop, other_process::kill] {
        processes.iter().filter(|process| process.is_running()).for_each(|process| stop(process.pid));
        let deadline = Instant::now() + grace;
        while processes.iter().any(Process::is_running) && Instant::now() < deadline {
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}

/// Keeps Ctrl-C, SIGTERM and SIGHUP from ending this process. They make `check_interrupted` fail instead.
pub fn defer_interruptions() -> io::Result<()> {
    interruption::defer()
}

/// Fails if one of the signals that `defer_interruptions` catches has arrived.
pub fn check_interrupted() -> io::Result<()> {
    if interruption::has_come() { Err(io::Error::other("interrupted")) } else { Ok(()) }
}
