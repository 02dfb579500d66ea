//! Finding and stopping other processes, and this process's own signals and limits.

use std::ffi::{CStr, OsStr, OsString};
use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, kill, sigaction};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use serde::{Deserialize, Serialize};

use super::host;

/// How long processes get to end after a signal.
const GRACE: Duration = Duration::from_secs(3);
/// The extra time for each process, because the kernel takes their devices down one at a time.
const GRACE_PER_PROCESS: Duration = Duration::from_millis(50);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

// These are positions among the fields that follow the command's name in proc_pid_stat(5).
const STATE_FIELD: usize = 0;
const THREAD_COUNT_FIELD: usize = 17;
const START_TIME_FIELD: usize = 19;

/// Whether a signal has asked this process to stop since `defer_interruptions`.
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// A process. Its start time tells it from any later process that gets the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    start_time: u64,
}

impl Process {
    /// Returns the process with id `pid`, or `None` once it has ended, reaped or not.
    pub fn find(pid: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // The command's name may hold anything, so the fields are counted from its closing bracket.
        let (_, after_name) = stat.rsplit_once(") ")?;
        let fields: Vec<&str> = after_name.split(' ').collect();
        let is_zombie = matches!(fields[STATE_FIELD], "Z" | "X");
        // The first thread shows as a zombie while the others still hold the descriptors.
        if is_zombie && fields.get(THREAD_COUNT_FIELD) == Some(&"1") {
            return None;
        }
        Some(Self { pid, start_time: fields.get(START_TIME_FIELD)?.parse().ok()? })
    }

    /// Returns every running process that /proc shows.
    pub fn all() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten();
        entries.filter_map(|entry| {
            let pid = entry.ok()?.file_name().to_str()?.parse().ok()?;
            Self::find(pid)
        })
    }

    /// Returns the process that holds the lock (flock(2)) on `path`, if this user may look at it.
    pub fn holding_lock_on(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok()?;
        let is_the_file = |entry: fs::DirEntry| {
            fs::metadata(entry.path()).is_ok_and(|open| (open.dev(), open.ino()) == (file.dev(), file.ino()))
        };
        let locks = fs::read_to_string("/proc/locks").ok()?;
        locks.lines().find_map(|line| {
            let [_, "FLOCK", _, _, pid, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
                return None;
            };
            // The device in the list is not that of `stat` on every file system, so the descriptors decide.
            let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
            if descriptors.any(is_the_file) { Self::find(pid.parse().ok()?) } else { None }
        })
    }

    /// Returns the process that listens at the other end of `socket`, and the user that it was when it began
    /// to.
    /// There is none if it is in another PID namespace.
    pub fn listening_on(socket: &UnixStream) -> Option<(Self, u32)> {
        let listener = getsockopt(socket, PeerCredentials).ok()?;
        Some((Self::find(listener.pid() as u32)?, listener.uid()))
    }

    pub fn children(&self) -> Vec<Self> {
        let list = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.pid)).unwrap_or_default();
        list.split_whitespace().filter_map(|pid| Self::find(pid.parse().ok()?)).collect()
    }

    /// Whether this user may send it signals.
    pub fn is_ours_to_signal(&self) -> bool {
        kill(Pid::from_raw(self.pid as i32), None).is_ok()
    }

    /// Returns its arguments, with the program's name first.
    pub fn arguments(&self) -> Vec<OsString> {
        self.read_strings("cmdline").unwrap_or_default()
    }

    /// Returns a command that starts this program again as that process was started: with its arguments,
    /// variables and working directory. There is none if it ran as another user or in other namespaces.
    pub fn same_command(&self) -> Option<Command> {
        let entry = |name: &str| format!("/proc/{}/{name}", self.pid);
        let is_shared =
            |name: &&str| fs::read_link(entry(name)).ok() == fs::read_link(format!("/proc/self/{name}")).ok();
        let status = fs::read_to_string(entry("status")).ok()?;
        let user = status.lines().find_map(|line| line.strip_prefix("Uid:"))?.split_whitespace().next()?;
        if user.parse() != Ok(host::user_id()) || !["ns/net", "ns/mnt", "ns/user"].iter().all(is_shared) {
            return None;
        }
        let mut command = Command::new(std::env::current_exe().ok()?);
        command.args(self.arguments().get(1..)?).current_dir(fs::read_link(entry("cwd")).ok()?).env_clear();
        for variable in self.read_strings("environ")? {
            let mut parts = variable.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
            command.envs(parts.next().zip(parts.next()));
        }
        Some(command)
    }

    /// Reads a file of the process in /proc that holds strings, each with a zero after it.
    fn read_strings(&self, name: &str) -> Option<Vec<OsString>> {
        let bytes = fs::read(format!("/proc/{}/{name}", self.pid)).ok()?;
        let strings = bytes.strip_suffix(&[0]).into_iter().flat_map(|bytes| bytes.split(|&byte| byte == 0));
        Some(strings.map(|string| OsStr::from_bytes(string).into()).collect())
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
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        for process in processes.iter().filter(|process| process.is_running()) {
            // A suspended process handles no signal until it is continued.
            for signal in [signal, Signal::SIGCONT] {
                kill(Pid::from_raw(process.pid as i32), signal).ok();
            }
        }
        let deadline = Instant::now() + grace;
        while processes.iter().any(Process::is_running) && Instant::now() < deadline {
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}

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

/// Runs `work` in a process of this `name` that is no child of this one, has a session of its own, and is not
/// ended by SIGINT, SIGTERM or SIGHUP. This process must have only one thread.
pub fn fork_daemon(name: &CStr, work: impl FnOnce()) -> io::Result<()> {
    // SAFETY: with one thread, no lock can be held in the child by a thread that is not there.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        return match waitpid(child, None) {
            // A process that ignores SIGCHLD gets no status.
            Ok(WaitStatus::Exited(_, libc::EXIT_SUCCESS)) | Err(nix::Error::ECHILD) => Ok(()),
            _ => Err(io::Error::other("fork has failed")),
        };
    }
    nix::unistd::setsid().ok();
    nix::sys::prctl::set_name(name).ok();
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

/// Keeps SIGINT, SIGTERM and SIGHUP from ending this process. They make `check_interrupted` fail instead.
pub fn defer_interruptions() -> io::Result<()> {
    extern "C" fn record_interruption(_signal: libc::c_int) {
        INTERRUPTED.store(true, Relaxed);
    }
    let handler = SigHandler::Handler(record_interruption);
    let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

/// Fails if one of the signals that `defer_interruptions` catches has arrived.
pub fn check_interrupted() -> io::Result<()> {
    if INTERRUPTED.load(Relaxed) { Err(io::Error::other("interrupted")) } else { Ok(()) }
}

/// Makes `file` this process's standard error.
pub fn redirect_standard_error(file: &fs::File) -> io::Result<()> {
    Ok(nix::unistd::dup2_stderr(file)?)
}

/// Raises this process's limit on open descriptors to the hard limit.
pub fn raise_descriptor_limit() {
    if let Ok((_soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard).ok();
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
