//! What /proc tells of a process.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use super::host::user_id;

// These are positions among the fields that follow the command's name in proc_pid_stat(5).
const STATE_FIELD: usize = 0;
const THREAD_COUNT_FIELD: usize = 17;
const START_TIME_FIELD: usize = 19;

/// Returns `None` once the process has ended, reaped or not.
pub fn start_time(pid: u32) -> Option<u64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The command's name may hold anything, so the fields are counted from its closing bracket.
    let (_, after_name) = stat.rsplit_once(") ")?;
    let fields: Vec<&str> = after_name.split(' ').collect();
    let is_zombie = matches!(fields[STATE_FIELD], "Z" | "X");
    // The first thread shows as a zombie while the others still hold the descriptors.
    if is_zombie && fields.get(THREAD_COUNT_FIELD) == Some(&"1") {
        return None;
    }
    fields.get(START_TIME_FIELD)?.parse().ok()
}

pub fn children(pid: u32) -> Vec<u32> {
    let list = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    list.split_whitespace().filter_map(|pid| pid.parse().ok()).collect()
}

pub fn arguments(pid: u32) -> Option<Vec<OsString>> {
    read_strings(pid, "cmdline")
}

pub fn same_command(pid: u32) -> Option<Command> {
    let entry = |name: &str| format!("/proc/{pid}/{name}");
    let is_shared =
        |name: &&str| fs::read_link(entry(name)).ok() == fs::read_link(format!("/proc/self/{name}")).ok();
    let status = fs::read_to_string(entry("status")).ok()?;
    let user = status.lines().find_map(|line| line.strip_prefix("Uid:"))?.split_whitespace().next()?;
    if user.parse() != Ok(user_id()) || !["ns/net", "ns/mnt", "ns/user"].iter().all(is_shared) {
        return None;
    }
    let mut command = Command::new(std::env::current_exe().ok()?);
    command.args(arguments(pid)?.get(1..)?).current_dir(fs::read_link(entry("cwd")).ok()?).env_clear();
    for variable in read_strings(pid, "environ")? {
        let mut parts = variable.as_bytes().splitn(2, |&byte| byte == b'=').map(OsStr::from_bytes);
        command.envs(parts.next().zip(parts.next()));
    }
    Some(command)
}

/// Reads a file of the process in /proc that holds strings, each with a zero after it.
fn read_strings(pid: u32, name: &str) -> Option<Vec<OsString>> {
    let bytes = fs::read(format!("/proc/{pid}/{name}")).ok()?;
    let strings = bytes.strip_suffix(&[0]).into_iter().flat_map(|bytes| bytes.split(|&byte| byte == 0));
    Some(strings.map(|string| OsStr::from_bytes(string).into()).collect())
}
