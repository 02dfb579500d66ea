//! Finds the node that has locked a state folder.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::os::process::Process;

/// There is nothing to write down, since the kernel lists its locks.
pub fn record(_folder: &Path) {}

pub fn erase(_folder: &Path) {}

/// Returns the node that holds the lock (flock(2)) on `folder`, if this user may look at it.
pub fn find(folder: &Path) -> Option<Process> {
    let is_node = |process: &Process| process.arguments().iter().any(|argument| argument == "up");
    holder_of(folder).filter(is_node)
}

fn holder_of(path: &Path) -> Option<Process> {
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
        if descriptors.any(is_the_file) { Process::find(pid.parse().ok()?) } else { None }
    })
}
