//! Other processes, and the signals that this one gets.

use std::fs;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, kill, sigaction};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

const GRACE: Duration = Duration::from_secs(3);

/// A process, told apart from any later one with its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    start_time: u64,
}

impl Process {
    /// `None` once it has ended, reaped or not.
    pub fn find(pid: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // proc_pid_stat(5), from field 3 on: the name before it may hold anything.
        let fields: Vec<&str> = stat.rsplit_once(") ")?.1.split(' ').collect();
        // The first thread shows as a zombie while the others still hold the descriptors.
        let has_ended = matches!(fields[0], "Z" | "X") && fields.get(17) == Some(&"1");
        (!has_ended).then_some(Self { pid, start_time: fields.get(19)?.parse().ok()? })
    }

    pub fn all() -> impl Iterator<Item = Self> {
        fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .filter_map(|entry| Self::find(entry.ok()?.file_name().to_str()?.parse().ok()?))
    }

    pub fn is_running(&self) -> bool {
        Self::find(self.pid) == Some(*self)
    }
}

/// Asks the processes to stop, kills those that do not, and waits until they have ended.
pub fn terminate(processes: &[Process]) {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        for process in processes.iter().filter(|process| process.is_running()) {
            kill(Pid::from_raw(process.pid as i32), signal).ok();
        }
        // The kernel takes devices down one at a time.
        let deadline = Instant::now() + GRACE + Duration::from_millis(50) * processes.len() as u32;
        while processes.iter().any(Process::is_running) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// Makes `command` outlive this process's terminal, and miss its Ctrl-C.
pub fn detach(command: &mut Command) -> &mut Command {
    // SAFETY: setsid is async-signal-safe.
    unsafe { command.pre_exec(|| Ok(nix::unistd::setsid().map(drop)?)) }
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// From now on SIGINT, SIGTERM and SIGHUP only make `check_interrupted` fail.
pub fn defer_interruptions() -> io::Result<()> {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Relaxed);
    }
    let action = SigAction::new(SigHandler::Handler(note), SaFlags::SA_RESTART, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

pub fn check_interrupted() -> io::Result<()> {
    if INTERRUPTED.load(Relaxed) { Err(io::Error::other("interrupted")) } else { Ok(()) }
}

/// Allows this process as many descriptors as it may ask for.
pub fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard).ok();
    }
}
