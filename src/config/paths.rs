//! The default places of a node's state and its control socket, for root and for other users.

use std::env;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use crate::os::host;

/// The file that the system's service reads, if it is there.
pub const SYSTEM_CONFIG: &str = "/etc/tunhop/tunhop.yaml";
pub const SYSTEM_STATE_DIR: &str = "/var/lib/tunhop";
const SYSTEM_RUNTIME_DIR: &str = "/run/tunhop";
const SOCKET_NAME: &str = "control.sock";

/// Returns the default state folder, or `None` for a user who has no home folder.
pub fn state_dir() -> Option<PathBuf> {
    if host::is_root() {
        return Some(SYSTEM_STATE_DIR.into());
    }
    match absolute_variable("XDG_STATE_HOME") {
        Some(base) => Some(base.join("tunhop")),
        None => Some(state_dir_below_home(&absolute_variable("HOME")?)),
    }
}

pub fn state_dir_below_home(home: &Path) -> PathBuf {
    home.join(".local/state/tunhop")
}

/// Returns the folder in which this user's programs keep their configuration.
pub fn user_config_dir() -> Option<PathBuf> {
    absolute_variable("XDG_CONFIG_HOME").or_else(|| Some(absolute_variable("HOME")?.join(".config")))
}

/// Returns the log of a detached node, and the file that has the lines before it.
pub fn logs(state_dir: &Path) -> [PathBuf; 2] {
    ["tunhop.log", "tunhop.log.1"].map(|name| state_dir.join(name))
}

/// Returns the folder for this user's sockets. It may be in /tmp, so create it with `files::create_own_dir`.
pub fn runtime_dir() -> PathBuf {
    match (host::user_id(), absolute_variable("XDG_RUNTIME_DIR")) {
        (host::ROOT_USER_ID, _) => SYSTEM_RUNTIME_DIR.into(),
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
    // A node that was killed leaves its socket's file behind.
    let may_answer = |socket: &PathBuf| match UnixStream::connect(socket) {
        Ok(_) => true,
        Err(error) => error.kind() == ErrorKind::PermissionDenied,
    };
    let system = Path::new(SYSTEM_RUNTIME_DIR).join(SOCKET_NAME);
    if own == system {
        return own;
    }
    let others = usual_sockets_of(host::user_id()).into_iter().filter(|path| is_own_file(path));
    [own.clone()].into_iter().chain(others).chain([system]).find(may_answer).unwrap_or(own)
}

/// Returns where the default socket of a user other than root is, with a login session and without one.
pub fn usual_sockets_of(user: u32) -> [PathBuf; 2] {
    [format!("/run/user/{user}/tunhop"), format!("/tmp/tunhop-{user}")]
        .map(|folder| Path::new(&folder).join(SOCKET_NAME))
}

fn is_own_file(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.uid() == host::user_id())
}

/// Returns the path in a variable. The XDG specification says to ignore a relative one.
fn absolute_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute())
}
