//! The usual places of configuration, state and sockets on Linux, OpenWrt and macOS.

use std::env;
use std::path::{Path, PathBuf};

use super::host;

const IS_MACOS: bool = cfg!(target_os = "macos");
const MACOS_STATE_DIR: &str = "Library/Application Support/tunhop";
const LINUX_STATE_DIR: &str = "/var/lib/tunhop";
/// OpenWrt keeps /var in memory.
const OPENWRT_STATE_DIR: &str = "/etc/tunhop/state";

pub fn hosts_file() -> PathBuf {
    "/etc/hosts".into()
}

/// Returns the file that the system's service reads, if it is there.
pub fn system_config() -> PathBuf {
    "/etc/tunhop/tunhop.yaml".into()
}

/// Returns the place for a copy of the program that only root can replace.
pub fn system_program() -> PathBuf {
    if IS_MACOS {
        // Homebrew gives /usr/local/bin to a user.
        "/Library/PrivilegedHelperTools/tunhop".into()
    } else if host::is_openwrt() {
        "/usr/sbin/tunhop".into()
    } else {
        "/usr/local/bin/tunhop".into()
    }
}

pub fn system_state_dir() -> PathBuf {
    if IS_MACOS {
        Path::new("/").join(MACOS_STATE_DIR)
    } else if host::is_openwrt() && !Path::new(LINUX_STATE_DIR).exists() {
        OPENWRT_STATE_DIR.into()
    } else {
        LINUX_STATE_DIR.into()
    }
}

/// Returns the state folder of a user other than root, or `None` for one who has no home folder.
pub fn user_state_dir() -> Option<PathBuf> {
    match absolute_variable("XDG_STATE_HOME") {
        Some(base) => Some(base.join("tunhop")),
        None => Some(state_dir_below(&home()?)),
    }
}

fn state_dir_below(home: &Path) -> PathBuf {
    home.join(if IS_MACOS { MACOS_STATE_DIR } else { ".local/state/tunhop" })
}

pub fn home() -> Option<PathBuf> {
    absolute_variable("HOME")
}

/// Returns the folder in which this user's programs keep their configuration.
pub fn user_config_dir() -> Option<PathBuf> {
    absolute_variable("XDG_CONFIG_HOME").or_else(|| Some(home()?.join(".config")))
}

pub fn system_runtime_dir() -> PathBuf {
    if IS_MACOS || host::is_openwrt() { "/var/run/tunhop" } else { "/run/tunhop" }.into()
}

/// Returns the folder for the sockets of a user other than root.
pub fn user_runtime_dir() -> PathBuf {
    let [_, in_tmp] = usual_runtime_dirs_of(host::user_id());
    match absolute_variable("XDG_RUNTIME_DIR") {
        Some(base) => base.join("tunhop"),
        // There a user's temporary folder differs between a terminal and launchd.
        None if IS_MACOS => in_tmp,
        None => env::temp_dir().join(format!("tunhop-{}", host::user_id())),
    }
}

/// Returns where that folder is for `user`, with a login session and without one.
fn usual_runtime_dirs_of(user: u32) -> [PathBuf; 2] {
    [format!("/run/user/{user}/tunhop"), format!("/tmp/tunhop-{user}")].map(PathBuf::from)
}

/// Returns the folders in which this user's own node may have its socket.
pub fn own_runtime_dirs() -> Vec<PathBuf> {
    usual_runtime_dirs_of(host::user_id()).into()
}

/// Another account on this host, with its usual places.
pub struct Account {
    pub name: String,
    pub state_dir: PathBuf,
    pub runtime_dirs: [PathBuf; 2],
}

/// Returns the accounts but this one. The one that has called sudo comes first.
pub fn other_accounts() -> Vec<Account> {
    let others = host::users().into_iter().filter(|user| user.id != host::user_id());
    let account = |user: host::User| Account {
        state_dir: state_dir_below(&user.home),
        runtime_dirs: usual_runtime_dirs_of(user.id),
        name: user.name,
    };
    others.map(account).collect()
}

/// Returns the path in a variable. The XDG specification says to ignore a relative one.
fn absolute_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute())
}
