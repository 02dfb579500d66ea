//! The default places of a node's state and its control socket, for root and for other users.

use std::env;
use std::path::{Path, PathBuf};

use crate::os::host;

const ROOT_USER_ID: u32 = 0;
const SYSTEM_STATE_DIR: &str = "/var/lib/tunhop";
const SYSTEM_RUNTIME_DIR: &str = "/run/tunhop";
const SOCKET_NAME: &str = "control.sock";

/// Returns the default state folder, or `None` for a user who has no home folder.
pub fn state_dir() -> Option<PathBuf> {
    if host::user_id() == ROOT_USER_ID {
        return Some(SYSTEM_STATE_DIR.into());
    }
    let base = match absolute_variable("XDG_STATE_HOME") {
        Some(base) => base,
        None => absolute_variable("HOME")?.join(".local/state"),
    };
    Some(base.join("tunhop"))
}

/// Returns the folder for this user's sockets. It may be in /tmp, so create it with `files::create_own_dir`.
pub fn runtime_dir() -> PathBuf {
    match (host::user_id(), absolute_variable("XDG_RUNTIME_DIR")) {
        (ROOT_USER_ID, _) => SYSTEM_RUNTIME_DIR.into(),
        (_, Some(base)) => base.join("tunhop"),
        (user, None) => env::temp_dir().join(format!("tunhop-{user}")),
    }
}

/// Returns the default control socket of a node that this user runs.
pub fn socket() -> PathBuf {
    runtime_dir().join(SOCKET_NAME)
}

/// Returns the control socket that commands try: that of this user's node or, if only root runs one, root's.
pub fn socket_to_ask() -> PathBuf {
    let own = socket();
    let system = Path::new(SYSTEM_RUNTIME_DIR).join(SOCKET_NAME);
    // Root's folder is private, so for other users a failed look means that the socket may well be there.
    if !own.exists() && system.try_exists().unwrap_or(true) { system } else { own }
}

/// Returns the path in a variable. The XDG specification says to ignore a relative one.
fn absolute_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute())
}
