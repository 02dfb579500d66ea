//! Where things are kept when no setting says.

use std::env;
use std::path::PathBuf;

use crate::os::host;

const SYSTEM_RUNTIME_DIR: &str = "/run/tunhop";
const SOCKET_NAME: &str = "control.sock";

/// The XDG specification ignores relative paths.
fn absolute_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute())
}

pub fn state_dir() -> Option<PathBuf> {
    if host::user_id() == 0 {
        return Some("/var/lib/tunhop".into());
    }
    let base =
        absolute_variable("XDG_STATE_HOME").or_else(|| Some(absolute_variable("HOME")?.join(".local/state")));
    base.map(|base| base.join("tunhop"))
}

/// Make it with `create_own_dir`: it may be in /tmp.
pub fn runtime_dir() -> PathBuf {
    match (host::user_id(), absolute_variable("XDG_RUNTIME_DIR")) {
        (0, _) => SYSTEM_RUNTIME_DIR.into(),
        (_, Some(base)) => base.join("tunhop"),
        (user, None) => env::temp_dir().join(format!("tunhop-{user}")),
    }
}

pub fn socket() -> PathBuf {
    runtime_dir().join(SOCKET_NAME)
}

/// The socket of this user's node or, if only root runs one, of that.
pub fn socket_to_ask() -> PathBuf {
    let system = PathBuf::from(SYSTEM_RUNTIME_DIR).join(SOCKET_NAME);
    if !socket().exists() && !matches!(system.try_exists(), Ok(false)) { system } else { socket() }
}
