//! Finds the node that has locked a state folder, by a file in which it has named itself.

use std::fs;
use std::path::Path;

use crate::os::files;
use crate::os::process::Process;

/// The file outlasts its node, whose start time tells it from any later process.
const FILE: &str = "process.json";

/// Names this process as the node of `folder`. Without the file, a command finds the node by its socket.
pub fn record(folder: &Path) {
    if let Ok(text) = serde_json::to_vec(&Process::find(std::process::id())) {
        files::replace(&folder.join(FILE), &text).ok();
    }
}

pub fn erase(folder: &Path) {
    fs::remove_file(folder.join(FILE)).ok();
}

/// Returns the node that runs from `folder`, if this user may look at it.
pub fn find(folder: &Path) -> Option<Process> {
    // A copy of a running node's folder has the file, and not the lock.
    let is_locked = || files::open_to_lock(folder).is_ok_and(|file| file.try_lock_shared().is_err());
    let node: Process = serde_json::from_slice(&fs::read(folder.join(FILE)).ok()?).ok()?;
    (node.is_running() && is_locked()).then_some(node)
}
