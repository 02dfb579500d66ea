//! The default places of a node's state and its control socket, for root and for other users.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::os::local_socket::Stream;
use crate::os::{files, host, places};

pub const SOCKET_NAME: &str = "control.sock";

/// Returns the default state folder, or `None` for a user who has no home folder.
pub fn state_dir() -> Option<PathBuf> {
    if host::is_root() { Some(places::system_state_dir()) } else { places::user_state_dir() }
}

/// Returns the log of a detached node, and the file that has the lines before it.
pub fn logs(state_dir: &Path) -> [PathBuf; 2] {
    ["tunhop.log", "tunhop.log.1"].map(|name| state_dir.join(name))
}

/// Writes a path for a command that the user may paste. Double quotes work in the shells of all systems.
pub fn as_argument(path: &Path) -> String {
    let text = path.display().to_string();
    if text.contains([' ', '\'', '&', '(', ')', ';']) { format!("\"{text}\"") } else { text }
}

/// Returns the folder for this user's sockets. It may be in /tmp, so create it with `files::create_own_dir`.
pub fn runtime_dir() -> PathBuf {
    if host::is_root() { places::system_runtime_dir() } else { places::user_runtime_dir() }
}

/// Returns the default control socket of a node that this user runs.
pub fn socket() -> PathBuf {
    runtime_dir().join(SOCKET_NAME)
}

/// Returns the control socket that commands try: that of this user's node or, if only root runs one, root's.
pub fn socket_to_ask() -> PathBuf {
    let own = socket();
    // A node that was killed leaves its socket's file behind.
    let may_answer = |socket: &PathBuf| match Stream::connect(socket) {
        Ok(_) => true,
        Err(error) => error.kind() == ErrorKind::PermissionDenied,
    };
    let system = places::system_runtime_dir().join(SOCKET_NAME);
    if own == system {
        return own;
    }
    let others = places::own_runtime_dirs().into_iter().map(|folder| folder.join(SOCKET_NAME));
    let others = others.filter(|path| files::is_own(path));
    [own.clone()].into_iter().chain(others).chain([system]).find(may_answer).unwrap_or(own)
}
